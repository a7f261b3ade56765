//! What a client may say before it has logged in: memcached's `-Y` login, which is spelled as a
//! `set`, and SASL PLAIN in the binary protocol.

use super::MEMCACHED_VERSION;
use super::binary::{REQUEST_MAGIC, RESPONSE_MAGIC};

/// No greeting takes more, and one that would is refused.
pub const LONGEST_GREETING: usize = 1024;

const HEADER_LEN: usize = 24;
const VERSION: u8 = 0x0b;
const LIST_MECHANISMS: u8 = 0x20;
const AUTHENTICATE: u8 = 0x21;
const SUCCESS: u16 = 0;
const AUTH_ERROR: u16 = 0x20;

/// One request of a client that has yet to log in. It has no `Debug`, since it can hold a password.
pub struct Greeting<'a> {
    /// The bytes of input that it took.
    pub length: usize,
    pub intent: Intent<'a>,
    encoding: Encoding,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Intent<'a> {
    LogIn {
        user: &'a [u8],
        password: &'a [u8],
    },
    /// A question that binary clients ask first, with its answer.
    Ask(&'static str),
    Other,
    /// Where it ends is not known, so the connection cannot go on.
    TooLong,
}

#[derive(Clone, Copy)]
enum Encoding {
    Text { noreply: bool },
    Binary { opcode: u8, opaque: [u8; 4] },
}

impl<'a> Greeting<'a> {
    /// `None` if more input is needed, which is never so once there is [`LONGEST_GREETING`].
    pub fn parse(input: &'a [u8]) -> Option<Self> {
        let input = input.get(..LONGEST_GREETING).unwrap_or(input);
        if *input.first()? == REQUEST_MAGIC { Self::binary(input) } else { Self::text(input) }
    }

    fn text(input: &'a [u8]) -> Option<Self> {
        let greeting = |length, intent, noreply| {
            Some(Self { length, intent, encoding: Encoding::Text { noreply } })
        };
        let Some(line_end) = memchr::memchr(b'\n', input).map(|newline| newline + 1) else {
            return greeting(0, Intent::TooLong, false).filter(|_| input.len() == LONGEST_GREETING);
        };
        let line = String::from_utf8_lossy(&input[..line_end]);
        let words = Vec::from_iter(line.split_ascii_whitespace());
        let (["set", _, _, _, size] | ["set", _, _, _, size, "noreply"]) = words[..] else {
            return greeting(line_end, Intent::Other, false);
        };
        let length = size.parse().ok().and_then(|size: usize| size.checked_add(line_end + 2));
        let Some(length) = length.filter(|&length| length <= LONGEST_GREETING) else {
            return greeting(0, Intent::TooLong, false);
        };
        let value = input.get(line_end..length)?.strip_suffix(b"\r\n").unwrap_or_default();
        let mut parts = value.splitn(2, |&byte| byte == b' ');
        let (user, password) = (parts.next()?, parts.next().unwrap_or_default());
        greeting(length, Intent::LogIn { user, password }, words.last() == Some(&"noreply"))
    }

    fn binary(input: &'a [u8]) -> Option<Self> {
        let &[_, opcode, k0, k1, extras, _, _, _, b0, b1, b2, b3, o0, o1, o2, o3, ..] =
            input.first_chunk::<HEADER_LEN>()?;
        let encoding = Encoding::Binary { opcode, opaque: [o0, o1, o2, o3] };
        let length = (u32::from_be_bytes([b0, b1, b2, b3]) as usize).saturating_add(HEADER_LEN);
        if length > LONGEST_GREETING {
            return Some(Self { length: 0, intent: Intent::TooLong, encoding });
        }
        let body = input.get(HEADER_LEN..length)?;
        let intent =
            match (opcode, extras, body.split_at_checked(u16::from_be_bytes([k0, k1]).into())) {
                (VERSION, ..) => Intent::Ask(MEMCACHED_VERSION),
                (LIST_MECHANISMS, ..) => Intent::Ask("PLAIN"),
                // The first of the three parts is whom the user wants to act as, which means nothing here.
                (AUTHENTICATE, 0, Some((b"PLAIN", message))) => {
                    let mut parts = message.splitn(3, |&byte| byte == 0).skip(1);
                    let user = parts.next().unwrap_or_default();
                    Intent::LogIn { user, password: parts.next().unwrap_or_default() }
                }
                _ => Intent::Other,
            };
        Some(Self { length, intent, encoding })
    }

    /// In memcached's words. Only a login can be `accepted`.
    pub fn reply(&self, accepted: bool) -> Vec<u8> {
        match (self.encoding, self.intent) {
            (Encoding::Text { noreply: true }, _) if accepted => Vec::new(),
            (Encoding::Text { .. }, _) if accepted => b"STORED\r\n".into(),
            (Encoding::Text { .. }, Intent::LogIn { .. }) => {
                b"CLIENT_ERROR authentication failure\r\n".into()
            }
            (Encoding::Text { .. }, _) => b"CLIENT_ERROR unauthenticated\r\n".into(),
            (Encoding::Binary { opcode, opaque }, intent) => {
                let (status, body) = match intent {
                    Intent::Ask(answer) => (SUCCESS, answer),
                    _ if accepted => (SUCCESS, "Authenticated"),
                    _ => (AUTH_ERROR, "Auth failure."),
                };
                let (start, cas) = ([RESPONSE_MAGIC, opcode, 0, 0, 0, 0], [0; 8]);
                let length = (body.len() as u32).to_be_bytes();
                [&start[..], &status.to_be_bytes(), &length, &opaque, &cas, body.as_bytes()]
                    .concat()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn packet(opcode: u8, key: &str, value: &str) -> Vec<u8> {
        let mut header = [0; HEADER_LEN];
        (header[0], header[1], header[3]) = (REQUEST_MAGIC, opcode, key.len() as u8);
        header[8..12].copy_from_slice(&((key.len() + value.len()) as u32).to_be_bytes());
        [&header, key.as_bytes(), value.as_bytes()].concat()
    }

    #[test]
    fn a_greeting_is_read_only_once_all_of_it_has_come() {
        let login = Intent::LogIn { user: b"shop", password: b"open up" };
        for (input, intent) in [
            (b"set any 0 -1 12\r\nshop open up\r\n".to_vec(), login),
            (b"set any 0 0 12 noreply\r\nshop open up\r\n".to_vec(), login),
            (b"set any 0 0 0\r\n\r\n".to_vec(), Intent::LogIn { user: b"", password: b"" }),
            (b"mg key v\r\n".to_vec(), Intent::Other),
            (packet(AUTHENTICATE, "PLAIN", "\0shop\0open up"), login),
            (packet(AUTHENTICATE, "PLAIN", "admin\0shop\0open up"), login),
            (packet(AUTHENTICATE, "CRAM-MD5", ""), Intent::Other),
            (packet(LIST_MECHANISMS, "", ""), Intent::Ask("PLAIN")),
            (packet(0, "key", ""), Intent::Other),
        ] {
            assert!((0..input.len()).all(|cut| Greeting::parse(&input[..cut]).is_none()));
            let followed = [&input[..], b"get more\r\n"].concat();
            let greeting = Greeting::parse(&followed).unwrap();
            let shown = input.escape_ascii();
            assert!(greeting.intent == intent && greeting.length == input.len(), "{shown}");
        }
    }

    #[test]
    fn a_greeting_that_is_too_long_is_refused_without_waiting_for_it() {
        for input in [
            vec![b'x'; LONGEST_GREETING],
            b"set key 0 0 1000000\r\n".to_vec(),
            b"set key 0 0 18446744073709551615\r\n".to_vec(),
            packet(AUTHENTICATE, "PLAIN", &"x".repeat(2000))[..HEADER_LEN].to_vec(),
        ] {
            assert!(Greeting::parse(&input).unwrap().intent == Intent::TooLong);
        }
    }
}
