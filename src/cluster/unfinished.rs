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

#[derive(Debug, Default)]
pub struct UnfinishedWrites {
    by_key: Mutex<BTreeMap<Box<[u8]>, UnfinishedWrite>>,
    /// Spares requests the lock.
    has_any: AtomicBool,
    read_at: AtomicU64,
    /// Tells the supervisor that there are some to finish.
    pub noted: Notify,
}

impl UnfinishedWrites {
    /// Until it is removed, every request for the key takes it into account. Returns whether there
    /// was room for it.
    pub fn note(&self, key: &Key, write: UnfinishedWrite) -> bool {
        let mut by_key = lock(&self.by_key);
        let has_room = by_key.len() < MOST_KEYS || by_key.contains_key(key.as_bytes());
        if has_room {
            let known = by_key.entry(key.as_bytes().into()).or_insert(write);
            *known = write.max(*known);
            self.has_any.store(true, Ordering::Release);
            self.noted.notify_one();
        }
        has_room
    }

    #[inline]
    pub fn of(&self, key: &Key) -> Option<UnfinishedWrite> {
        if self.is_empty() { None } else { lock(&self.by_key).get(key.as_bytes()).copied() }
    }

    pub fn all(&self) -> Vec<(Key, UnfinishedWrite)> {
        let by_key = lock(&self.by_key);
        by_key.iter().filter_map(|(key, write)| Some((Key::new(key)?, *write))).collect()
    }

    /// A later write of the key that was noted meanwhile stays.
    pub fn remove(&self, key: &Key, finished: UnfinishedWrite) {
        let mut by_key = lock(&self.by_key);
        if by_key.get(key.as_bytes()) == Some(&finished) {
            by_key.remove(key.as_bytes());
            self.has_any.store(!by_key.is_empty(), Ordering::Release);
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        !self.has_any.load(Ordering::Acquire)
    }

    /// When the last reading of the heartbeats and journals began.
    pub fn read_at(&self) -> Timestamp {
        Timestamp(self.read_at.load(Ordering::Acquire))
    }

    pub fn set_read_at(&self, time: Timestamp) {
        self.read_at.store(time.0, Ordering::Release);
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
        assert!([1, 3, 2].iter().all(|&count| writes.note(&key, write(count))));
        writes.remove(&key, write(1));
        assert_eq!(writes.all(), [(key.clone(), write(3))]);
        writes.remove(&key, write(3));
        assert!(writes.is_empty());
    }

    #[test]
    fn no_more_keys_are_taken_than_the_limit() {
        let writes = UnfinishedWrites::default();
        let keys = (0..MOST_KEYS + 9).map(|number| Key::new(&number.to_be_bytes()).unwrap());
        assert_eq!(keys.filter(|key| writes.note(key, write(0))).count(), MOST_KEYS);
        let known = Key::new(&0_usize.to_be_bytes()).unwrap();
        assert!(writes.note(&known, write(1)));
        assert_eq!(writes.of(&known), Some(write(1)));
    }
}
