//! What nodes answer.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};

use crate::protocol::Failure;

const MAX_LINE: usize = 8 * 1024;
/// memcached's own ceiling for `item_size_max`.
const MAX_VALUE: u64 = 1 << 30;
const MAX_STATS: usize = 1024;

#[derive(Clone, Debug, PartialEq)]
pub enum Answer {
    /// A hit, or a command that was carried out.
    Done(Found),
    /// A miss, or a write whose condition did not hold.
    No,
    /// An error about this one item, which says nothing against the node.
    Refused(Failure),
    Stats(Box<Stats>),
    /// The node is slow and the caller chose not to wait for it.
    Late,
    /// The connection failed. The command may or may not take effect.
    Lost,
}

/// What a node said of an item. Fields that were not asked for are zero or empty.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Found {
    pub value: Bytes,
    pub cas: u64,
    pub flags: u32,
    pub size: u32,
    /// Seconds left; `None` if it never expires.
    pub ttl: Option<u32>,
}

/// The answer to `stats`, or to `version`, which has the one field `version`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Stats(BTreeMap<String, String>);

impl Stats {
    pub fn text(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    pub fn number(&self, name: &str) -> Option<u64> {
        self.text(name)?.parse().ok()
    }
}

/// Why a connection to a node ended.
#[derive(Debug, thiserror::Error)]
pub enum NodeError {
    #[error("cannot connect: {0}")]
    Connect(io::Error),
    #[error("the connection broke: {0}")]
    Io(#[from] io::Error),
    #[error("it closed the connection")]
    Closed,
    #[error("no answer within {0:?}")]
    Timeout(Duration),
    #[error("unexpected answer \"{0}\"")]
    Unexpected(String),
}

impl NodeError {
    pub(super) fn unexpected(line: &[u8]) -> Self {
        Self::Unexpected(printable(line))
    }
}

/// A node's words, made short and safe to log.
pub(super) fn printable(text: &[u8]) -> String {
    text.get(..100).unwrap_or(text).escape_ascii().to_string()
}

#[derive(Debug, Default)]
pub struct AnswerParser {
    /// A hit whose value has not arrived in full.
    partial: Option<Found>,
    stats: Stats,
}

enum Line {
    Whole(Answer),
    BeforeValue(Found),
    Stat,
}

impl AnswerParser {
    /// Takes the next answer off `input`, if all of it is there.
    #[inline]
    pub fn parse(&mut self, input: &mut BytesMut) -> Result<Option<Answer>, NodeError> {
        if let Some(found) = self.partial.take() {
            return self.parse_value(found, input);
        }
        // The answer to every plain write.
        if input.starts_with(b"HD\r\n") {
            input.advance(4);
            return Ok(Some(Answer::Done(Found::default())));
        }
        loop {
            let Some(end) = memchr::memchr(b'\n', input) else {
                return if input.len() > MAX_LINE {
                    Err(NodeError::unexpected(input))
                } else {
                    Ok(None)
                };
            };
            let (line, _) = input.split_at(end);
            let parsed = line.strip_suffix(b"\r").and_then(|line| self.parse_line(line));
            let parsed = parsed.ok_or_else(|| NodeError::unexpected(line.trim_ascii_end()))?;
            input.advance(end + 1);
            match parsed {
                Line::Whole(answer) => return Ok(Some(answer)),
                Line::BeforeValue(found) => return self.parse_value(found, input),
                Line::Stat => {}
            }
        }
    }

    /// The length of the value that is arriving, with its line end.
    pub fn awaited(&self) -> usize {
        self.partial.as_ref().map_or(0, |found| found.size as usize + 2)
    }

    #[inline]
    fn parse_value(
        &mut self,
        mut found: Found,
        input: &mut BytesMut,
    ) -> Result<Option<Answer>, NodeError> {
        let size = found.size as usize;
        match input.get(size..size + 2) {
            None => {
                self.partial = Some(found);
                Ok(None)
            }
            Some(b"\r\n") => {
                found.value = input.split_to(size).freeze();
                input.advance(2);
                Ok(Some(Answer::Done(found)))
            }
            Some(_) => Err(NodeError::unexpected(b"a value of the wrong length")),
        }
    }

    #[inline]
    fn parse_line(&mut self, line: &[u8]) -> Option<Line> {
        match line {
            [b'H', b'D', flags @ ..] => Some(Line::Whole(Answer::Done(parse_flags(flags)?))),
            [b'V', b'A', b' ', rest @ ..] => {
                let (flags, size) = number(rest).filter(|&(_, size)| size <= MAX_VALUE)?;
                Some(Line::BeforeValue(Found { size: size as u32, ..parse_flags(flags)? }))
            }
            [b'E', b'N' | b'X'] | [b'N', b'S' | b'F'] => Some(Line::Whole(Answer::No)),
            [b'E', b'N' | b'X', b' ', ..] | [b'N', b'S' | b'F', b' ', ..] => {
                Some(Line::Whole(Answer::No))
            }
            b"MN" | b"OK" => Some(Line::Whole(Answer::Done(Found::default()))),
            _ => self.parse_rare_line(line),
        }
    }

    #[cold]
    fn parse_rare_line(&mut self, line: &[u8]) -> Option<Line> {
        let (word, rest) = split_word(line);
        let answer = match word {
            b"STAT" if self.stats.0.len() < MAX_STATS => {
                let (name, value) = split_word(rest);
                self.stats.0.insert(printable(name), printable(value));
                return Some(Line::Stat);
            }
            b"END" => Answer::Stats(Box::new(std::mem::take(&mut self.stats))),
            b"VERSION" => {
                Answer::Stats(Box::new(Stats([("version".into(), printable(rest))].into())))
            }
            b"SERVER_ERROR" if rest.starts_with(b"object too large") => {
                Answer::Refused(Failure::TooLarge)
            }
            b"SERVER_ERROR" if rest == b"out of memory storing object" => {
                Answer::Refused(Failure::OutOfMemory)
            }
            b"SERVER_ERROR" if rest.starts_with(b"refcount overflow") => {
                Answer::Refused(Failure::Server("too many readers of this item"))
            }
            b"CLIENT_ERROR" if rest == b"flush_all not allowed" => {
                Answer::Refused(Failure::Client("flush_all not allowed"))
            }
            _ => return None,
        };
        Some(Line::Whole(answer))
    }
}

fn split_word(text: &[u8]) -> (&[u8], &[u8]) {
    let mut words = text.splitn(2, |&byte| byte == b' ');
    (words.next().unwrap_or_default(), words.next().unwrap_or_default())
}

/// Every read parses two fingerprints of ten digits, for which nom's checked arithmetic costs
/// three times as much as this.
#[inline]
fn number(input: &[u8]) -> Option<(&[u8], u64)> {
    let (mut rest, mut value) = (input, 0u64);
    while let [digit @ b'0'..=b'9', after @ ..] = rest {
        (rest, value) = (after, value.wrapping_mul(10).wrapping_add(u64::from(digit - b'0')));
    }
    match input.split_at(input.len() - rest.len()).0 {
        [] => None,
        digits if digits.len() < 20 => Some((rest, value)),
        digits => Some((rest, str::from_utf8(digits).ok()?.parse().ok()?)),
    }
}

#[inline]
fn parse_flags(mut input: &[u8]) -> Option<Found> {
    let mut found = Found::default();
    loop {
        input = match input {
            [] | [b' '] => return Some(found),
            [b' ', b't', b'-', b'1', rest @ ..] | [b' ', b'W' | b'X' | b'Z', rest @ ..] => rest,
            [b' ', flag, rest @ ..] => {
                let (rest, value) = number(rest)?;
                match flag {
                    b'f' => found.flags = value.try_into().ok()?,
                    b'c' => found.cas = value,
                    b's' => found.size = value.try_into().ok()?,
                    // The node subtracts unsigned clocks, so an item that has just expired wraps.
                    b't' => found.ttl = Some(i32::try_from(value).map_or(0, i32::unsigned_abs)),
                    _ => return None,
                }
                rest
            }
            _ => return None,
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse_in_pieces(input: &[u8], piece: usize) -> Result<Vec<Answer>, NodeError> {
        let (mut parser, mut buffer, mut answers) =
            (AnswerParser::default(), BytesMut::new(), Vec::new());
        for chunk in input.chunks(piece) {
            buffer.extend_from_slice(chunk);
            while let Some(answer) = parser.parse(&mut buffer)? {
                answers.push(answer);
            }
        }
        Ok(answers)
    }

    #[test]
    fn every_split_of_the_input_gives_the_same_answers() {
        let input = b"VA 4 f7 c9 t30\r\n\r\nEN\r\nHD f1 t-1\r\nEN\r\nEX c0\r\n\
            SERVER_ERROR object too large for cache\r\nSTAT a 1\r\nEND\r\n";
        let value = Bytes::from_static(b"\r\nEN");
        let expected = [
            Answer::Done(Found { value, cas: 9, flags: 7, size: 4, ttl: Some(30) }),
            Answer::Done(Found { flags: 1, ..Found::default() }),
            Answer::No,
            Answer::No,
            Answer::Refused(Failure::TooLarge),
            Answer::Stats(Box::new(Stats([("a".into(), "1".into())].into()))),
        ];
        for piece in 1..=input.len() {
            assert_eq!(parse_in_pieces(input, piece).unwrap(), expected);
        }
    }

    #[test]
    fn anything_else_ends_the_connection() {
        let endless = vec![b'x'; MAX_LINE + 1];
        let inputs: [&[u8]; 7] = [
            b"ERROR\r\n",
            b"SERVER_ERROR on fire\r\n",
            b"VA 99999999999\r\n",
            b"VA 1\r\nabc",
            b"HD f4294967296\r\n",
            b"HD\n",
            &endless,
        ];
        for input in inputs {
            assert!(parse_in_pieces(input, input.len()).is_err(), "{}", printable(input));
        }
    }
}
