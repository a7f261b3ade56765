//! What each command does to a node's items, and its reply. No I/O.

use std::fmt::Write;
use std::time::Duration;

use bytes::{BufMut, Bytes, BytesMut};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

use super::command::Meta;
use super::store::Store;
use crate::clock::{Clock, Timestamp};
use crate::protocol::{Key, Mode};

const ITEM_SIZE_MAX: usize = 1 << 20;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// How a node answers a request to list its keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Crawler {
    On,
    Busy,
    Off,
    /// It lists nothing, although its settings do not say so.
    Hidden,
}

pub struct Node {
    pub crawler: Crawler,
    /// What `stats` gives as its process.
    pub pid: u32,
    /// It has no memory for a new item.
    pub is_full: bool,
    store: Store,
    flushes: u64,
    clock: Clock,
    phase: Duration,
    started: u64,
}

impl Node {
    /// Its clock counts whole seconds, and ticks `phase` after each second of `clock`.
    pub fn new(bytes: usize, clock: Clock, phase: Duration) -> Self {
        let (pid, started) = (std::process::id(), (clock.now() - phase).as_secs());
        let store = Store::new(bytes);
        Self { crawler: Crawler::On, pid, is_full: false, store, flushes: 0, clock, phase, started }
    }

    fn now(&self) -> u64 {
        (self.clock.now() - self.phase).as_secs()
    }

    pub(super) fn get(&mut self, meta: &Meta, out: &mut BytesMut) {
        let now = self.now();
        let Some(item) = self.store.peek(&meta.key, now) else {
            return out.put_slice(b"EN\r\n");
        };
        let size = item.value.len() as u64;
        if meta.has(b'v') {
            put_number(out, b"VA ", size);
        } else {
            out.put_slice(b"HD");
        }
        for letter in &meta.letters {
            match (letter, item.expires) {
                (b'f', _) => put_number(out, b" f", item.flags.into()),
                (b'c', _) => put_number(out, b" c", item.cas),
                (b'h', _) => put_number(out, b" h", item.was_read.into()),
                (b'l', _) => put_number(out, b" l", now.saturating_sub(item.used_at)),
                (b's', _) => put_number(out, b" s", size),
                (b't', Some(expires)) => put_number(out, b" t", expires - now),
                (b't', None) => out.put_slice(b" t-1"),
                _ => {}
            }
        }
        out.put_slice(b"\r\n");
        if meta.has(b'v') {
            out.put_slice(&item.value);
            out.put_slice(b"\r\n");
        }
        if !meta.has(b'u') {
            self.store.note_read(&meta.key, now);
        }
    }

    /// Whether a value of `size` may follow. If not, the old item goes, whatever the mode.
    pub(super) fn admit(&mut self, meta: &Meta, size: usize) -> bool {
        let admitted = fits(&meta.key, meta.flags, size);
        if !admitted {
            self.store.remove(&meta.key);
        }
        admitted
    }

    pub(super) fn set(&mut self, meta: &Meta, value: &[u8], out: &mut BytesMut) {
        let (code, cas) = match self.apply(meta, value) {
            Ok(Some(cas)) => (b"HD", cas),
            Ok(None) => return out.put_slice(b"SERVER_ERROR out of memory storing object\r\n"),
            Err(code) => (code, 0),
        };
        out.put_slice(code);
        if meta.has(b'c') {
            put_number(out, b" c", cas);
        }
        out.put_slice(b"\r\n");
    }

    fn apply(&mut self, meta: &Meta, value: &[u8]) -> Result<Option<u64>, &'static [u8; 2]> {
        if self.is_full {
            self.store.remove(&meta.key);
            return Ok(None);
        }
        let now = self.now();
        let (value, flags, expires) = match (meta.mode, self.store.peek(&meta.key, now)) {
            (Mode::Add, Some(_)) | (Mode::Append, None) => return Err(b"NS"),
            (Mode::Set, None) if meta.cas.is_some() => return Err(b"NF"),
            (_, Some(old)) if meta.cas.is_some_and(|cas| cas != old.cas) => return Err(b"EX"),
            (Mode::Append, Some(old)) => {
                if !fits(&meta.key, old.flags, old.value.len() + value.len()) {
                    return Err(b"NS");
                }
                ([&old.value, value].concat().into(), old.flags, old.expires)
            }
            _ => {
                let expires = meta.ttl.deadline(Timestamp::from_secs(now)).map(Timestamp::as_secs);
                (Bytes::copy_from_slice(value), meta.flags, expires)
            }
        };
        Ok(self.store.put(meta.key.clone(), value, flags, expires, now))
    }

    pub(super) fn delete(&mut self, meta: &Meta, out: &mut BytesMut) {
        out.put_slice(match self.store.peek(&meta.key, self.now()) {
            None => b"NF\r\n",
            Some(item) if meta.cas.is_some_and(|cas| cas != item.cas) => b"EX\r\n",
            Some(_) => {
                self.store.remove(&meta.key);
                b"HD\r\n"
            }
        });
    }

    pub(super) fn flush(&mut self, out: &mut BytesMut) {
        self.store.flush();
        self.flushes += 1;
        out.put_slice(b"OK\r\n");
    }

    pub(super) fn stats(&self, out: &mut BytesMut) {
        let now = self.now();
        put_number(out, b"STAT pid ", self.pid.into());
        put_number(out, b"\r\nSTAT cmd_flush ", self.flushes);
        put_number(out, b"\r\nSTAT uptime ", now.saturating_sub(self.started));
        put_number(out, b"\r\nSTAT time ", now.max(self.started));
        put_number(out, b"\r\nSTAT curr_items ", self.store.len() as u64);
        out.put_slice(b"\r\nEND\r\n");
    }

    pub(super) fn settings(&self, out: &mut BytesMut) {
        if self.crawler == Crawler::Off {
            out.put_slice(b"STAT lru_crawler no\r\n");
        }
        put_number(out, b"STAT item_size_max ", ITEM_SIZE_MAX as u64);
        out.put_slice(b"\r\nEND\r\n");
    }

    pub(super) fn dump(&self, out: &mut BytesMut) {
        match self.crawler {
            Crawler::Off => return out.put_slice(b"CLIENT_ERROR lru crawler disabled\r\n"),
            Crawler::Hidden => return out.put_slice(b"ERROR\r\n"),
            Crawler::Busy => {
                return out.put_slice(b"BUSY currently processing crawler request\r\n");
            }
            Crawler::On => {}
        }
        for (key, item) in self.store.list(self.now()) {
            let name = percent_encode(key.as_bytes(), ESCAPED);
            let expires = item.expires.map_or(-1, i128::from);
            let size = item_size(key, item.flags, item.value.len());
            // Writing to memory cannot fail.
            let _ = writeln!(out, "key={name} exp={expires} cas={} size={size}", item.cas);
        }
        out.put_slice(b"END\r\n");
    }
}

/// What memcached counts against its item size: its header, the CAS, the key's and the value's
/// terminators, and the flags unless they are zero.
fn item_size(key: &Key, flags: u32, value: usize) -> usize {
    let overhead = if flags == 0 { 59 } else { 63 };
    value.saturating_add(overhead + key.as_bytes().len())
}

fn fits(key: &Key, flags: u32, value: usize) -> bool {
    item_size(key, flags, value) <= ITEM_SIZE_MAX
}

fn put_number(out: &mut BytesMut, label: &[u8], number: u64) {
    out.put_slice(label);
    out.put_slice(itoa::Buffer::new().format(number).as_bytes());
}
