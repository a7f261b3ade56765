//! A blocking text-protocol client. A broken connection or a garbled reply fails the test.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::net::UnixStream;
use std::path::Path;

use super::PATIENCE;

pub struct Client {
    replies: BufReader<Box<dyn Read + Send>>,
    requests: Box<dyn Write + Send>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Value {
    pub data: Vec<u8>,
    pub flags: u32,
    pub token: Option<u64>,
}

impl Client {
    pub fn connect(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self::over(stream.try_clone().unwrap(), stream)
    }

    pub fn connect_unix(path: &Path) -> Self {
        let stream = UnixStream::connect(path).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self::over(stream.try_clone().unwrap(), stream)
    }

    fn over<S: Read + Write + Send + 'static>(reader: S, writer: S) -> Self {
        Self { replies: BufReader::new(Box::new(reader)), requests: Box::new(writer) }
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.requests.write_all(bytes.as_ref()).unwrap();
    }

    /// The next line, without its ending.
    #[track_caller]
    pub fn line(&mut self) -> String {
        let mut line = Vec::new();
        self.replies.read_until(b'\n', &mut line).unwrap();
        let text = line.strip_suffix(b"\r\n").expect("the connection closed");
        String::from_utf8_lossy(text).into_owned()
    }

    /// The same for a line that may end with `\n` alone, as those of a metadump do.
    pub fn any_line(&mut self) -> String {
        let mut line = String::new();
        self.replies.read_line(&mut line).unwrap();
        line.trim_end().to_owned()
    }

    pub fn bytes(&mut self, count: usize) -> Vec<u8> {
        let mut bytes = vec![0; count];
        self.replies.read_exact(&mut bytes).unwrap();
        bytes
    }

    /// All that arrives until the other side closes the connection.
    pub fn rest(&mut self) -> String {
        let mut bytes = Vec::new();
        self.replies.read_to_end(&mut bytes).unwrap();
        String::from_utf8_lossy(&bytes).into_owned()
    }

    /// Sends a command, adding the last line ending, and returns the first line of the reply.
    #[track_caller]
    pub fn ask(&mut self, command: &str) -> String {
        self.send(format!("{command}\r\n"));
        self.line()
    }

    /// `set`, `add`, `replace`, `append` or `prepend`; returns the reply.
    #[track_caller]
    pub fn store(&mut self, verb: &str, key: &str, value: &str, ttl: i64) -> String {
        self.ask(&format!("{verb} {key} 0 {ttl} {}\r\n{value}", value.len()))
    }

    #[track_caller]
    pub fn cas(&mut self, key: &str, value: &str, token: u64) -> String {
        self.ask(&format!("cas {key} 0 0 {} {token}\r\n{value}", value.len()))
    }

    /// A `set` that must succeed.
    #[track_caller]
    pub fn set(&mut self, key: &str, value: &str) {
        assert_eq!(self.store("set", key, value, 0), "STORED", "set {key}");
    }

    /// The hits of a retrieval command such as `gets a b`, or the error line.
    pub fn fetch(&mut self, command: &str) -> Result<BTreeMap<String, Value>, String> {
        let (mut found, mut line) = (BTreeMap::new(), self.ask(command));
        while let ["VALUE", key, flags, size, token @ ..] = &line.split(' ').collect::<Vec<_>>()[..]
        {
            let data = self.bytes(size.parse().unwrap());
            assert_eq!(self.bytes(2), b"\r\n");
            let token = token.first().map(|token| token.parse().unwrap());
            found.insert((*key).to_owned(), Value { data, flags: flags.parse().unwrap(), token });
            line = self.line();
        }
        if line == "END" { Ok(found) } else { Err(line) }
    }

    /// A `get` that must not fail.
    #[track_caller]
    pub fn get(&mut self, key: &str) -> Option<String> {
        let value = self.fetch(&format!("get {key}")).unwrap().remove(key)?;
        Some(String::from_utf8_lossy(&value.data).into_owned())
    }

    /// A `gets` that must not fail: the value and its CAS token.
    #[track_caller]
    pub fn gets(&mut self, key: &str) -> Option<(String, u64)> {
        let value = self.fetch(&format!("gets {key}")).unwrap().remove(key)?;
        Some((String::from_utf8_lossy(&value.data).into_owned(), value.token.unwrap()))
    }

    pub fn stats(&mut self) -> BTreeMap<String, String> {
        self.fields("stats")
    }

    pub fn settings(&mut self) -> BTreeMap<String, String> {
        self.fields("stats settings")
    }

    fn fields(&mut self, command: &str) -> BTreeMap<String, String> {
        self.send(format!("{command}\r\n"));
        std::iter::from_fn(|| {
            let line = self.line();
            let (name, value) = line.strip_prefix("STAT ")?.split_once(' ')?;
            Some((name.to_owned(), value.to_owned()))
        })
        .collect()
    }
}
