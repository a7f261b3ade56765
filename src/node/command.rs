//! The commands that are sent to nodes.

use std::fmt;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;

use super::sasl::PADDED_VERSION;
use crate::protocol::{Key, Output, Ttl};

/// memcached applies its 250-byte limit to a key's base64 form.
pub const MAX_ESCAPED_KEY_LEN: usize = Key::MAX_LEN / 4 * 3;

#[derive(Clone, Copy, Debug)]
pub enum Command<'a> {
    Get(&'a Key, Want),
    Set(&'a Key, Write<'a>),
    /// A `Set` whose line was spelled once, by [`Write::spell_line`], for several nodes.
    Spelled {
        line: &'a [u8],
        /// The answer is to have the item's new CAS value.
        wants_cas: bool,
        header: &'a [u8],
        body: &'a Bytes,
    },
    /// Removes the item; with a CAS value, only if it still has that one.
    Delete(&'a Key, Option<u64>),
    FlushAll,
    Noop,
    Version,
    Stats,
    Settings,
    /// The statistics of each slab class.
    Items,
}

/// A command without its arguments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    Get,
    Set,
    Delete,
    FlushAll,
    Noop,
    Version,
    Stats,
    Settings,
}

impl fmt::Display for Verb {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Get => "mg",
            Self::Set => "ms",
            Self::Delete => "md",
            Self::FlushAll => "flush_all",
            Self::Noop => "mn",
            Self::Version => "version",
            Self::Stats => "stats",
            Self::Settings => "stats settings",
        })
    }
}

/// What a `Get` returns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Want {
    Flags,
    FlagsAndValue,
    FlagsAndCas,
    /// Flags, value, CAS and TTL.
    Everything,
    /// The same, without counting as a use of the item.
    EverythingQuietly,
    /// Flags, size, CAS and TTL.
    AllButValue,
    /// Flags, size and CAS, without counting as a use of the item.
    Outline,
    /// CAS and the time since its last use, without counting as one.
    LastAccess,
    /// Whether and when it was last read, without counting as a use.
    Usage,
}

#[derive(Clone, Copy, Debug)]
pub struct Write<'a> {
    pub condition: Condition,
    pub flags: u32,
    pub ttl: Ttl,
    /// Stored in front of `body`.
    pub header: &'a [u8],
    pub body: &'a Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Always,
    /// Only if the node has no such item. Answered with the new CAS value.
    Missing,
    /// Only over this CAS value. Answered with the new one.
    Unchanged(u64),
    /// After the bytes that the node holds, if it has such an item.
    Append,
}

impl Condition {
    /// Holds for as long as the item is as it was seen: with this CAS value, or missing.
    pub fn as_seen(cas: Option<u64>) -> Self {
        cas.map_or(Self::Missing, Self::Unchanged)
    }
}

impl Command<'_> {
    #[inline(always)]
    pub(super) fn verb(&self) -> Verb {
        match self {
            Self::Get(..) => Verb::Get,
            Self::Set(..) | Self::Spelled { .. } => Verb::Set,
            Self::Delete(..) => Verb::Delete,
            Self::FlushAll => Verb::FlushAll,
            Self::Noop => Verb::Noop,
            Self::Version => Verb::Version,
            Self::Stats | Self::Items => Verb::Stats,
            Self::Settings => Verb::Settings,
        }
    }

    #[inline(always)]
    pub(super) fn encode(&self, out: &mut Output) {
        match *self {
            Self::Get(key, want) => {
                begin(out, b"mg ", key, None);
                match want {
                    Want::Flags => out.put(b" f\r\n"),
                    Want::FlagsAndValue => out.put(b" f v\r\n"),
                    Want::FlagsAndCas => out.put(b" f c\r\n"),
                    Want::Everything => out.put(b" f v c t\r\n"),
                    Want::EverythingQuietly => out.put(b" f v c t u\r\n"),
                    Want::LastAccess => out.put(b" c l u\r\n"),
                    Want::Usage => out.put(b" h l u\r\n"),
                    Want::AllButValue => out.put(b" f s c t\r\n"),
                    Want::Outline => out.put(b" f s c u\r\n"),
                }
            }
            Self::Set(key, write) => {
                write.spell_line(key, out);
                out.put(b"\r\n");
                put_item(out, write.header, write.body);
            }
            Self::Spelled { line, wants_cas, header, body } => {
                out.put(line);
                out.put(if wants_cas { b" c\r\n" } else { b"\r\n" });
                put_item(out, header, body);
            }
            Self::Delete(key, cas) => {
                begin(out, b"md ", key, None);
                if let Some(cas) = cas {
                    out.put(b" C");
                    out.put_number(cas);
                }
                out.put(b"\r\n");
            }
            Self::FlushAll => out.put(b"flush_all\r\n"),
            Self::Noop => out.put(b"mn\r\n"),
            Self::Version => out.put(PADDED_VERSION),
            Self::Stats => out.put(b"stats\r\n"),
            Self::Settings => out.put(b"stats settings\r\n"),
            Self::Items => out.put(b"stats items\r\n"),
        }
    }
}

impl<'a> Write<'a> {
    /// A write of bytes as they are, with no header.
    pub fn mark(condition: Condition, ttl: Ttl, body: &'a Bytes) -> Self {
        Self { condition, flags: 0, ttl, header: &[], body }
    }

    /// Spells the command's line, up to its end.
    #[inline]
    pub fn spell_line(&self, key: &Key, out: &mut Output) {
        begin(out, b"ms ", key, Some(self.header.len() + self.body.len()));
        out.put(b" F");
        out.put_number(self.flags);
        if self.ttl != Ttl::FOREVER {
            out.put(b" T");
            out.put_number(self.ttl.0);
        }
        match self.condition {
            Condition::Always => {}
            Condition::Missing => out.put(b" c ME"),
            Condition::Append => out.put(b" MA"),
            Condition::Unchanged(cas) => {
                out.put(b" c C");
                out.put_number(cas);
            }
        }
    }
}

#[inline]
fn put_item(out: &mut Output, header: &[u8], body: &Bytes) {
    out.put(header);
    out.put_value(body);
    out.put(b"\r\n");
}

/// Writes a command up to its flags. A key that could end a word or a line goes in base64.
#[inline(always)]
fn begin(out: &mut Output, verb: &[u8; 3], key: &Key, size: Option<usize>) {
    out.put(verb);
    if key.is_one_word() {
        out.put(key.as_bytes());
    } else {
        put_base64(out, key);
    }
    if let Some(size) = size {
        out.put(b" ");
        out.put_number(size);
    }
    if !key.is_one_word() {
        out.put(b" b");
    }
}

fn put_base64(out: &mut Output, key: &Key) {
    let mut spelled = [0; Key::MAX_LEN.div_ceil(3) * 4];
    let length = STANDARD.encode_slice(key.as_bytes(), &mut spelled).expect("any key fits");
    out.put(&spelled[..length]);
}

#[cfg(test)]
mod tests {
    use bytes::Buf;

    use super::*;

    fn spelled(command: Command<'_>) -> Bytes {
        let mut out = Output::default();
        command.encode(&mut out);
        out.copy_to_bytes(out.remaining())
    }

    #[test]
    fn bytes_of_a_key_never_become_part_of_a_command() {
        let key = Key::new(b"a\r\nflush_all").unwrap();
        assert_eq!(spelled(Command::Get(&key, Want::Flags)), "mg YQ0KZmx1c2hfYWxs b f\r\n");
    }

    #[test]
    fn a_write_declares_its_header_and_body_as_one_value() {
        let key = Key::new(b"k").unwrap();
        let write = Write {
            condition: Condition::Unchanged(9),
            flags: 7,
            ttl: Ttl(30),
            header: b"head",
            body: &Bytes::from_static(b"body"),
        };
        assert_eq!(spelled(Command::Set(&key, write)), "ms k 8 F7 T30 c C9\r\nheadbody\r\n");
    }
}
