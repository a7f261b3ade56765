//! Storing an item from outside, such as an old server's, unless the nodes know its key.

use bytes::Bytes;

use super::copy::{Entry, Kind, assumed_expiry};
use crate::clock::Timestamp;
use crate::timing::{IMPORT_VALIDITY, NODE_TICK};

#[derive(Clone, Debug, PartialEq)]
pub struct Import {
    pub value: Bytes,
    pub flags: u32,
    pub stale: bool,
    pub expiry: Expiry,
    /// It was read at this time, or later.
    pub read_at: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    Never,
    At(Timestamp),
    /// Its server could not tell.
    Assumed(Timestamp),
}

/// What an import does to a key.
#[derive(Debug, PartialEq)]
pub enum Effect {
    Nothing,
    Store(Entry),
    /// The key was imported before, without its expiry.
    CorrectExpiry(Entry),
    /// The key may have been deleted or flushed since the item was read, and left no trace.
    Outdated,
}

impl Import {
    /// `floor` is the date of the last flush.
    pub fn effect(&self, held: Option<&Entry>, now: Timestamp, floor: Timestamp) -> Effect {
        let expires = match self.expiry {
            Expiry::Never => None,
            Expiry::At(expires) => Some(expires),
            Expiry::Assumed(expires) => Some(assumed_expiry(expires)),
        };
        let Self { flags, stale, .. } = *self;
        let value = self.value.clone();
        let entry = Entry { kind: Kind::Value, value, flags, expires, stale, ..Entry::default() };
        match held {
            Some(held) if held.is_live(now) && held.is_ttl_assumed() && !entry.is_ttl_assumed() => {
                match entry.is_gone(now) {
                    true => Effect::Store(Entry::default()),
                    false => Effect::CorrectExpiry(Entry { expires, ..held.clone() }),
                }
            }
            // The caller is about to remove the item from its server, and others may have read it
            // there. The tombstone has to outlast their imports.
            Some(held) if held.is_gone(now) && held.age(now) >= NODE_TICK => {
                Effect::Store(Entry::default())
            }
            Some(_) => Effect::Nothing,
            None if now.since(self.read_at) >= IMPORT_VALIDITY || floor >= self.read_at => {
                Effect::Outdated
            }
            None if entry.is_gone(now) => Effect::Nothing,
            None => Effect::Store(entry),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::protocol::Token;

    const NOW: Timestamp = Timestamp(1_800_000_000_000_000_000);
    const MINUTE: Duration = Duration::from_secs(60);

    fn import(expiry: Expiry) -> Import {
        Import { value: "old".into(), flags: 7, stale: false, expiry, read_at: NOW }
    }

    fn stored(expiry: Expiry) -> Entry {
        match import(expiry).effect(None, NOW, Timestamp::ZERO) {
            Effect::Store(entry) => entry,
            other => panic!("{other:?}"),
        }
    }

    #[test]
    fn an_unknown_key_gets_the_value_the_flags_and_the_expiry() {
        let entry = stored(Expiry::At(NOW + MINUTE));
        assert_eq!((&entry.value[..], entry.flags), (&b"old"[..], 7));
        assert_eq!(entry.expires, Some(NOW + MINUTE));
        assert!(!entry.is_ttl_assumed());
    }

    #[test]
    fn any_trace_of_the_key_keeps_the_item_out() {
        let (value, expired) = (stored(Expiry::Never), Some(NOW - MINUTE));
        let effect = |held| import(Expiry::Never).effect(Some(&held), NOW, Timestamp::ZERO);
        assert_eq!(effect(value.clone()), Effect::Nothing);
        assert_eq!(effect(Entry::tombstone(Token(NOW.0))), Effect::Nothing);
        for ending in [Entry::default(), Entry { expires: expired, ..value }] {
            assert_eq!(effect(ending), Effect::Store(Entry::default()));
        }
    }

    #[test]
    fn an_item_that_was_read_long_ago_or_before_a_flush_is_outdated() {
        let import = import(Expiry::Never);
        assert_eq!(import.effect(None, NOW + IMPORT_VALIDITY, Timestamp::ZERO), Effect::Outdated);
        assert_eq!(import.effect(None, NOW, NOW), Effect::Outdated);
    }

    #[test]
    fn an_item_that_has_expired_is_not_stored() {
        assert_eq!(import(Expiry::At(NOW)).effect(None, NOW, Timestamp::ZERO), Effect::Nothing);
    }

    #[test]
    fn a_known_expiry_replaces_an_assumed_one_and_nothing_else() {
        let held = Entry { value: "new".into(), ..stored(Expiry::Assumed(NOW + MINUTE)) };
        let effect = |expiry| import(expiry).effect(Some(&held), NOW, Timestamp::ZERO);
        assert_eq!(effect(Expiry::Assumed(NOW + MINUTE * 2)), Effect::Nothing);
        let corrected = Entry { expires: None, ..held.clone() };
        assert_eq!(effect(Expiry::Never), Effect::CorrectExpiry(corrected));
        assert_eq!(effect(Expiry::At(NOW)), Effect::Store(Entry::default()));
    }
}
