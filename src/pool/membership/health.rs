//! When to try a failed node again.

use std::time::Duration;

use tokio::time::Instant;

use crate::node::is_at_least;

/// The first memcached whose meta commands answer as they do today.
const OLDEST_SUPPORTED: [u32; 3] = [1, 6, 13];
const FIRST_RETRY: Duration = Duration::from_millis(25);
const SLOWEST_RETRY: Duration = Duration::from_secs(1);
/// A node that fails again this soon after returning is flapping.
const STEADY_AFTER: Duration = Duration::from_secs(30);
const FIRST_PENALTY: Duration = Duration::from_millis(250);
/// Each return of a node that then stalls costs writes a timeout. But while it is left out it falls
/// behind, and the cluster has no fault to spare.
const LONGEST_PENALTY: Duration = Duration::from_secs(2);

pub fn is_supported(version: &str) -> bool {
    is_at_least(version, OLDEST_SUPPORTED)
}

#[derive(Clone, Debug)]
pub struct Health {
    returned_at: Option<Instant>,
    retry_at: Instant,
    retry_after: Duration,
    penalty: Duration,
    barred_until: Instant,
    /// When it last answered, if only its penalty has kept it out since.
    left_out_at: Option<Instant>,
}

impl Health {
    pub fn new(now: Instant) -> Self {
        Self {
            returned_at: None,
            retry_at: now,
            retry_after: FIRST_RETRY,
            penalty: Duration::ZERO,
            barred_until: now,
            left_out_at: None,
        }
    }

    pub fn returned(&mut self, now: Instant) {
        (self.returned_at, self.left_out_at) = (Some(now), None);
    }

    /// The node was in use and failed.
    pub fn failed(&mut self, now: Instant) {
        let flapping = self.returned_at.is_some_and(|at| now - at < STEADY_AFTER);
        self.penalty = if flapping {
            (self.penalty * 2).clamp(FIRST_PENALTY, LONGEST_PENALTY)
        } else {
            Duration::ZERO
        };
        self.barred_until = now + self.penalty;
        self.retry_after = FIRST_RETRY;
        self.retry_at = now + FIRST_RETRY;
    }

    /// An attempt to take the node in failed.
    pub fn still_down(&mut self, now: Instant, interval: Duration) {
        self.retry_after = (self.retry_after * 2).min(SLOWEST_RETRY).min(interval);
        (self.retry_at, self.left_out_at) = (now + self.retry_after, None);
    }

    pub fn is_barred(&self, now: Instant) -> bool {
        now < self.barred_until
    }

    /// The node answered, and is serving its penalty. It is still tried, which reads its ledger.
    pub fn left_out(&mut self, now: Instant, interval: Duration) {
        self.still_down(now, interval);
        (self.retry_at, self.left_out_at) = (self.retry_at.min(self.barred_until), Some(now));
    }

    /// A flapping node serves its penalty only while the others can do without it.
    pub fn next_attempt(&self, is_needed: impl FnOnce() -> bool) -> Instant {
        self.left_out_at.filter(|_| is_needed()).unwrap_or(self.retry_at)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flapping_node_waits_longer_each_time_until_it_has_been_steady() {
        let mut now = Instant::now();
        let mut health = Health::new(now);
        let mut wait_after = |up_for: u64| {
            health.returned(now);
            now += Duration::from_secs(up_for);
            health.failed(now);
            let failed_at = now;
            loop {
                now = health.next_attempt(|| false);
                if !health.is_barred(now) {
                    return (now - failed_at).as_millis();
                }
                health.left_out(now, SLOWEST_RETRY);
                assert_eq!(
                    health.next_attempt(|| true),
                    now,
                    "it comes in at once if it is needed"
                );
            }
        };
        let waits = [60, 1, 1, 1, 1, 1, 60].map(&mut wait_after);
        assert_eq!(waits, [25, 250, 500, 1000, 2000, 2000, 25]);
    }

    #[test]
    fn old_releases_are_told_from_new_ones() {
        for (version, supported) in [
            ("1.4.25", false),
            ("1.5.22 Ubuntu", false),
            ("1.6.12", false),
            ("1.6.13", true),
            ("1.6.45-beta", true),
            ("1.10.0", true),
            ("UNKNOWN", true),
        ] {
            assert_eq!(is_supported(version), supported, "{version}");
        }
    }
}
