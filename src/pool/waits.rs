//! What a slow request was waiting for, as far as can be told afterwards.

use std::cell::Cell;
use std::time::Duration;

use tokio::time::Instant;

use crate::protocol::Key;

/// A request that takes longer is logged.
pub const SLOW_REQUEST: Duration = Duration::from_millis(250);
/// A shorter wait explains no slow request, and is not noted.
pub const LONG_WAIT: Duration = Duration::from_millis(25);
const PLACES: usize = 64;

/// The phases in which one thread's last slow transactions spent most of their time. Keys that
/// share a place push each other out.
pub struct SlowPhases([Cell<Option<Noted>>; PLACES]);

#[derive(Clone, Copy)]
struct Noted {
    digest: u64,
    phase: &'static str,
    at: Instant,
}

impl Default for SlowPhases {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Cell::new(None)))
    }
}

impl SlowPhases {
    pub fn note(&self, key: &Key, phase: &'static str) {
        self.0[key.digest() as usize % PLACES].set(Some(Noted {
            digest: key.digest(),
            phase,
            at: Instant::now(),
        }));
    }

    /// For a request that has taken this long.
    pub fn take(&self, key: &Key, took: Duration) -> Option<&'static str> {
        let Noted { digest, phase, at } = self.0[key.digest() as usize % PLACES].take()?;
        (digest == key.digest() && at.elapsed() < took).then_some(phase)
    }
}

/// The longest round trip of one transaction.
#[derive(Default)]
pub struct LongestPhase {
    took: Duration,
    name: &'static str,
}

impl LongestPhase {
    #[inline]
    pub fn note(&mut self, name: &'static str, took: Duration) {
        if took > self.took {
            *self = Self { took, name };
        }
    }

    /// If no phase stands out, the time has gone into waiting for other writers and trying again.
    pub fn within(&self, elapsed: Duration) -> &'static str {
        if self.took * 4 >= elapsed { self.name } else { "retry" }
    }
}
