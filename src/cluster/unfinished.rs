//! The writes that this sidecar is to finish: those in overdue sidecars' journals, and those of its
//! own that ended with no word from the nodes.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use tokio::sync::Notify;

use crate::clock::Timestamp;
use crate::protocol::Key;
use crate::sync::lock;

/// Any more stay in their journals until there is room.
const MOST_KEYS: usize = 50_000;

/// Names one run of one sidecar. It is drawn at random.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SidecarId(pub u64);

/// Of two for one key, the greater is the later.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct UnfinishedWrite {
    /// The time of its version's ballot, and its version's count of updates.
    pub version: (Timestamp, u64),
    /// When the page that names it was opened.
    pub journaled_at: Timestamp,
}

#[derive(Clone, Copy, Debug)]
struct Held {
    write: UnfinishedWrite,
    /// From then on there has been room for every write of its key.
    since: Timestamp,
}

#[derive(Debug, Default)]
pub struct UnfinishedWrites {
    by_key: Mutex<BTreeMap<Box<[u8]>, Held>>,
    /// Spares requests the lock.
    has_any: AtomicBool,
    /// When the last reading of the journals began, and the last that had room for every write.
    read_at: AtomicU64,
    wholly_read_at: AtomicU64,
    /// Tells the supervisor that there are some to finish.
    pub noted: Notify,
}

impl UnfinishedWrites {
    /// Until it is removed, every request for the key takes it into account. Returns whether there
    /// was room for it.
    pub fn note(&self, key: &Key, write: UnfinishedWrite, now: Timestamp) -> bool {
        let mut by_key = lock(&self.by_key);
        let has_room = by_key.len() < MOST_KEYS || by_key.contains_key(key.as_bytes());
        if has_room {
            let held = by_key.entry(key.as_bytes().into()).or_insert(Held { write, since: now });
            held.write = write.max(held.write);
            self.has_any.store(true, Ordering::Release);
            self.noted.notify_one();
        }
        has_room
    }

    #[inline]
    pub fn of(&self, key: &Key) -> Option<UnfinishedWrite> {
        self.held(key).map(|held| held.write)
    }

    #[inline]
    fn held(&self, key: &Key) -> Option<Held> {
        if self.is_empty() { None } else { lock(&self.by_key).get(key.as_bytes()).copied() }
    }

    pub fn all(&self) -> Vec<(Key, UnfinishedWrite)> {
        let by_key = lock(&self.by_key);
        by_key.iter().filter_map(|(key, held)| Some((Key::new(key)?, held.write))).collect()
    }

    /// A later write of the key that was noted meanwhile stays.
    pub fn remove(&self, key: &Key, finished: UnfinishedWrite) {
        let mut by_key = lock(&self.by_key);
        if by_key.get(key.as_bytes()).is_some_and(|held| held.write == finished) {
            by_key.remove(key.as_bytes());
            self.has_any.store(!by_key.is_empty(), Ordering::Release);
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        !self.has_any.load(Ordering::Acquire)
    }

    /// When the last reading of the journals began that has noted every write of this key.
    ///
    /// One that ran out of room still counts for the keys that were held already. Otherwise those
    /// could not be finished, and there would never be room for the rest.
    #[inline]
    pub fn read_at(&self, key: &Key) -> Timestamp {
        let [read_at, wholly_read_at] =
            [&self.read_at, &self.wholly_read_at].map(|at| Timestamp(at.load(Ordering::Acquire)));
        let was_held = || self.held(key).is_some_and(|held| held.since < read_at);
        if read_at != wholly_read_at && was_held() { read_at } else { wholly_read_at }
    }

    pub fn note_reading(&self, started: Timestamp, had_room: bool) {
        self.read_at.store(started.0, Ordering::Release);
        if had_room {
            self.wholly_read_at.store(started.0, Ordering::Release);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn write(count: u64) -> UnfinishedWrite {
        UnfinishedWrite { version: (Timestamp(1), count), journaled_at: Timestamp(2) }
    }

    #[test]
    fn a_key_is_kept_until_its_latest_write_is_finished() {
        let (writes, key) = (UnfinishedWrites::default(), Key::new(b"k").unwrap());
        assert!([1, 3, 2].iter().all(|&count| writes.note(&key, write(count), Timestamp(3))));
        writes.remove(&key, write(1));
        assert_eq!(writes.all(), [(key.clone(), write(3))]);
        writes.remove(&key, write(3));
        assert!(writes.is_empty());
    }

    #[test]
    fn no_more_keys_are_taken_than_the_limit_and_only_the_others_wait_for_room() {
        let writes = UnfinishedWrites::default();
        let key = |number: usize| Key::new(&number.to_be_bytes()).unwrap();
        let note = |number, count, now| writes.note(&key(number), write(count), Timestamp(now));
        writes.note_reading(Timestamp(10), true);
        assert!(note(0, 0, 11));
        assert_eq!((1..MOST_KEYS + 9).filter(|&number| note(number, 0, 21)).count(), MOST_KEYS - 1);
        assert!(note(0, 1, 21));
        assert_eq!(writes.of(&key(0)), Some(write(1)));
        writes.note_reading(Timestamp(20), false);
        assert_eq!([0, 1, MOST_KEYS].map(|number| writes.read_at(&key(number)).0), [20, 10, 10]);
    }
}
