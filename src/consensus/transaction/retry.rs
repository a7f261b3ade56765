//! How long a transaction waits before its next attempt, and when it stops trying.

use std::time::Duration;

use rand::RngExt;
use rand::rngs::SmallRng;

use crate::consensus::version::Version;
use crate::timing::{GIVE_UP_AFTER, READ_VALIDITY};

/// Lost races that are retried at once, before retries start to wait.
const QUICK_RETRIES: u32 = 4;
const LONGEST_BACKOFF_MS: u32 = 8;

/// Why an attempt is followed by another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retry {
    /// It needs a fresh read, and has lost to nobody.
    ReadAgain,
    /// Another writer came first, or is still writing.
    BackOff,
    /// The ledger is too old to say whether a replica is behind.
    AwaitLedger,
    /// A flush is taking effect, and will be over in this long.
    AwaitFlush(Duration),
}

/// All times are the transaction's elapsed time.
#[derive(Debug, Default)]
pub struct Retries {
    backoffs: u32,
    last_ended: Duration,
    spent: Duration,
    pub reservation: Wait,
    pub origin: Wait,
}

impl Retries {
    /// The wait before the next attempt, or `None` if there have been enough.
    pub fn next(
        &mut self,
        retry: Retry,
        elapsed: Duration,
        timeout: Duration,
        rng: &mut SmallRng,
    ) -> Option<Duration> {
        // A sidecar that was paused has not been trying all that time.
        self.spent += (elapsed - self.last_ended).min(READ_VALIDITY);
        self.last_ended = elapsed;
        if self.spent > GIVE_UP_AFTER + timeout * 2 {
            return None;
        }
        match retry {
            Retry::ReadAgain => return Some(Duration::ZERO),
            Retry::AwaitFlush(wait) => return Some(wait),
            Retry::BackOff | Retry::AwaitLedger => self.backoffs += 1,
        }
        Some(self.backoffs.checked_sub(QUICK_RETRIES + 1).map_or(Duration::ZERO, |excess| {
            let millis = rng.random_range(0..LONGEST_BACKOFF_MS.min(excess / 2 + 1));
            Duration::from_millis(millis.into()) + Duration::from_micros(1)
        }))
    }

    /// Whether it has lost a race, or waited for another writer.
    pub fn has_backed_off(&self) -> bool {
        self.backoffs > 0
    }
}

/// Which version is being waited for, and since when.
#[derive(Debug, Default)]
pub struct Wait {
    current: Option<(Version, Duration)>,
    versions: u32,
}

impl Wait {
    /// How long this version has been waited for. Its own date could be far ahead.
    pub fn so_far(&mut self, version: Version, elapsed: Duration) -> Duration {
        self.current.take_if(|(awaited, _)| *awaited != version);
        self.versions += u32::from(self.current.is_none());
        elapsed - self.current.get_or_insert((version, elapsed)).1
    }

    /// How many have been waited for, one after another.
    pub fn versions(&self) -> u32 {
        self.versions
    }
}
