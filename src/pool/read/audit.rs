//! Keeping an eye on the replicas that a read did not need.
//!
//! After a hit, a read also asks the other replicas for their fingerprints, unless this worker has
//! lately done so for that version. Nobody waits for these *audits*. They count as a use of the
//! item, so a full node keeps what is being read even if reads prefer other nodes. A replica that
//! differs is repaired in the background.

use std::cell::Cell;
use std::rc::Weak;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::mpsc::Receiver;
use tokio::time::sleep;

use super::outline::{Outline, by_size, outline};
use crate::clock::Timestamp;
use crate::consensus::view::Joining;
use crate::pool::context::Context;
use crate::pool::update::driver::reconcile;
use crate::protocol::Key;

/// A key that keeps being read is audited once in 2 to the power of this many nanoseconds, which
/// is about 4 seconds.
const PERIOD_BITS: u32 = 32;
const SLOTS: usize = 1 << 18;
/// Past this, keys that differ are left for their next audit.
pub const MOST_SUSPECTS: usize = 4096;
/// Most differences are writes that are under way, and are over by then.
const REPAIR_AFTER: Duration = Duration::from_millis(10);
const REPAIRS_AT_ONCE: usize = 64;

/// The versions that were audited lately. A collision costs an audit, or rarely puts one off.
pub struct Audited(Box<[Cell<u16>]>);

impl Audited {
    pub fn new() -> Self {
        Self(vec![Cell::new(0); SLOTS].into())
    }

    /// Whether an audit is due, which then counts as made.
    #[inline]
    pub fn take_turn(&self, key: &Key, fingerprint: u32, now: Timestamp) -> bool {
        // Each key's periods begin at a moment of its own.
        let period = now.0.wrapping_add(key.digest()) >> PERIOD_BITS;
        let tag = (period ^ u64::from(fingerprint)) as u16;
        self.0[key.digest() as usize % SLOTS].replace(tag) != tag
    }
}

/// Repairs the keys that are given to [`Context::repair_soon`], for as long as the context lasts.
pub async fn repair_suspects(context: Weak<Context>, mut suspects: Receiver<Key>) {
    while let Some(first) = suspects.recv().await {
        let mut keys = vec![first];
        sleep(REPAIR_AFTER).await;
        keys.extend(std::iter::from_fn(|| suspects.try_recv().ok()).take(MOST_SUSPECTS));
        keys.sort_unstable_by_key(Key::digest);
        keys.dedup();
        let Some(context) = context.upgrade() else { return };
        for keys in keys.chunks(REPAIRS_AT_ONCE) {
            let mut differing = outline(&context, keys).await;
            differing.retain(|(_, outline)| matches!(outline, Outline::Unsettled { .. }));
            for run in by_size(&differing) {
                join_all(run.iter().map(|(key, _)| reconcile(&context, key, Joining::Spare))).await;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_audited_again_when_it_changes_or_some_seconds_have_passed() {
        let (audited, key) = (Audited::new(), Key::new(b"key").unwrap());
        let at = |millis| Timestamp::from_secs(1_800_000_000) + Duration::from_millis(millis);
        let turns = (0..43_000).filter(|&millis| audited.take_turn(&key, 7, at(millis))).count();
        assert_eq!(turns, 11);
        assert!(audited.take_turn(&key, 8, at(43_000)));
    }
}
