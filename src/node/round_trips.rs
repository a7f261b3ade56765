//! How long a node has lately taken to answer on one link.

use std::time::Duration;

const KEPT: usize = 5;
/// By one part in this many with each round trip, so that it doubles in some thousands.
const UNLOADED_RISES_BY: u32 = 4096;

/// The last few round trips. One stall, however long, changes neither the usual nor the shortest.
#[derive(Clone, Copy, Debug, Default)]
pub struct RoundTrips {
    /// The newest first.
    last: [Duration; KEPT],
    count: usize,
    /// Follows any shorter one at once, and longer ones slowly.
    unloaded: Duration,
}

impl RoundTrips {
    /// With fewer than this many, nothing is said of the node.
    pub const NEEDED: usize = 3;

    #[inline]
    pub(super) fn note(&mut self, round_trip: Duration) {
        self.last.copy_within(..KEPT - 1, 1);
        self.last[0] = round_trip;
        let risen = self.unloaded + self.unloaded / UNLOADED_RISES_BY;
        self.unloaded = if self.count == 0 { round_trip } else { round_trip.min(risen) };
        self.count = KEPT.min(self.count + 1);
    }

    pub fn latest(&self) -> Option<Duration> {
        self.last[..self.count].first().copied()
    }

    /// The median.
    pub fn usual(mut self) -> Option<Duration> {
        let known = &mut self.last[..self.count];
        known.sort_unstable();
        (known.len() >= Self::NEEDED).then(|| known[known.len() / 2])
    }

    /// How much of the usual one is spent waiting at the node, and not on the way.
    pub fn queueing(&self) -> Duration {
        self.usual().unwrap_or_default().saturating_sub(self.unloaded)
    }

    pub fn shortest(&self) -> Option<Duration> {
        self.last[..self.count].iter().copied().min().filter(|_| self.count >= Self::NEEDED)
    }

    pub fn longest(&self) -> Option<Duration> {
        self.last[..self.count].iter().copied().max().filter(|_| self.count >= Self::NEEDED)
    }
}

#[cfg(test)]
impl RoundTrips {
    pub fn of_micros(oldest_first: &[u64]) -> Self {
        let mut round_trips = Self::default();
        oldest_first.iter().for_each(|&micros| round_trips.note(Duration::from_micros(micros)));
        round_trips
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn distance_is_not_taken_for_queueing() {
        let queueing = |samples: &[u64]| RoundTrips::of_micros(samples).queueing().as_micros();
        assert_eq!(queueing(&[10_000; 9]), 0);
        assert!((890..=900).contains(&queueing(&[100, 1000, 1000, 1000])));
        assert_eq!(queueing(&[&[100][..], &[1000; 10_000]].concat()), 0);
    }

    #[test]
    fn a_stall_is_passed_over_and_a_lasting_change_is_not() {
        for (samples, usual, shortest) in [
            (&[900, 900][..], None, None),
            (&[900, 100, 200], Some(200), Some(100)),
            (&[100, 100, 100, 25_000, 25_000], Some(100), Some(100)),
            (&[100, 100, 100, 900, 900, 900], Some(900), Some(100)),
            (&[100, 900, 900, 900, 900, 900], Some(900), Some(900)),
        ] {
            let round_trips = RoundTrips::of_micros(samples);
            assert_eq!(round_trips.usual(), usual.map(Duration::from_micros), "{samples:?}");
            assert_eq!(round_trips.shortest(), shortest.map(Duration::from_micros), "{samples:?}");
        }
    }
}
