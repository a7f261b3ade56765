//! The one source of chance in a run.

use std::time::Duration;

use rand::RngExt;

/// Unlike `StdRng`, its output is the same in every release of `rand`.
pub type Random = rand::rngs::Xoshiro256PlusPlus;

/// A time between two numbers of milliseconds, with short ones as likely as long ones by ratio.
pub fn span(random: &mut Random, from_ms: u64, to_ms: u64) -> Duration {
    let doublings = (to_ms / from_ms).ilog2();
    let low = from_ms << random.random_range(0..=doublings);
    Duration::from_millis(random.random_range(low..=to_ms.min(2 * low)))
}
