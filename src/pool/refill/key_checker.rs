//! Bringing a batch of keys into line on their replicas, at a bounded rate.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep_until};

use crate::config::Settings;
use crate::consensus::view::Joining;
use crate::pool::context::Context;
use crate::pool::read::outline::{Outline, by_size, outline};
use crate::pool::update::driver::reconcile;
use crate::protocol::Key;

/// Small enough that a client's request never queues long behind it on a node.
pub const BATCH: usize = 64;
/// Time that was not used is made up for, within this much.
const BURST: Duration = Duration::from_millis(2);

/// Which keys are read in full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Depth {
    /// Those whose replicas differ.
    Differing,
    Every,
}

#[derive(Debug, Default)]
pub struct Checked {
    pub repaired: u64,
    /// Keys that have to be tried again.
    pub inconclusive: Vec<Key>,
}

/// Replays and sweeps share one, and so one rate limit.
pub struct KeyChecker {
    context: Rc<Context>,
    /// When the rate limit next lets work through.
    free_at: Cell<Option<Instant>>,
}

impl KeyChecker {
    pub fn new(context: Rc<Context>) -> Self {
        Self { context, free_at: Cell::default() }
    }

    /// Counts work that has been done against the rate limit, and waits until that allows more.
    pub async fn throttle(&self, keys: usize, bytes: u64, settings: &Settings) {
        let now = Instant::now();
        let by_keys = keys as f64 / f64::from(settings.sweep_keys_per_second.max(1));
        let by_bytes = bytes as f64 / settings.sweep_bytes_per_second.max(1) as f64;
        let start =
            self.free_at.get().map_or(now, |at| at.max(now.checked_sub(BURST).unwrap_or(now)));
        let free_at = start + Duration::from_secs_f64(by_keys.max(by_bytes));
        self.free_at.set(Some(free_at));
        if free_at > now {
            sleep_until(free_at).await;
        }
    }

    /// Compares fingerprints first, so that only values that differ are moved.
    pub async fn check(&self, keys: &[Key], depth: Depth, joining: Joining) -> Checked {
        let settings = self.context.shared.view().settings.clone();
        let mut differing = outline(&self.context, keys).await;
        differing.retain(|(_, outline)| match outline {
            Outline::Missing => false,
            Outline::Same { .. } => depth == Depth::Every,
            Outline::Unsettled { .. } => true,
        });
        let (mut checked, mut uncounted_keys) = (Checked::default(), keys.len());
        for run in by_size(&differing) {
            let results =
                join_all(run.iter().map(|(key, _)| reconcile(&self.context, key, joining))).await;
            for ((key, _), result) in run.iter().zip(results) {
                checked.repaired += u64::from(result.changed);
                checked.inconclusive.extend((!result.conclusive).then(|| Key::clone(key)));
            }
            let bytes = run.iter().map(|(_, outline)| outline.size()).sum();
            self.throttle(std::mem::take(&mut uncounted_keys), bytes, &settings).await;
        }
        self.throttle(uncounted_keys, 0, &settings).await;
        checked
    }
}
