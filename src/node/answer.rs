//! What nodes answer.

use std::collections::BTreeMap;

use bytes::{Buf, Bytes, BytesMut};

use super::error::{NodeError, printable};
use crate::protocol::Failure;

const MAX_LINE: usize = 8 * 1024;
/// memcached's own ceiling for `item_size_max`.
const MAX_VALUE: u32 = 1 << 30;
/// `stats items` has about 30 lines for each of up to 63 slab classes.
const MAX_STATS: usize = 4096;
const MISS: &[u8] = b"EN\r\n";
/// Set in the flags of every value that a sidecar has written, none of which starts with `VA`.
const OWN_VALUE: u32 = 1 << 31;

#[derive(Clone, Debug, PartialEq)]
pub enum Answer {
    /// A hit, or a command that was carried out.
    Done(Found),
    /// A miss, or a write whose condition did not hold.
    No,
    /// An error about this one command. After a refused write, the node may still hold the old
    /// item.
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
    /// Seconds since it was last used.
    pub idle: Option<u32>,
    /// Whether it has been read since it was stored.
    pub was_read: bool,
}

/// The answer to `stats`, or to `version`, which has the one field `version`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Stats(BTreeMap<String, String>);

#[cfg(test)]
impl FromIterator<(String, String)> for Stats {
    fn from_iter<I: IntoIterator<Item = (String, String)>>(fields: I) -> Self {
        Self(fields.into_iter().collect())
    }
}

impl Stats {
    pub fn text(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    pub fn number(&self, name: &str) -> Option<u64> {
        self.text(name)?.parse().ok()
    }
}

/// One reply, as it comes off a connection.
#[derive(Clone, Debug, PartialEq)]
pub enum Parsed {
    Answer(Answer),
    /// An error line, made safe to log. What it means depends on the command that it answers.
    Error(String),
    /// A hit whose value the node had no memory to read back from disk.
    ValueLeftOut {
        /// It cannot have been a value that only looks like this fault.
        in_step: bool,
    },
}

#[derive(Debug, Default)]
pub struct AnswerParser {
    /// A hit whose value has not arrived in full.
    partial: Option<Found>,
    stats: Stats,
}

impl AnswerParser {
    /// Takes the next answer off `input`, if all of it is there.
    #[inline]
    pub fn parse(&mut self, input: &mut BytesMut) -> Result<Option<Parsed>, NodeError> {
        if let Some(found) = self.partial.take() {
            return self.parse_value(found, input);
        }
        if !self.stats.0.is_empty() {
            return self.parse_other(input);
        }
        let Some((found, has_value, rest)) = parse_hit(input) else {
            return self.parse_other(input);
        };
        input.advance(input.len() - rest.len());
        if has_value {
            self.parse_value(found, input)
        } else {
            Ok(Some(Parsed::Answer(Answer::Done(found))))
        }
    }

    /// Takes anything that is not a whole `HD` or `VA` line.
    fn parse_other(&mut self, input: &mut BytesMut) -> Result<Option<Parsed>, NodeError> {
        while let Some(end) = memchr::memchr(b'\n', input) {
            let (line, _) = input.split_at(end);
            let parsed = line.strip_suffix(b"\r").and_then(|line| self.parse_line(line));
            let answer = parsed.ok_or_else(|| NodeError::unexpected(line.trim_ascii_end()))?;
            input.advance(end + 1);
            if answer.is_some() {
                return Ok(answer);
            }
        }
        if input.len() > MAX_LINE { Err(NodeError::unexpected(input)) } else { Ok(None) }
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
    ) -> Result<Option<Parsed>, NodeError> {
        let size = found.size as usize;
        if input.first() == Some(&b'V')
            && let Some(length) = value_left_out(&found, input)
        {
            input.advance(length);
            return Ok(Some(Parsed::ValueLeftOut { in_step: found.flags & OWN_VALUE != 0 }));
        }
        match input.get(size..size + 2) {
            None => {
                self.partial = Some(found);
                Ok(None)
            }
            Some(b"\r\n") => {
                found.value = input.split_to(size).freeze();
                input.advance(2);
                Ok(Some(Parsed::Answer(Answer::Done(found))))
            }
            Some(_) => Err(NodeError::unexpected(b"a value of the wrong length")),
        }
    }

    /// `Some(None)` is one line of a longer answer.
    fn parse_line(&mut self, line: &[u8]) -> Option<Option<Parsed>> {
        let (word, rest) = split_word(line);
        let answer = match word {
            b"EN" | b"EX" | b"NS" | b"NF" => Answer::No,
            b"MN" => Answer::Done(Found::default()),
            b"STAT" if self.stats.0.len() < MAX_STATS => {
                let (name, value) = split_word(rest);
                self.stats.0.insert(printable(name), printable(value));
                return Some(None);
            }
            b"END" => Answer::Stats(Box::new(std::mem::take(&mut self.stats))),
            b"VERSION" => {
                Answer::Stats(Box::new(Stats([("version".into(), printable(rest))].into())))
            }
            b"SERVER_ERROR" | b"CLIENT_ERROR" | b"ERROR" => {
                self.stats = Stats::default();
                return Some(Some(Parsed::Error(printable(line))));
            }
            _ => return None,
        };
        Some(Some(Parsed::Answer(answer)))
    }
}

/// When extstore has no memory for a value, memcached has already queued the hit's line. In place
/// of the value it sends that line again, and a miss. Returns their length, if `input` starts so.
#[cold]
fn value_left_out(hit: &Found, input: &[u8]) -> Option<usize> {
    let (again, has_value, rest) = parse_hit(input)?;
    let length = input.len() - rest.strip_prefix(MISS)?.len();
    // A value shorter than that would have been taken whole, had its bytes come one by one.
    (has_value && again == *hit && length <= hit.size as usize + 2).then_some(length)
}

fn split_word(text: &[u8]) -> (&[u8], &[u8]) {
    let mut words = text.splitn(2, |&byte| byte == b' ');
    (words.next().unwrap_or_default(), words.next().unwrap_or_default())
}

/// A whole `HD` or `VA` line: its fields, whether a value follows, and the input after it.
#[inline(always)]
fn parse_hit(input: &[u8]) -> Option<(Found, bool, &[u8])> {
    let (mut input, size) = match input {
        // With `meta_response_old`, a node says `OK` for `HD`.
        [b'H', b'D', rest @ ..] | [b'O', b'K', rest @ ..] => (rest, None),
        [b'V', b'A', b' ', rest @ ..] => number(rest).map(|(rest, size)| (rest, Some(size)))?,
        _ => return None,
    };
    let (mut cas, mut flags, mut stated_size, mut ttl, mut idle) = (0, 0, 0, None, None);
    let mut was_read = false;
    let rest = loop {
        input = match input {
            [b'\r', b'\n', rest @ ..] | [b' ', b'\r', b'\n', rest @ ..] => break rest,
            [b' ', b't', b'-', b'1', rest @ ..] | [b' ', b'W' | b'X' | b'Z', rest @ ..] => rest,
            [b' ', flag, rest @ ..] => {
                let (rest, value) = number(rest)?;
                match flag {
                    b'f' => flags = value.try_into().ok()?,
                    b'c' => cas = value,
                    b'h' => was_read = value != 0,
                    b'l' => idle = value.try_into().ok(),
                    b's' => stated_size = value,
                    // The node subtracts unsigned clocks, so an item that has just expired wraps.
                    b't' => ttl = Some(i32::try_from(value).map_or(0, i32::unsigned_abs)),
                    _ => return None,
                }
                rest
            }
            _ => return None,
        };
    };
    let length = u32::try_from(size.unwrap_or(stated_size)).ok().filter(|&n| n <= MAX_VALUE)?;
    let found = Found { value: Bytes::new(), cas, flags, size: length, ttl, idle, was_read };
    Some((found, size.is_some(), rest))
}

/// Every read parses two fingerprints of ten digits, which nom's checked arithmetic made the
/// largest cost of a read.
#[inline(always)]
fn number(input: &[u8]) -> Option<(&[u8], u64)> {
    let (mut rest, mut value) = (input, 0u64);
    if let Some((digits, after)) = input.split_first_chunk()
        && let Some(number) = eight_digits(*digits)
    {
        (rest, value) = (after, number);
    }
    while let [digit @ b'0'..=b'9', after @ ..] = rest {
        (rest, value) = (after, value.checked_mul(10)?.checked_add(u64::from(digit - b'0'))?);
    }
    (rest.len() < input.len()).then_some((rest, value))
}

/// Treats the bytes as lanes of one word, and folds neighbouring lanes together three times.
#[inline(always)]
fn eight_digits(text: [u8; 8]) -> Option<u64> {
    const ONES: u64 = u64::MAX / 0xff;
    let digits = u64::from_be_bytes(text) ^ (ONES * 0x30);
    if (digits | digits.wrapping_add(ONES * 6)) & (ONES * 0xf0) != 0 {
        return None;
    }
    let fold =
        |lanes: u64, bits: u32, mask: u64, base| (lanes >> bits & mask) * base + (lanes & mask);
    let pairs = fold(digits, 8, 0x00ff_00ff_00ff_00ff, 10);
    Some(fold(fold(pairs, 16, 0x0000_ffff_0000_ffff, 100), 32, 0xffff_ffff, 10_000))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse_in_pieces(input: &[u8], piece: usize) -> Result<Vec<Parsed>, NodeError> {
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
            STAT a 1\r\nEND\r\n";
        let value = Bytes::from_static(b"\r\nEN");
        let expected = [
            Answer::Done(Found {
                value,
                cas: 9,
                flags: 7,
                size: 4,
                ttl: Some(30),
                ..Found::default()
            }),
            Answer::Done(Found { flags: 1, ..Found::default() }),
            Answer::No,
            Answer::No,
            Answer::Stats(Box::new(Stats([("a".into(), "1".into())].into()))),
        ];
        assert_parses(input, &expected.map(Parsed::Answer));
    }

    fn assert_parses(input: &[u8], expected: &[Parsed]) {
        for piece in 1..=input.len() {
            assert_eq!(parse_in_pieces(input, piece).unwrap(), expected);
        }
    }

    #[test]
    fn an_error_line_is_one_reply_even_in_the_middle_of_stats() {
        let input = b"SERVER_ERROR on \x1bfire\r\nSTAT a 1\r\nERROR\r\nHD\r\n";
        let errors = ["SERVER_ERROR on \\x1bfire", "ERROR"].map(|line| Parsed::Error(line.into()));
        let hit = Parsed::Answer(Answer::Done(Found::default()));
        assert_parses(input, &[&errors[..], &[hit]].concat());
    }

    #[test]
    fn a_value_that_extstore_left_out_does_not_swallow_the_next_answers() {
        for (hit, in_step) in [("VA 900 f2147483649 c5 t-1\r\n", true), ("VA 900 f0\r\n", false)] {
            let expected = [Parsed::ValueLeftOut { in_step }, Parsed::Answer(Answer::No)];
            assert_parses(format!("{hit}{hit}EN\r\nNF\r\n").as_bytes(), &expected);
        }
        let value = Bytes::from_static(b"VA 15 f1\r\nEN\r\n!");
        let found = Found { value, size: 15, ..Found::default() };
        let input = b"VA 15 f0\r\nVA 15 f1\r\nEN\r\n!\r\n";
        assert_parses(input, &[Parsed::Answer(Answer::Done(found))]);
    }

    #[test]
    fn numbers_of_every_length_end_at_the_first_byte_that_is_no_digit() {
        for value in (0..20).map(|digits| 17_986_543_210_987_654_321 / 10u64.pow(digits)) {
            for end in (0..=u8::MAX).filter(|byte| !byte.is_ascii_digit()) {
                let rest = [&[end][..], b"1234567"].concat();
                let input = [value.to_string().as_bytes(), &rest].concat();
                assert_eq!(number(&input), Some((&rest[..], value)));
            }
        }
        assert_eq!(number(b"18446744073709551616"), None);
    }

    #[test]
    fn anything_else_ends_the_connection() {
        let endless = vec![b'x'; MAX_LINE + 1];
        let inputs: [&[u8]; 6] = [
            b"HTTP/1.1 400 Bad Request\r\n",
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
