//! The `flush_all` commands that have been given, as far as they still matter.

use crate::clock::Timestamp;
use crate::timing::{CLOCK_SKEW, GIVE_UP_AFTER, LONGEST_FLUSH_LEAD};

/// Everything first written before the [`floor`](Self::floor) counts as gone, wherever a copy
/// of it turns up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Flushes {
    /// The date of the last flush before the latest, unless that has replaced it.
    done: Timestamp,
    /// When the latest command was given. As in memcached, it replaces a delayed one before it.
    issued: Timestamp,
    /// When that command takes effect.
    due: Timestamp,
}

impl Flushes {
    pub fn new(issued: Timestamp, due: Timestamp) -> Self {
        Self { done: Timestamp::ZERO, issued, due }
    }

    /// A flush counts from the moment at which its date can have come on some sidecar's clock, or
    /// at which another follows it.
    #[inline]
    pub fn floor(&self, now: Timestamp) -> Timestamp {
        if self.due <= now + CLOCK_SKEW { self.done.max(self.due) } else { self.done }
    }

    /// When the floor's date will have passed on every sidecar's clock, if that is still to come.
    /// No request is answered meanwhile, so to clients the flush happens at one instant.
    #[inline]
    pub fn under_way_until(&self, now: Timestamp) -> Option<Timestamp> {
        let end = self.floor(now) + CLOCK_SKEW;
        (now < end && end <= now + LONGEST_FLUSH_LEAD + CLOCK_SKEW).then_some(end)
    }

    /// Whether a request that `arrived` then has yet to start. It follows a flush that had been
    /// announced. Later ones hold it only while they are under way, and not for ever.
    #[inline]
    pub fn holds(&self, arrived: Timestamp, now: Timestamp) -> bool {
        let is_announced = self.issued <= arrived && self.is_certain_by(self.issued);
        is_announced && now < self.due
            || self.under_way_until(now).is_some() && now.since(arrived) < GIVE_UP_AFTER
    }

    /// The date of a flush that is announced, and has yet to begin on any sidecar.
    pub fn upcoming(&self, now: Timestamp) -> Option<Timestamp> {
        (self.is_certain_by(self.issued) && now + CLOCK_SKEW < self.due).then_some(self.due)
    }

    /// Whether the latest flush is so near that sidecars may act on it before they hear of another.
    #[inline]
    fn is_certain_by(&self, time: Timestamp) -> bool {
        self.due <= time + LONGEST_FLUSH_LEAD
    }

    pub fn merge(self, other: Self) -> Self {
        let (earlier, later) = if (self.issued, self.due) < (other.issued, other.due) {
            (self, other)
        } else {
            (other, self)
        };
        let is_replaced = !earlier.is_certain_by(later.issued);
        let is_same = (earlier.issued, earlier.due) == (later.issued, later.due);
        let kept = if is_replaced || is_same { Timestamp::ZERO } else { earlier.due };
        Self { done: later.done.max(earlier.done).max(kept), ..later }
    }

    /// Without the commands that a wrong clock dated. They would void every write until that date.
    pub fn within(self, horizon: Timestamp) -> Self {
        let done = if self.done > horizon { Timestamp::ZERO } else { self.done };
        if self.issued > horizon {
            Self { done, issued: done, due: done }
        } else {
            Self { done, ..self }
        }
    }

    pub fn encode(&self) -> String {
        format!("{} {} {}", self.done.0, self.issued.0, self.due.0)
    }

    /// Anything unreadable counts as no flush.
    pub fn decode(mark: &[u8]) -> Self {
        str::from_utf8(mark).ok().and_then(|text| Self::read(text.split(' '))).unwrap_or_default()
    }

    fn read<'a>(mut words: impl Iterator<Item = &'a str>) -> Option<Self> {
        let mut next = || words.next()?.parse().ok().map(Timestamp);
        Some(Self { done: next()?, issued: next()?, due: next()? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(millis: u64) -> Timestamp {
        Timestamp(millis * 1_000_000)
    }

    #[test]
    fn a_later_flush_replaces_a_delayed_one_only_until_that_is_nearly_due() {
        let delayed = Flushes::new(at(10_000), at(20_000));
        for (later, now, floor) in [
            (Flushes::default(), 19_900, 0),
            (Flushes::default(), 20_000, 20_000),
            (delayed, 19_900, 0),
            (Flushes::new(at(15_000), at(15_100)), 25_000, 15_100),
            (Flushes::new(at(15_000), at(40_000)), 25_000, 0),
            (Flushes::new(at(19_900), at(40_000)), 25_000, 20_000),
            (Flushes::new(at(21_000), at(40_000)), 40_000, 40_000),
        ] {
            let merged = delayed.merge(later);
            assert_eq!(merged, later.merge(delayed));
            assert_eq!(merged, Flushes::decode(merged.encode().as_bytes()));
            assert_eq!(merged.floor(at(now)), at(floor), "{later:?} at {now}");
        }
    }

    #[test]
    fn requests_wait_around_the_date_and_from_the_announcement_if_they_came_after_it() {
        let (soon, delayed) = (Flushes::new(at(1000), at(1100)), Flushes::new(at(0), at(1100)));
        for (flushes, arrived, now, waits) in [
            (soon, 1010, 1010, true),
            (soon, 990, 1010, false),
            (soon, 990, 1080, true),
            (soon, 1010, 1120, true),
            (soon, 1010, 1125, false),
            (delayed, 1010, 1010, false),
            (delayed, 1080, 1080, true),
        ] {
            assert_eq!(flushes.holds(at(arrived), at(now)), waits, "{flushes:?} {arrived} {now}");
        }
    }

    #[test]
    fn flushes_that_overlap_without_end_do_not_hold_a_request_for_ever() {
        let overlapping = Flushes::new(at(9000), at(9100)).merge(Flushes::new(at(9040), at(9140)));
        assert!(overlapping.holds(at(8000), at(9050)));
        assert!(!overlapping.holds(at(1000), at(9050)));
    }

    #[test]
    fn a_flush_that_was_given_in_the_future_is_dropped_but_one_that_is_due_then_is_not() {
        let sound = Flushes::new(at(5000), at(5100));
        for (later, floor) in [
            (Flushes::new(at(90_000), at(95_000)), 5100),
            (Flushes::new(at(10_000), at(95_000)), 95_000),
        ] {
            let known = sound.merge(later).within(at(50_000));
            assert_eq!(known.floor(at(100_000)), at(floor), "{later:?}");
        }
    }
}
