//! What the threads of one sidecar know of flushes.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::clock::Timestamp;
use crate::consensus::flushes::Flushes;
use crate::sync::lock;
use crate::timing::FLUSH_EXPECTED_FOR;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FlushNews {
    pub flushes: Flushes,
    /// A `flush_all` has arrived, and waits for earlier requests of its connection. Writes that
    /// arrive meanwhile wait for it in turn, until this time at most.
    pub expected_until: Timestamp,
}

impl FlushNews {
    #[inline]
    pub fn is_expected(&self, now: Timestamp) -> bool {
        now < self.expected_until && self.expected_until.since(now) <= FLUSH_EXPECTED_FOR * 2
    }
}

#[derive(Default)]
pub struct SharedFlushNews {
    news: Mutex<FlushNews>,
    /// Grows with each change, so that a worker checks for one without the lock.
    serial: AtomicU64,
}

impl SharedFlushNews {
    pub fn get(&self) -> FlushNews {
        *lock(&self.news)
    }

    #[inline]
    pub fn serial(&self) -> u64 {
        self.serial.load(Ordering::Acquire)
    }

    pub fn change(&self, change: impl FnOnce(&mut FlushNews)) {
        let mut news = lock(&self.news);
        let before = *news;
        change(&mut news);
        if *news != before {
            self.serial.fetch_add(1, Ordering::Release);
        }
    }
}
