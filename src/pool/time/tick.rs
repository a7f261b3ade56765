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

const RENEWED_AFTER: Duration = Duration::from_secs(3);

/// Where a time is known to lie.
pub type Bounds = RangeInclusive<Timestamp>;

/// A node's clock moved on to a new second between two readings.
#[derive(Clone, Copy, Debug)]
pub struct Tick {
    pub before: NodeTime,
    pub after: NodeTime,
}

/// What the cluster's time was when a node's clock moved on to the second that is `shown`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TickMark {
    shown: Timestamp,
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
            shown: self.after.time,
            earliest: time - (at - self.before.asked),
            latest: time - (at - self.after.answered),
        }
    }

    /// Whether a mark of this tick should replace that one, which gets less exact with age. One that
    /// was seen over a slow link would leave the next sidecar to start with only a rough time.
    pub fn improves_on(self, mark: TickMark) -> bool {
        let age = self.after.time.since(mark.shown);
        let held = mark.latest.since(mark.earliest) + most_drift(age);
        let own = self.after.answered - self.before.asked;
        age >= RENEWED_AFTER && own <= held.max(CLOCK_SKEW) || own + CLOCK_SKEW < held
    }

    /// The time at a later instant, according to the mark. Another sidecar may have made that at a
    /// later tick. One of a tick that is yet to come is about another clock.
    pub fn read(self, mark: TickMark, at: Instant) -> Option<Bounds> {
        let (age, lead) = (self.after.time.since(mark.shown), mark.shown.since(self.after.time));
        let (shortest, longest) = (at - self.after.answered, at - self.before.asked);
        let earliest = mark.earliest + age + shortest - lead - most_drift(lead);
        let latest = mark.latest + age + longest + most_drift(age) - lead;
        Some(earliest..=latest).filter(|bounds| lead <= longest && !bounds.is_empty())
    }
}

fn most_drift(span: Duration) -> Duration {
    MOST_DRIFT_PER_TICK.saturating_mul(span.as_secs().try_into().unwrap_or(u32::MAX))
}

impl TickMark {
    pub fn encode(self) -> String {
        format!("{} {} {}", self.shown.as_secs(), self.earliest.0, self.latest.0)
    }

    pub fn decode(mark: &[u8]) -> Option<Self> {
        let mut words = str::from_utf8(mark).ok()?.split(' ');
        let mut number = || words.next()?.parse().ok();
        Some(Self {
            shown: Timestamp::from_secs(number()?),
            earliest: Timestamp(number()?),
            latest: Timestamp(number()?),
        })
    }
}
