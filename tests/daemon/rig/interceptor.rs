//! A path to a real node, on which a test sees each command and can answer it in the node's place.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::{Arc, RwLock};

use super::{Member, Memcached, fake_server};

/// Given a command's line, returns the bytes to answer with, or `None` to pass the command on.
type Rule = Arc<dyn Fn(&str) -> Option<String> + Send + Sync>;

pub struct Interceptor {
    pub name: String,
    pub address: SocketAddr,
    rule: Arc<RwLock<Rule>>,
}

impl Interceptor {
    pub fn to(node: &Memcached) -> Self {
        let rule = Arc::new(RwLock::new(Arc::new(|_: &str| None) as Rule));
        let (target, current) = (node.address, Arc::clone(&rule));
        let address = fake_server(move |near| {
            let mut far = BufReader::new(TcpStream::connect(target)?);
            near.get_ref().set_nodelay(true)?;
            far.get_ref().set_nodelay(true)?;
            loop {
                let (line, command) = read_message(near, "ms", 2)?;
                let rule = Arc::clone(&current.read().unwrap());
                let reply = match rule(&line) {
                    Some(reply) => reply.into_bytes(),
                    None => forward(&mut far, &command)?,
                };
                near.get_mut().write_all(&reply)?;
            }
        });
        Self { name: node.name.clone(), address, rule }
    }

    pub fn to_each(nodes: &[Memcached]) -> Vec<Self> {
        nodes.iter().map(Self::to).collect()
    }

    pub fn set_rule(&self, rule: impl Fn(&str) -> Option<String> + Send + Sync + 'static) {
        *self.rule.write().unwrap() = Arc::new(rule);
    }

    /// Answers with the line `error` every command that starts in one of these ways.
    pub fn refuse(&self, starts: &'static [&'static str], error: &'static str) {
        self.set_rule(move |line| {
            starts.iter().any(|start| line.starts_with(start)).then(|| format!("{error}\r\n"))
        });
    }

    pub fn pass_all(&self) {
        self.set_rule(|_| None);
    }
}

/// A line, and all its bytes with the value that follows if its first word is `with_value`.
fn read_message(
    stream: &mut BufReader<TcpStream>,
    with_value: &str,
    size_at: usize,
) -> io::Result<(String, Vec<u8>)> {
    let mut bytes = Vec::new();
    if stream.read_until(b'\n', &mut bytes)? == 0 {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    let line = String::from_utf8_lossy(&bytes).trim_end().to_owned();
    let words: Vec<&str> = line.split(' ').collect();
    if words[0] == with_value {
        stream.take(words[size_at].parse::<u64>().unwrap() + 2).read_to_end(&mut bytes)?;
    }
    Ok((line, bytes))
}

fn forward(far: &mut BufReader<TcpStream>, command: &[u8]) -> io::Result<Vec<u8>> {
    far.get_mut().write_all(command)?;
    let mut reply = Vec::new();
    loop {
        let (line, bytes) = read_message(far, "VA", 1)?;
        reply.extend(bytes);
        let opens_a_list = line == "OK" && command.starts_with(b"lru_crawler");
        if !(line.starts_with("STAT ") || line.starts_with("key=") || opens_a_list) {
            return Ok(reply);
        }
    }
}

impl From<&Interceptor> for Member {
    fn from(path: &Interceptor) -> Self {
        Self::new(&path.name, path.address)
    }
}
