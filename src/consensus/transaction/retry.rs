//! How long a transaction waits before its next attempt, and when it stops trying.

use std::time::Duration;

use rand::RngExt;
use rand::rngs::SmallRng;

use crate::consensus::version::Version;
use crate::timing::{GIVE_UP_AFTER, READ_VALIDITY};

/// Retries that are made at once, before they start to wait for another writer.
const QUICK_RETRIES: u32 = 4;
const LONGEST_BACKOFF_MS: u32 = 8;
/// The loser of a race sits out a random number of attempts, so that rivals spread out and few of
/// their attempts are wasted. The most is this many for each race that it has lost.
const ATTEMPTS_SAT_OUT: u32 = 12;
/// Over long round trips, so many attempts would take most of the time that a request may take.
const LONGEST_SIT_OUT: Duration = Duration::from_millis(40);
/// One that has been trying for this long sits out no more, and so gets ahead of the others.
const SITS_OUT_FOR: Duration = Duration::from_millis(200);

/// Why an attempt is followed by another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retry {
    /// It needs a fresh read, and has lost to nobody.
    ReadAgain,
    /// Another writer has committed first.
    Outrun,
    /// Another writer is still at work.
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
    lost_races: u32,
    last_ended: Duration,
    last_wait: Duration,
    spent: Duration,
    pub reservation: Wait,
    pub origin: Wait,
    pub sets: Wait,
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
        let since_last = elapsed - std::mem::replace(&mut self.last_ended, elapsed);
        self.spent += since_last.min(READ_VALIDITY);
        if self.spent > GIVE_UP_AFTER + timeout * 2 {
            return None;
        }
        self.last_wait = match retry {
            Retry::ReadAgain => Duration::ZERO,
            Retry::AwaitFlush(wait) => wait,
            Retry::Outrun if elapsed < SITS_OUT_FOR => {
                self.sit_out(since_last.saturating_sub(self.last_wait), SITS_OUT_FOR - elapsed, rng)
            }
            Retry::Outrun | Retry::BackOff | Retry::AwaitLedger => self.back_off(rng),
        };
        Some(self.last_wait)
    }

    fn sit_out(&mut self, attempt: Duration, at_most: Duration, rng: &mut SmallRng) -> Duration {
        self.lost_races += 1;
        let longest = (attempt * ATTEMPTS_SAT_OUT * self.lost_races).min(LONGEST_SIT_OUT);
        // A timer counts whole milliseconds.
        Duration::from_millis(longest.min(at_most).mul_f32(rng.random()).as_millis() as u64)
    }

    fn back_off(&mut self, rng: &mut SmallRng) -> Duration {
        self.backoffs += 1;
        self.backoffs.checked_sub(QUICK_RETRIES + 1).map_or(Duration::ZERO, |excess| {
            let millis = rng.random_range(0..LONGEST_BACKOFF_MS.min(excess / 2 + 1));
            Duration::from_millis(millis.into()) + Duration::from_micros(1)
        })
    }

    /// Whether it has lost a race, or waited for another writer.
    pub fn has_backed_off(&self) -> bool {
        self.backoffs + self.lost_races > 0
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
