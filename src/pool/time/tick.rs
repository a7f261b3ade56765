//! A tick of a node's clock, and the mark that dates one.

use std::ops::RangeInclusive;
use std::time::Duration;

use tokio::time::Instant;

use super::clocks::NodeTime;
use crate::clock::Timestamp;
use crate::timing::CLOCK_SKEW;

/// memcached starts the timer for each tick when the last has come, so its ticks fall behind. A
/// quiet node loses a little under 1 ms each time.
const MOST_DRIFT_PER_TICK: Duration = Duration::from_micros(1500);

/// In ticks.
const RENEWED_AFTER: u32 = 3;

/// Where a time is known to lie.
pub type Bounds = RangeInclusive<Timestamp>;

/// A node's clock moved on to a new second between two readings.
#[derive(Clone, Copy, Debug)]
pub struct Tick {
    pub before: NodeTime,
    pub after: NodeTime,
}

/// What the cluster's time was when a node's clock moved on to this second.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TickMark {
    second: u64,
    earliest: Timestamp,
    latest: Timestamp,
}

impl Tick {
    /// Whether its moment is known as well as the node's distance allows. It is not if the node or
    /// the sidecar stalled just then.
    pub fn is_sharp(self) -> bool {
        let Self { before, after } = self;
        let round_trip = (before.answered - before.asked).min(after.answered - after.asked);
        after.answered - before.asked <= round_trip * 3 + CLOCK_SKEW
    }

    /// Dates it, given the time at a later instant.
    pub fn mark(self, time: Timestamp, at: Instant) -> TickMark {
        TickMark {
            second: self.after.time.as_secs(),
            earliest: time - (at - self.before.asked),
            latest: time - (at - self.after.answered),
        }
    }

    /// Whether a mark of this tick should replace that one, which gets less exact with age. One that
    /// was seen over a slow link would leave the next sidecar to start with only a rough time.
    pub fn improves_on(self, mark: TickMark) -> bool {
        let Some(ticks) = self.age_of(mark) else { return true };
        let held = mark.latest.since(mark.earliest) + MOST_DRIFT_PER_TICK * ticks;
        let own = self.after.answered - self.before.asked;
        ticks >= RENEWED_AFTER && own <= held.max(CLOCK_SKEW) || own + CLOCK_SKEW < held
    }

    /// How many ticks ago the mark was made, unless it is about another clock.
    fn age_of(self, mark: TickMark) -> Option<u32> {
        self.after.time.as_secs().checked_sub(mark.second)?.try_into().ok()
    }

    /// The time at a later instant, according to the mark.
    pub fn read(self, mark: TickMark, at: Instant) -> Option<Bounds> {
        let ticks = self.age_of(mark)?;
        let passed = Duration::from_secs(ticks.into());
        let earliest = mark.earliest + passed + (at - self.after.answered);
        let latest = mark.latest + passed + MOST_DRIFT_PER_TICK * ticks + (at - self.before.asked);
        Some(earliest..=latest).filter(|bounds| !bounds.is_empty())
    }
}

impl TickMark {
    pub fn encode(self) -> String {
        format!("{} {} {}", self.second, self.earliest.0, self.latest.0)
    }

    pub fn decode(mark: &[u8]) -> Option<Self> {
        let mut words = str::from_utf8(mark).ok()?.split(' ');
        let mut number = || words.next()?.parse().ok();
        Some(Self {
            second: number()?,
            earliest: Timestamp(number()?),
            latest: Timestamp(number()?),
        })
    }
}
