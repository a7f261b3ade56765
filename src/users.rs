//! Those who may log in to the sidecar.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use subtle::{Choice, ConstantTimeEq};

const MAX_FILE: u64 = 256 * 1024;
/// Of a name, a colon and a password.
const LONGEST_LOGIN: usize = 511;

/// Its length, and then the login with zeros after it, so that comparing it takes one time.
type Padded = [u8; 2 + LONGEST_LOGIN];

/// It has no `Debug` and no `Display`, so that no password can reach a log.
pub struct Users(Vec<Padded>);

impl Users {
    /// Reads `user:password` lines, as memcached's `-Y` does.
    pub fn load(file: &Path) -> io::Result<Self> {
        let fail = |why: String| io::Error::other(format!("{}: {why}", file.display()));
        let mut bytes = Vec::new();
        File::open(file)
            .and_then(|opened| opened.take(MAX_FILE + 1).read_to_end(&mut bytes))
            .map_err(|error| fail(format!("cannot read the users: {error}")))?;
        if bytes.len() as u64 > MAX_FILE {
            return Err(fail("a file of users may hold at most 256 KiB".into()));
        }
        Self::parse(&bytes).map_err(fail)
    }

    /// An error never quotes a line.
    fn parse(bytes: &[u8]) -> Result<Self, String> {
        let (text, _, has_errors) = encoding_rs::UTF_8.decode(bytes);
        if has_errors {
            return Err("it is not UTF-8; save it as UTF-8".into());
        }
        let lines = text.lines().zip(1..).filter(|(line, _)| !line.trim().is_empty());
        let read = |(line, number): (&str, usize)| {
            let (user, password) = line.split_once(':').unwrap_or_default();
            let is_sound = !user.is_empty()
                && !password.is_empty()
                && !user.contains(' ')
                && !line.contains(char::is_control);
            pad(user.as_bytes(), password.as_bytes()).filter(|_| is_sound).ok_or_else(|| {
                format!(
                    "line {number}: expected user:password, of at most {LONGEST_LOGIN} bytes, with \
                     no space in the name and no control character"
                )
            })
        };
        match lines.map(read).collect::<Result<Vec<_>, _>>()? {
            logins if logins.is_empty() => Err("it names no user; add a user:password line".into()),
            logins => Ok(Self(logins)),
        }
    }

    /// How long it takes tells nothing of the users or their passwords.
    pub fn accept(&self, user: &[u8], password: &[u8]) -> bool {
        let Some(given) = pad(user, password).filter(|_| !user.contains(&b':')) else {
            return false;
        };
        self.0.iter().fold(Choice::from(0), |found, known| found | known.ct_eq(&given)).into()
    }
}

fn pad(user: &[u8], password: &[u8]) -> Option<Padded> {
    let length = u16::try_from(user.len() + 1 + password.len()).ok()?;
    let login = [&length.to_be_bytes()[..], user, b":", password].concat();
    let mut padded = [0; size_of::<Padded>()];
    padded.get_mut(..login.len())?.copy_from_slice(&login);
    Some(padded)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_login_of_one_user_is_accepted() {
        let users = Users::parse(b"\xef\xbb\xbfshop:open sesame\r\n\r\nblog:a:b\n").unwrap();
        for (user, password, is_accepted) in [
            ("shop", "open sesame", true),
            ("blog", "a:b", true),
            ("shop", "a:b", false),
            ("shop", "open", false),
            ("shop", "open sesame\0", false),
            ("blog:a", "b", false),
            ("", "", false),
            ("shop", &"x".repeat(70_000), false),
        ] {
            assert_eq!(users.accept(user.as_bytes(), password.as_bytes()), is_accepted, "{user}");
        }
    }

    #[test]
    fn a_bad_file_is_refused_without_showing_a_password() {
        for (file, why) in [
            (&b""[..], "names no user"),
            (b"a:b\nsesame", "line 2"),
            (b"a b:sesame", "line 1"),
            (b"a:", "line 1"),
            (b"a:sesame\xe9", "not UTF-8"),
        ] {
            let error = Users::parse(file).err().unwrap();
            assert!(error.contains(why) && !error.contains("sesame"), "{error}");
        }
    }
}
