//! What every thread of a sidecar shares about one node.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use super::missed_writes::backlog::Backlog;
use super::waits::LONG_WAIT;
use crate::consensus::debt::DebtId;
use crate::metrics::Histogram;
use crate::status::NodeCounts;
use crate::sync::lock;

/// How long a slow node stays excluded after an update last did without it.
const EXCLUDED_FOR: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub struct Node {
    pub name: String,
    backlog: Mutex<Backlog>,
    debt_recorded: Notify,
    /// The newest failure that was seen, with the generation of the route that it was seen on.
    failure: Mutex<Option<(u64, String)>>,
    /// The last error of unknown cause, until the supervisor has looked into it.
    error: Mutex<Option<String>>,
    excluded_at: Mutex<Option<Instant>>,
    /// How long it is taking to answer, by the last word of any link. `None` until there is one.
    delay: Mutex<Option<Duration>>,
    pub round_trips: Histogram,
    /// The last long wait for one of its answers, and when that ended.
    wait: Mutex<Option<(Duration, Instant)>>,
    failures: AtomicU64,
    repairs: AtomicU64,
    conflicts: AtomicU64,
    missed_writes: AtomicU64,
}

/// A node that leaves and comes back is another one, with counts and a backlog of its own.
impl PartialEq for Node {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl Node {
    pub fn new(name: String) -> Self {
        Self { name, ..Self::default() }
    }

    pub fn backlog(&self) -> MutexGuard<'_, Backlog> {
        lock(&self.backlog)
    }

    /// Other sidecars can now read this debt in the ledger.
    pub fn confirm_recorded(&self, debt: DebtId) {
        self.backlog().confirm_recorded(debt);
        self.debt_recorded.notify_waiters();
    }

    /// Returns once they can tell that the node has missed writes, or it no longer has.
    pub async fn debt_recorded(&self) {
        loop {
            let recorded = self.debt_recorded.notified();
            if !self.backlog().is_unrecorded() {
                return;
            }
            recorded.await;
        }
    }

    pub fn report_failure(&self, generation: u64, reason: String) {
        self.note_delay(Duration::MAX);
        let mut failure = lock(&self.failure);
        if failure.as_ref().is_none_or(|(reported, _)| *reported < generation) {
            *failure = Some((generation, reason));
        }
    }

    /// Why the route of this generation failed, if it has.
    pub fn failure(&self, generation: u64) -> Option<String> {
        lock(&self.failure).as_ref().filter(|(on, _)| *on == generation).map(|(_, why)| why.clone())
    }

    pub fn report_error(&self, refusal: &str) {
        lock(&self.error).get_or_insert_with(|| refusal.into());
    }

    pub fn take_error(&self) -> Option<String> {
        lock(&self.error).take()
    }

    /// It has kept an update waiting, so others are to do without it while it lags.
    pub fn exclude(&self) {
        *lock(&self.excluded_at) = Some(Instant::now());
    }

    /// Meanwhile it counts as the one fault, and is not reported up.
    pub fn is_excluded(&self) -> bool {
        lock(&self.excluded_at).is_some_and(|at| at.elapsed() < EXCLUDED_FOR)
    }

    pub fn note_delay(&self, delay: Duration) {
        *lock(&self.delay) = Some(delay);
    }

    pub fn delay(&self) -> Duration {
        lock(&self.delay).unwrap_or(Duration::MAX)
    }

    #[inline]
    pub fn note_round_trip(&self, took: Duration) {
        self.round_trips.note(took);
        if took >= LONG_WAIT {
            self.note_wait(took);
        }
    }

    /// A longer wait that has just ended is kept, since the same request may have met both.
    #[cold]
    pub fn note_wait(&self, took: Duration) {
        let mut last = lock(&self.wait);
        if last.is_none_or(|(longer, ended)| longer <= took || ended.elapsed() > longer) {
            *last = Some((took, Instant::now()));
        }
    }

    /// How much of its last long wait fell within this time before now.
    pub fn wait_within(&self, span: Duration) -> Duration {
        let overlap =
            |(took, ended): (Duration, Instant)| took.min(span.saturating_sub(ended.elapsed()));
        lock(&self.wait).map(overlap).unwrap_or_default()
    }

    pub fn count_failure(&self) {
        self.failures.fetch_add(1, Relaxed);
    }

    pub fn count_repair(&self) {
        self.repairs.fetch_add(1, Relaxed);
    }

    pub fn count_conflict(&self) {
        self.conflicts.fetch_add(1, Relaxed);
    }

    pub fn count_missed_write(&self) {
        self.missed_writes.fetch_add(1, Relaxed);
    }

    pub fn counts(&self) -> NodeCounts {
        NodeCounts {
            failures: self.failures.load(Relaxed),
            repairs: self.repairs.load(Relaxed),
            conflicts: self.conflicts.load(Relaxed),
            missed_writes: self.missed_writes.load(Relaxed),
        }
    }
}
