//! Logging in to a node that was started with `-Y`.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};

use super::sasl::PADDED_VERSION;
use super::{NodeError, Stream};

/// memcached reads its list of users in lines of at most this many bytes.
const MAX_PASSWORD: usize = 255;
const MAX_LINE: u64 = 1024;

/// Commands that change nothing, and whose answers show whether a login is wanted.
pub(super) const NODE_PROBE: &[u8] = PADDED_VERSION;
/// Some proxies close the connection on any command that has no key.
pub(super) const OLD_SERVER_PROBE: &[u8] = b"delete memquorum:probe\r\n";

/// The password stays in its file, so that no printed or logged setting can hold it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Auth {
    pub username: String,
    pub password_file: PathBuf,
}

/// It has no `Debug` and no `Display`, so that the password cannot reach a log.
pub struct Credentials {
    login: Vec<u8>,
}

impl Credentials {
    pub fn load(auth: &Auth) -> io::Result<Self> {
        let token = [auth.username.as_bytes(), b" ", &password(&auth.password_file)?].concat();
        let line = format!("set login 0 -1 {}\r\n", token.len());
        Ok(Self { login: [line.as_bytes(), &token, b"\r\n"].concat() })
    }

    /// A login is spelled as a `set`, which a node without `-Y` would carry out. So the password
    /// goes only to a node that has just refused a command for the lack of it.
    pub(super) async fn log_in(&self, stream: &mut dyn Stream, probe: &[u8]) -> io::Result<()> {
        match &ask(stream, probe).await?[..] {
            b"CLIENT_ERROR unauthenticated\r\n" => {}
            b"ERROR Too many open connections\r\n" => {
                return Err(io::Error::other(NodeError::TooManyConnections));
            }
            _ => return Ok(()),
        }
        // The answer is not quoted, since a server that is no memcached might echo the password.
        if ask(stream, &self.login).await? != b"STORED\r\n" {
            return Err(io::Error::other("it did not accept auth.username and auth.password_file"));
        }
        Ok(())
    }
}

/// Sends a command that is answered with one line.
async fn ask(stream: &mut dyn Stream, command: &[u8]) -> io::Result<Vec<u8>> {
    stream.write_all(command).await?;
    stream.flush().await?;
    let mut line = Vec::new();
    if BufReader::new(stream.take(MAX_LINE)).read_until(b'\n', &mut line).await? == 0 {
        return Err(io::Error::other(NodeError::Closed));
    }
    Ok(line)
}

/// The one line of a file, without the line end or byte order mark that an editor may have added.
pub fn password(file: &Path) -> io::Result<Vec<u8>> {
    let fail = |why: String| io::Error::other(format!("{}: {why}", file.display()));
    let mut bytes = Vec::new();
    File::open(file)
        .and_then(|opened| opened.take(MAX_LINE).read_to_end(&mut bytes))
        .map_err(|error| fail(format!("cannot read the password: {error}")))?;
    let mut line = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
    while let [rest @ .., b'\r' | b'\n'] = line {
        line = rest;
    }
    if !(1..=MAX_PASSWORD).contains(&line.len()) || line.iter().any(u8::is_ascii_control) {
        let allowed = format!("1 to {MAX_PASSWORD} bytes with no control characters");
        return Err(fail(format!(
            "the file must hold the password alone, as one line of {allowed}"
        )));
    }
    Ok(line.to_vec())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(contents: &[u8]) -> io::Result<Vec<u8>> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, contents).unwrap();
        password(file.path())
    }

    #[test]
    fn a_password_reads_the_same_however_an_editor_saved_it() {
        for contents in ["sesame", "sesame\n", "sesame\r\n", "\u{feff}sesame\r\n\r\n"] {
            assert_eq!(read(contents.as_bytes()).unwrap(), b"sesame");
        }
    }

    #[test]
    fn a_file_that_is_not_one_line_is_refused_and_not_quoted() {
        for contents in ["", "\n", "sesame\r\nflush_all\r\n", "s\0e\0", &"sesame".repeat(200)] {
            let error = read(contents.as_bytes()).unwrap_err().to_string();
            assert!(error.contains("the password alone") && !error.contains("sesame"), "{error}");
        }
    }
}
