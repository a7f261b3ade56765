//! When to try a failed node again.

use std::time::Duration;

use tokio::time::Instant;

/// The first memcached whose meta commands answer as they do today.
const OLDEST_SUPPORTED: [u32; 3] = [1, 6, 13];
const FIRST_RETRY: Duration = Duration::from_millis(25);
const SLOWEST_RETRY: Duration = Duration::from_secs(1);
/// A node that fails again this soon after returning is flapping.
const STEADY_AFTER: Duration = Duration::from_secs(30);
const FIRST_PENALTY: Duration = Duration::from_millis(250);
const LONGEST_PENALTY: Duration = Duration::from_secs(15);

/// Whether a `version` answer is recent enough. One that cannot be read gets its chance.
pub fn is_supported(version: &str) -> bool {
    let numbers = version.split(|c: char| !c.is_ascii_digit()).map_while(|n| n.parse().ok());
    let numbers: Vec<u32> = numbers.take(3).collect();
    numbers.len() < 3 || numbers[..] >= OLDEST_SUPPORTED[..]
}

#[derive(Clone, Debug)]
pub struct Health {
    returned_at: Option<Instant>,
    retry_at: Instant,
    retry_after: Duration,
    penalty: Duration,
    barred_until: Instant,
}

impl Health {
    pub fn new(now: Instant) -> Self {
        Self {
            returned_at: None,
            retry_at: now,
            retry_after: FIRST_RETRY,
            penalty: Duration::ZERO,
            barred_until: now,
        }
    }

    pub fn returned(&mut self, now: Instant) {
        self.returned_at = Some(now);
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
        self.retry_at = now + self.retry_after;
    }

    /// A flapping node serves its penalty only while the others can do without it.
    pub fn next_attempt(&self, needed: bool) -> Instant {
        if needed { self.retry_at } else { self.retry_at.max(self.barred_until) }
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
            assert_eq!(health.next_attempt(true) - now, FIRST_RETRY);
            let wait = health.next_attempt(false) - now;
            now += wait;
            wait.as_millis()
        };
        let waits = [60, 1, 1, 1, 1, 1, 1, 1, 1, 60].map(&mut wait_after);
        assert_eq!(waits, [25, 250, 500, 1000, 2000, 4000, 8000, 15_000, 15_000, 25]);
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
