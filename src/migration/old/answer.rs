//! What old servers answer, in the classic and the meta protocol. No I/O.

use std::str::FromStr;

use bytes::{Buf, Bytes, BytesMut};

use crate::node::NodeError;
use crate::protocol::{Failure, Item, Recache, Reply, Token};

const MAX_LINE: usize = 8 * 1024;
/// memcached's own ceiling for `item_size_max`.
const MAX_VALUE: usize = 1 << 30;

const REJECTED: Failure = Failure::Client("the old server rejected the command");
const FAILED: Failure = Failure::Server("the old server failed");

/// Takes the next answer off `input`, if all of it is there. A meta command's `HD` is `Stored`,
/// and a `VERSION` is `Stats`.
pub fn parse(input: &mut BytesMut) -> Result<Option<Reply>, NodeError> {
    let Some(end) = memchr::memchr(b'\n', input) else {
        return if input.len() > MAX_LINE { Err(NodeError::unexpected(input)) } else { Ok(None) };
    };
    let line = input[..end].trim_ascii_end();
    match line {
        b"ERROR Too many open connections" => return Err(NodeError::TooManyConnections),
        b"CLIENT_ERROR unauthenticated" => return Err(NodeError::Unauthenticated),
        _ => {}
    }
    let text = String::from_utf8_lossy(line);
    let words: Vec<&str> = text.split(' ').filter(|word| !word.is_empty()).collect();
    let unexpected = || match words.first() {
        // Keys are not logged.
        Some(&"VALUE") => NodeError::unexpected(b"VALUE"),
        _ => NodeError::unexpected(line),
    };
    let (item, size, trailer) = match words[..] {
        ["VALUE", _, flags, size, ref token @ ..] => {
            (classic_hit(flags, token), size, "\r\nEND\r\n")
        }
        ["VA", size, ref flags @ ..] => (meta_hit(flags).map(|(item, _)| item), size, "\r\n"),
        _ => {
            let reply = one_line(&words, &text).ok_or_else(unexpected)?;
            input.advance(end + 1);
            return Ok(Some(reply));
        }
    };
    let size = number(size).filter(|&size| size <= MAX_VALUE);
    let (item, size): (Item, usize) = item.zip(size).ok_or_else(unexpected)?;
    let value_end = end + 1 + size;
    match input.get(value_end..value_end + trailer.len()) {
        None => Ok(None),
        Some(found) if found == trailer.as_bytes() => {
            let value = input.split_to(value_end).freeze().slice(end + 1..);
            input.advance(trailer.len());
            Ok(Some(Reply::Item(Item { value, ..item })))
        }
        Some(_) => Err(NodeError::unexpected(b"a value of the wrong length")),
    }
}

/// Whether the server could not make sense of a command's line.
pub fn is_rejection(reply: &Reply) -> bool {
    matches!(reply, Reply::Failed(Failure::UnknownCommand | Failure::Client(_)))
}

fn number<T: FromStr>(word: &str) -> Option<T> {
    word.parse().ok()
}

fn classic_hit(flags: &str, token: &[&str]) -> Option<Item> {
    let token = Token(token.first().map_or(Some(0), |token| number(token))?);
    Some(Item { flags: number(flags)?, token, ..Item::default() })
}

/// The item without its value, and its size.
fn meta_hit(flags: &[&str]) -> Option<(Item, usize)> {
    let (mut item, mut size) = (Item::default(), 0);
    for flag in flags {
        match flag.split_at_checked(1)? {
            ("f", digits) => item.flags = number(digits)?,
            ("c", digits) => item.token = Token(number(digits)?),
            ("h", digit) => item.was_read = digit != "0",
            ("l", digits) => item.idle = number(digits).unwrap_or(0),
            ("s", digits) => size = number(digits)?,
            ("t", "-1") => {}
            // The server subtracts unsigned clocks, so an item that has just expired wraps.
            ("t", digits) => {
                let left = i32::try_from(number::<i64>(digits)?).unwrap_or(0);
                item.ttl = Some(left.try_into().unwrap_or(0));
            }
            ("W", _) => item.recache = Recache::Won,
            ("Z", _) => item.recache = Recache::Taken,
            ("X", _) => item.stale = true,
            _ => {}
        }
    }
    Some((item, size))
}

fn one_line(words: &[&str], line: &str) -> Option<Reply> {
    Some(match *words {
        ["STORED"] => Reply::Stored { token: Token(0), size: 0 },
        ["HD", ref flags @ ..] => {
            let (item, size) = meta_hit(flags)?;
            Reply::Stored { token: item.token, size }
        }
        ["NOT_STORED" | "NS", ..] => Reply::NotStored,
        ["EXISTS" | "EX", ..] => Reply::Exists,
        ["NOT_FOUND" | "NF" | "END" | "EN", ..] => Reply::NotFound,
        ["DELETED"] => Reply::Deleted,
        ["TOUCHED" | "OK" | "MN"] => Reply::Done,
        ["VERSION", version, ..] => Reply::Stats(vec![("version", version.into())]),
        ["ERROR", ..] => Reply::Failed(Failure::UnknownCommand),
        ["CLIENT_ERROR", ..] if line.contains("non-numeric") => Reply::Failed(Failure::NotANumber),
        ["CLIENT_ERROR", ..] => Reply::Failed(REJECTED),
        ["SERVER_ERROR", ..] if line.contains("too large") => Reply::Failed(Failure::TooLarge),
        ["SERVER_ERROR", ..] if line.contains("out of memory") => {
            Reply::Failed(Failure::OutOfMemory)
        }
        ["SERVER_ERROR", ..] => Reply::Failed(FAILED),
        [digits] => {
            let value = Bytes::from(number::<u64>(digits)?.to_string());
            Reply::Item(Item { value, ..Item::default() })
        }
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn item(value: &'static str, flags: u32, token: u64) -> Item {
        Item { value: value.into(), flags, token: Token(token), ..Item::default() }
    }

    #[test]
    fn an_answer_is_taken_only_when_all_of_it_has_come() {
        let stale = Item { ttl: Some(30), stale: true, recache: Recache::Won, ..item("", 0, 4) };
        let cases = [
            ("VALUE k 7 5 12\r\nEND\r\n\r\nEND\r\n", Reply::Item(item("END\r\n", 7, 12))),
            ("VA 2 f7 c12 t-1\r\nab\r\n", Reply::Item(item("ab", 7, 12))),
            ("VA 0 f0 c4 t30 X W\r\n\r\n", Reply::Item(stale)),
            ("HD c5 s3\r\n", Reply::Stored { token: Token(5), size: 3 }),
            ("41  \r\n", Reply::Item(item("41", 0, 0))),
            ("END\r\n", Reply::NotFound),
            ("SERVER_ERROR object too large for cache\r\n", Reply::Failed(Failure::TooLarge)),
            ("SERVER_ERROR Connection refused\r\n", Reply::Failed(FAILED)),
        ];
        for (text, expected) in cases {
            let mut input = BytesMut::new();
            for byte in text.bytes() {
                assert_eq!(parse(&mut input).unwrap(), None, "{text}");
                input.extend([byte]);
            }
            assert_eq!(parse(&mut input).unwrap(), Some(expected), "{text}");
            assert!(input.is_empty());
        }
    }

    #[test]
    fn nonsense_ends_the_connection() {
        let long = "x".repeat(MAX_LINE + 1);
        for text in ["HTTP/1.1 400\r\n", "VA 1\r\nabc\r\n", "VA 9999999999\r\n", "\r\n", &long] {
            assert!(parse(&mut text.into()).is_err(), "{text}");
        }
    }
}
