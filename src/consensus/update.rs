//! What an operation does to an entry, decided as one memcached would.

use std::time::Duration;

use bytes::Bytes;

use super::copy::{Entry, Kind};
use super::import::{Effect, Import};
use crate::clock::Timestamp;
use crate::protocol::{
    Arithmetic, Delete, Direction, Failure, Fetch, Item, Mode, Op, Recache, Reply, Step, Steps,
    Store, Token, Ttl,
};

/// Long enough for every sidecar that waits for a load to look again.
const FAILED_LOAD_SHOWS_FOR: Duration = Duration::from_secs(1);

/// An operation whose effect depends on what the key holds.
#[derive(Clone, Debug, PartialEq)]
pub enum Update {
    Client(Op),
    /// Asks for the right to load a missing key, for so long. Answered by `Stored` if granted,
    /// `Exists` if another has it, and otherwise by `Item` or `NotFound`. For one who has
    /// `waited`, another's failed load is a miss.
    BeginLoad {
        lasts: Duration,
        waited: bool,
    },
    /// Ends the load with this token, unless the key was written since. Answered as a fetch.
    EndLoad(Token, Loaded),
    /// Answered as a fetch, or by `Exists` if the item has to be read again.
    Import(Box<Import>),
    /// Leaves a tombstone if the key holds nothing, to keep imports out. Answered as a fetch.
    RecordAbsence,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Loaded {
    /// A zero span is for ever.
    Value(Bytes, Duration),
    NotFound(Duration),
    Failed,
}

/// Takes a key's entry through a run of updates.
pub struct Draft {
    entry: Option<Entry>,
    changed: bool,
    now: Timestamp,
    max_value: usize,
    /// The date of the last flush, which only an import needs.
    pub floor: Timestamp,
}

impl Draft {
    pub fn new(entry: Option<Entry>, now: Timestamp, max_value: usize) -> Self {
        Self { entry, changed: false, now, max_value, floor: Timestamp::ZERO }
    }

    /// The entry to write, if the updates changed it.
    pub fn finish(self) -> Option<Entry> {
        self.entry.filter(|_| self.changed)
    }

    pub fn apply(&mut self, update: &Update) -> Reply {
        match update {
            Update::Client(Op::Fetch(fetch)) => self.fetch(fetch),
            Update::Client(Op::Store(store)) => self.store(store),
            Update::Client(Op::Delete(delete)) => self.delete(delete),
            Update::Client(Op::Arithmetic(arithmetic)) => self.arithmetic(arithmetic),
            Update::Client(Op::Oversized) => {
                self.replace(Entry::default());
                Reply::Failed(Failure::TooLarge)
            }
            Update::BeginLoad { lasts, waited } => self.begin_load(*lasts, *waited),
            Update::EndLoad(token, loaded) => self.end_load(*token, loaded),
            Update::Import(import) => self.import(import),
            Update::RecordAbsence => self.record_absence(),
        }
    }

    fn live(&self) -> Option<Entry> {
        self.entry.clone().filter(|entry| entry.is_live(self.now))
    }

    fn kind(&self) -> Kind {
        self.entry.as_ref().filter(|e| !e.is_gone(self.now)).map_or(Kind::Tombstone, |e| e.kind)
    }

    /// Changes the entry and keeps its token.
    fn amend(&mut self, entry: Entry) -> Entry {
        self.changed |= self.entry.as_ref() != Some(&entry);
        self.entry.insert(entry).clone()
    }

    /// Changes the entry and its token.
    fn replace(&mut self, entry: Entry) -> Entry {
        let token = Token::after(self.entry.as_ref().map(|entry| entry.token), self.now);
        self.amend(Entry { token, ..entry })
    }

    fn value(&self, value: Bytes, flags: u32, ttl: Ttl) -> Entry {
        let expires = ttl.deadline(self.now);
        Entry { kind: Kind::Value, value, flags, expires, ..Entry::default() }
    }

    fn fetch(&mut self, fetch: &Fetch) -> Reply {
        let (mut entry, created) = match (self.live(), fetch.vivify) {
            (Some(entry), _) => (entry, None),
            (None, Some(ttl)) => {
                (self.replace(self.value(Bytes::new(), 0, Ttl::FOREVER)), Some(ttl))
            }
            (None, None) => return Reply::NotFound,
        };
        let (ttl, compared) = self.set_expiry(&mut entry, fetch.steps, created, fetch.touch);
        let item = Item { ttl: compared, ..entry.clone().into_item(self.now) };
        let won = created.is_some() || wins(fetch, &item, self.now);
        entry.recache_won |= won;
        let item = self.amend(entry).into_item(self.now);
        Reply::Item(Item { ttl, recache: if won { Recache::Won } else { item.recache }, ..item })
    }

    /// Returns the seconds that were left when they were reported, and when `recache` saw them.
    fn set_expiry(
        &self,
        entry: &mut Entry,
        steps: Steps,
        created: Option<Ttl>,
        touch: Option<Ttl>,
    ) -> (Option<u32>, Option<u32>) {
        let (mut reported, mut compared) = (None, None);
        for step in steps.0 {
            match (step, created, touch) {
                (Step::Vivify, Some(ttl), _) | (Step::Touch, _, Some(ttl)) => {
                    entry.expires = ttl.deadline(self.now);
                }
                (Step::ReportTtl, ..) => reported = entry.seconds_left(self.now),
                (Step::Recache, ..) => compared = entry.seconds_left(self.now),
                (Step::Vivify | Step::Touch, ..) => {}
            }
        }
        (reported, compared)
    }

    fn store(&mut self, store: &Store) -> Reply {
        if store.value.len() > self.max_value {
            return Reply::Failed(Failure::TooLarge);
        }
        let fresh = |ttl| self.value(store.value.clone(), store.flags, ttl);
        let entry = match (store.mode, self.live(), store.cas) {
            (Mode::Add, Some(_), _) | (Mode::Replace, None, None) => return Reply::NotStored,
            (Mode::Add, None, _) | (Mode::Set | Mode::Replace, _, None) => fresh(store.ttl),
            (Mode::Set | Mode::Replace, None, Some(_)) => return Reply::NotFound,
            (Mode::Set | Mode::Replace, Some(old), Some(cas)) => match cas {
                _ if cas.matches(old.token) => fresh(store.ttl),
                _ if cas.precedes(old.token) && store.invalidate => {
                    Entry { value: store.value.clone(), flags: store.flags, stale: true, ..old }
                }
                _ => return Reply::Exists,
            },
            (Mode::Append | Mode::Prepend, None, _) => match store.vivify {
                Some(ttl) => fresh(ttl),
                None => return Reply::NotStored,
            },
            (Mode::Append | Mode::Prepend, Some(old), cas) => {
                if mismatches(cas, &old) {
                    return Reply::Exists;
                }
                if old.value.len() + store.value.len() > self.max_value {
                    return Reply::NotStored;
                }
                let mut parts = [&old.value[..], &store.value[..]];
                if store.mode == Mode::Prepend {
                    parts.reverse();
                }
                Entry { value: parts.concat().into(), stale: false, recache_won: false, ..old }
            }
        };
        let entry = self.replace(entry);
        Reply::Stored { token: entry.token, size: entry.value.len() }
    }

    fn delete(&mut self, delete: &Delete) -> Reply {
        let Some(mut entry) = self.live() else {
            // It must still void a load.
            if delete.cas.is_none() && self.kind() != Kind::Tombstone {
                self.replace(Entry::default());
            }
            return Reply::NotFound;
        };
        if delete.cas.is_some_and(|cas| !cas.matches(entry.token)) {
            return Reply::Exists;
        }
        if delete.clear {
            entry = self.value(Bytes::new(), delete.flags, delete.ttl.unwrap_or_default());
        }
        if delete.invalidate {
            entry.expires = delete.ttl.map_or(entry.expires, |ttl| ttl.deadline(self.now));
            (entry.stale, entry.recache_won) = (true, false);
        }
        self.replace(if delete.clear || delete.invalidate { entry } else { Entry::default() });
        Reply::Deleted
    }

    fn arithmetic(&mut self, op: &Arithmetic) -> Reply {
        let live = self.live();
        let created = op.vivify.filter(|_| live.is_none()).map(|(ttl, _)| ttl);
        let (mut entry, number) = match (live, op.vivify) {
            (None, None) => return Reply::NotFound,
            (None, Some((_, initial))) => (self.value(Bytes::new(), 0, Ttl::FOREVER), initial),
            (Some(old), _) if !old.value.is_empty() && mismatches(op.cas, &old) => {
                return Reply::Exists;
            }
            (Some(old), _) => match (parse_counter(&old.value), op.direction) {
                (None, _) => return Reply::Failed(Failure::NotANumber),
                (Some(number), Direction::Increment) => (old, number.wrapping_add(op.delta)),
                (Some(number), Direction::Decrement) => (old, number.saturating_sub(op.delta)),
            },
        };
        // memcached overwrites a number that has not grown, and pads it with spaces.
        let digits = itoa::Buffer::new().format(number).as_bytes().to_vec();
        let (length, mut padded) = (digits.len(), digits);
        if length > entry.value.len() {
            (entry.stale, entry.recache_won) = (false, false);
        }
        padded.resize(length.max(entry.value.len()), b' ');
        entry.value = padded.into();
        let (ttl, _) = self.set_expiry(&mut entry, op.steps, created, op.touch);
        let item = self.replace(entry).into_item(self.now);
        Reply::Item(Item { value: item.value.slice(..length), ttl, ..item })
    }

    fn begin_load(&mut self, lasts: Duration, waited: bool) -> Reply {
        match self.kind() {
            Kind::Value | Kind::NotAtOrigin => self.fetch(&Fetch::default()),
            Kind::LoadFailed if waited => Reply::NotFound,
            Kind::Loading => Reply::Exists,
            Kind::Tombstone | Kind::LoadFailed => {
                let token = self.replace(self.note(Kind::Loading, lasts)).token;
                Reply::Stored { token, size: 0 }
            }
        }
    }

    fn end_load(&mut self, load: Token, loaded: &Loaded) -> Reply {
        if self.kind() == Kind::Loading && self.entry.as_ref().is_some_and(|e| e.token == load) {
            self.replace(match loaded {
                Loaded::Value(value, ttl) if value.len() <= self.max_value => Entry {
                    expires: (!ttl.is_zero()).then(|| self.now + *ttl),
                    ..self.value(value.clone(), 0, Ttl::FOREVER)
                },
                Loaded::NotFound(lasts) => self.note(Kind::NotAtOrigin, *lasts),
                Loaded::Value(..) | Loaded::Failed => {
                    self.note(Kind::LoadFailed, FAILED_LOAD_SHOWS_FOR)
                }
            });
        }
        self.fetch(&Fetch::default())
    }

    fn import(&mut self, import: &Import) -> Reply {
        match import.effect(self.entry.as_ref(), self.now, self.floor) {
            Effect::Outdated => return Reply::Exists,
            Effect::Store(entry) if entry.value.len() > self.max_value => {
                return Reply::Failed(Failure::TooLarge);
            }
            Effect::Store(entry) => drop(self.replace(entry)),
            Effect::CorrectExpiry(entry) => drop(self.amend(entry)),
            Effect::Nothing => {}
        }
        self.fetch(&Fetch::default())
    }

    fn record_absence(&mut self) -> Reply {
        if self.kind() == Kind::Tombstone {
            self.replace(Entry::default());
        }
        self.fetch(&Fetch::default())
    }

    fn note(&self, kind: Kind, lasts: Duration) -> Entry {
        Entry { kind, expires: Some(self.now + lasts), ..Entry::default() }
    }
}

/// Whether `fetch`, having read `reply`, would change the item, and so must run as an update.
pub fn needs_update(fetch: &Fetch, reply: &Reply, now: Timestamp) -> bool {
    match reply {
        Reply::Item(item) => fetch.touch.is_some() || wins(fetch, item, now),
        Reply::NotFound => fetch.vivify.is_some(),
        _ => false,
    }
}

fn wins(fetch: &Fetch, item: &Item, now: Timestamp) -> bool {
    let expires = item.ttl.map(|left| now + Duration::from_secs(left.into()));
    let threshold = fetch.recache.and_then(|ttl| ttl.deadline(now));
    let due = expires.zip(threshold).is_some_and(|(expires, threshold)| expires < threshold);
    item.recache == Recache::Nobody && (due || item.stale && fetch.wins_stale)
}

/// For appends and arithmetic memcached takes a token of 0 as none.
fn mismatches(cas: Option<Token>, entry: &Entry) -> bool {
    cas.is_some_and(|cas| cas != Token(0) && !cas.matches(entry.token))
}

/// Reads a number as memcached does with `strtoull`: space and a sign may come before it, and
/// anything after a space.
pub fn parse_counter(value: &[u8]) -> Option<u64> {
    let is_space = |byte: &u8| byte.is_ascii_whitespace() || *byte == 0x0b;
    let text = value.get(value.iter().position(|byte| !is_space(byte))?..)?;
    let word = text.split(|byte| is_space(byte) || *byte == 0).next()?;
    let word = str::from_utf8(word).ok()?;
    match word.strip_prefix('-').filter(|digits| !digits.starts_with('+')) {
        Some(digits) => Some(digits.parse::<u64>().ok()?.wrapping_neg()).filter(|n| n >> 63 == 0),
        None => word.parse().ok(),
    }
}

#[cfg(test)]
#[path = "update_tests.rs"]
mod tests;
