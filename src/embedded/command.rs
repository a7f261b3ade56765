//! The command lines that an embedded node understands.

use std::str::FromStr;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use smallvec::SmallVec;

use crate::protocol::{Key, Mode, Ttl};

const BAD_FORMAT: &str = "CLIENT_ERROR bad command line format";
const BAD_FLAG: &str = "CLIENT_ERROR invalid flag";
const BAD_TOKEN: &str = "CLIENT_ERROR bad token in command line format";

pub enum Command {
    Get(Meta),
    /// A value of this many bytes follows.
    Set(Meta, usize),
    Delete(Meta),
    Noop,
    Version,
    Stats,
    Settings,
    Flush,
    Dump,
}

/// The key and flags of a meta command.
pub struct Meta {
    pub key: Key,
    /// Each flag's letter, in the order given, which is also the order of the reply's.
    pub letters: SmallVec<[u8; 8]>,
    pub flags: u32,
    pub ttl: Ttl,
    pub cas: Option<u64>,
    pub mode: Mode,
}

pub struct Refusal {
    pub reply: &'static str,
    /// The bytes after the line that belong to the refused command.
    pub skip: usize,
}

impl From<&'static str> for Refusal {
    fn from(reply: &'static str) -> Self {
        Self { reply, skip: 0 }
    }
}

impl Command {
    pub fn parse(line: &[u8]) -> Result<Self, Refusal> {
        let words: SmallVec<[&[u8]; 12]> =
            line.split(|&byte| byte == b' ').filter(|word| !word.is_empty()).collect();
        Ok(match words.as_slice() {
            [b"mg", key, flags @ ..] => Self::Get(Meta::parse(key, flags, b"bvfctshlu")?),
            [b"md", key, flags @ ..] => Self::Delete(Meta::parse(key, flags, b"bC")?),
            [b"ms", key, size, flags @ ..] => {
                let size = number::<u32>(size).ok_or(BAD_FORMAT)? as usize;
                let meta = Meta::parse(key, flags, b"bFTCcM")
                    .map_err(|reply| Refusal { reply, skip: size.saturating_add(2) })?;
                Self::Set(meta, size)
            }
            [b"ms", _] => return Err(BAD_FORMAT.into()),
            [b"mn"] => Self::Noop,
            [b"version"] => Self::Version,
            [b"stats"] => Self::Stats,
            [b"stats", b"settings"] => Self::Settings,
            [b"flush_all"] => Self::Flush,
            [b"lru_crawler", b"metadump", b"hash" | b"all"] => Self::Dump,
            _ => return Err("ERROR".into()),
        })
    }
}

impl Meta {
    pub fn has(&self, letter: u8) -> bool {
        self.letters.contains(&letter)
    }

    fn parse(key: &[u8], words: &[&[u8]], allowed: &[u8]) -> Result<Self, &'static str> {
        let mut meta = Self {
            key: Key::new(key).ok_or(BAD_FORMAT)?,
            letters: SmallVec::new(),
            flags: 0,
            ttl: Ttl::FOREVER,
            cas: None,
            mode: Mode::Set,
        };
        for (&letter, token) in words.iter().filter_map(|word| word.split_first()) {
            if !allowed.contains(&letter) {
                return Err(BAD_FLAG);
            }
            meta.letters.push(letter);
            match (letter, token) {
                (b'b', _) => meta.key = decode(key).ok_or("CLIENT_ERROR error decoding key")?,
                (b'F', _) => meta.flags = number(token).ok_or(BAD_FORMAT)?,
                // memcached keeps 32 bits, so a time past 2038 turns negative and has expired.
                (b'T', _) => meta.ttl = Ttl((number::<i64>(token).ok_or(BAD_TOKEN)? as i32).into()),
                (b'C', _) => meta.cas = Some(number(token).ok_or(BAD_TOKEN)?),
                (b'M', b"S") => meta.mode = Mode::Set,
                (b'M', b"E") => meta.mode = Mode::Add,
                (b'M', b"A") => meta.mode = Mode::Append,
                (b'M', _) => return Err("CLIENT_ERROR invalid mode for ms M token"),
                _ => {}
            }
        }
        Ok(meta)
    }
}

fn decode(key: &[u8]) -> Option<Key> {
    Key::new(&BASE64_STANDARD.decode(key).ok()?)
}

fn number<T: FromStr>(word: &[u8]) -> Option<T> {
    str::from_utf8(word).ok()?.parse().ok()
}
