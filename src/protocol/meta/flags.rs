//! The key and flags of a meta command.
//!
//! As in memcached, every command accepts every flag and ignores those it has no use for.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::Style;
use crate::protocol::text::BAD_FORMAT;
use crate::protocol::words::{self, Words};
use crate::protocol::{Failure, Key, Step, Steps, Token, Ttl};

pub const OPAQUE_TOO_LONG: Failure = Failure::Client("opaque token too long");
pub const CHOSEN_TOKEN: Failure =
    Failure::Client("flag E is not supported: replicas are ordered by their CAS values");
const BAD_TOKEN: Failure = Failure::Client("bad token in command line format");
const DUPLICATE: Failure = Failure::Client("duplicate flag");

#[derive(Debug, Default)]
pub struct Flags {
    pub style: Style,
    pub cas: Option<Token>,
    pub ttl: Option<Ttl>,
    pub vivify: Option<Ttl>,
    pub recache: Option<Ttl>,
    pub steps: Steps,
    pub client_flags: u32,
    pub mode: Option<u8>,
    pub delta: Option<u64>,
    pub initial: u64,
    pub invalidate: bool,
    pub clear: bool,
    /// One bit for each letter.
    seen: u128,
}

impl Flags {
    #[inline]
    pub fn parse(words: Words) -> Result<Self, Failure> {
        let mut flags = Self::default();
        for (&letter, argument) in words.filter_map(<[u8]>::split_first) {
            if letter >= 127 || flags.has(letter) {
                return Err(DUPLICATE);
            }
            flags.seen |= 1 << letter;
            flags.take(letter, argument)?;
        }
        Ok(flags)
    }

    #[inline]
    pub fn has(&self, letter: u8) -> bool {
        self.seen >> letter & 1 == 1
    }

    #[inline]
    fn take(&mut self, letter: u8, argument: &[u8]) -> Result<(), Failure> {
        let ttl = || words::ttl(argument).ok_or(BAD_TOKEN);
        let number = |failure| words::unsigned(argument).ok_or(failure);
        match letter {
            b'N' => self.steps.then(Step::Vivify),
            b'R' => self.steps.then(Step::Recache),
            b'T' => self.steps.then(Step::Touch),
            b't' => self.steps.then(Step::ReportTtl),
            _ => {}
        }
        match letter {
            b'v' => self.style.value = true,
            b'q' => self.style.quiet = true,
            b'b' => self.style.base64 = true,
            b'c' | b'f' | b'h' | b'k' | b'l' | b's' | b't' | b'O' => {
                self.style.returns.extend(&[letter]).ok_or(DUPLICATE)?;
                if letter == b'O' {
                    self.style.opaque.extend(argument).ok_or(OPAQUE_TOO_LONG)?;
                }
            }
            b'T' => self.ttl = Some(ttl()?),
            b'N' => self.vivify = Some(ttl()?),
            b'R' => self.recache = Some(ttl()?),
            b'C' => self.cas = Some(Token(number(BAD_TOKEN)?)),
            b'F' => self.client_flags = words::flags(argument).ok_or(BAD_FORMAT)?,
            b'D' => self.delta = Some(number(Failure::Client("invalid numeric delta value"))?),
            b'J' => self.initial = number(Failure::Client("invalid numeric initial value"))?,
            b'M' => match argument {
                [mode] => self.mode = Some(*mode),
                _ => return Err(Failure::Client("incorrect length for M token")),
            },
            b'I' => self.invalidate = true,
            b'x' => self.clear = true,
            b'E' => return Err(CHOSEN_TOKEN),
            // Hints for an LRU or a router, which change no reply.
            b'u' | b'P' | b'L' => {}
            _ => return Err(Failure::Client("invalid flag")),
        }
        Ok(())
    }
}

#[inline]
pub fn key(word: &[u8], base64: bool) -> Result<Key, Failure> {
    if !base64 {
        return Key::new(word).ok_or(BAD_FORMAT);
    }
    let mut decoded = [0; Key::MAX_LEN];
    let length = STANDARD.decode_slice(word, &mut decoded).ok();
    length
        .and_then(|length| Key::new(decoded.get(..length)?))
        .ok_or(Failure::Client("error decoding key"))
}
