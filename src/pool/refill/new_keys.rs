//! The names that this sidecar has yet to add to the key index.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};
use std::time::Duration;

use tokio::sync::Notify;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::clock::Timestamp;
use crate::consensus::transaction::Access;
use crate::protocol::Key;
use crate::sync::lock;
use crate::timing::WRITE_NOTED_FOR;

/// Past this, names are dropped. Each is tried again when its key is next used.
const MAX_BYTES: usize = 8 << 20;
const RECENT_SLOTS: usize = 1 << 20;
/// A read creates no key, so it only makes up for a name that was never added or has been lost.
const READ_NOTED_FOR: Duration = Duration::from_secs(600);
/// By the time that new names have taken one part in this many of a node's memory, it may have
/// evicted the old. Keys that are being read are then noted again.
const TURNOVER: usize = 32;

#[derive(Default)]
pub struct NewKeys {
    /// Each after a byte with its length.
    names: Mutex<Vec<u8>>,
    /// Names have been taken, and are not on the nodes yet.
    is_storing: AtomicBool,
    /// Of all the names that were noted for writes.
    written_bytes: AtomicUsize,
    /// Hashes of the names that were noted lately. It takes no memory where nodes list their keys.
    recent: OnceLock<Box<[AtomicU32]>>,
    pub arrived: Notify,
}

impl NewKeys {
    /// `epoch` changes whenever the nodes may have lost the index, so that all is noted again.
    /// `memory` is that of one node.
    pub fn note(&self, key: &Key, access: Access, epoch: u64, memory: usize, now: Timestamp) {
        let recent = self.recent.get_or_init(|| (0..RECENT_SLOTS).map(|_| 0.into()).collect());
        let slot = &recent[key.digest() as usize % RECENT_SLOTS];
        let tag = |lasts: Duration, epoch: u64| {
            let period = now.0 / lasts.as_nanos() as u64;
            xxh3_64_with_seed(&(key.digest() ^ epoch).to_le_bytes(), period) as u32
        };
        let (held, written) = (slot.load(Relaxed), tag(WRITE_NOTED_FOR, epoch));
        let own = match access {
            Access::Write => written,
            Access::Read => {
                let turnovers = self.written_bytes.load(Relaxed) / (memory / TURNOVER).max(1);
                tag(READ_NOTED_FOR, epoch.wrapping_add(turnovers as u64))
            }
        };
        if held == own || held == written {
            return;
        }
        let mut names = lock(&self.names);
        if names.is_empty() {
            self.arrived.notify_one();
        }
        if names.len() < MAX_BYTES {
            names.push(key.as_bytes().len() as u8);
            names.extend_from_slice(key.as_bytes());
            slot.store(own, Relaxed);
            if access == Access::Write {
                self.written_bytes.fetch_add(1 + key.as_bytes().len(), Relaxed);
            }
        }
    }

    /// [`stored`](Self::stored) must follow.
    pub fn take(&self) -> Vec<u8> {
        let mut names = lock(&self.names);
        self.is_storing.store(true, Relaxed);
        std::mem::take(&mut names)
    }

    pub fn stored(&self) {
        self.is_storing.store(false, Relaxed);
    }

    pub fn are_all_stored(&self) -> bool {
        let names = lock(&self.names);
        names.is_empty() && !self.is_storing.load(Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use super::Access::{Read, Write};
    use super::*;

    #[test]
    fn a_name_is_noted_again_once_the_index_could_have_dropped_it() {
        let (keys, key) = (NewKeys::default(), Key::new(b"k").unwrap());
        let period = WRITE_NOTED_FOR.as_secs();
        for (access, epoch, seconds, is_noted) in [
            (Write, 0, 0, true),
            (Write, 0, period - 1, false),
            (Read, 0, period - 1, false),
            (Write, 0, period, true),
            (Write, 1, period, true),
            (Read, 1, 2 * period, true),
            (Read, 1, 9 * period, false),
            (Write, 1, 9 * period, true),
        ] {
            keys.note(
                &key,
                access,
                epoch,
                usize::MAX,
                Timestamp::from_secs(1_800_000_000 + seconds),
            );
            assert_eq!(keys.take() == b"\x01k", is_noted, "{access:?} after {seconds} s");
        }
    }

    #[test]
    fn a_key_that_is_read_is_noted_again_once_new_names_could_have_pushed_it_out() {
        let (keys, memory) = (NewKeys::default(), 100 * TURNOVER);
        let now = Timestamp::from_secs(1_800_000_000);
        let note = |name: &str, access| {
            keys.note(&Key::new(name.as_bytes()).unwrap(), access, 0, memory, now);
            !keys.take().is_empty()
        };
        let noted = (0..25).filter(|turn| note(&format!("{turn:09}"), Write) && note("k", Read));
        assert_eq!(Vec::from_iter(noted), [0, 9, 19]);
    }
}
