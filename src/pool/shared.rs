//! What the supervisor and the workers of one pool share.
//!
//! The supervisor publishes views, which the workers follow. They send it a [`Signal`] when they
//! have work for it.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::sync::futures::Notified;

use super::flush::news::SharedFlushNews;
use super::live_view::LiveView;
use super::node::Node;
use super::refill::new_keys::NewKeys;
use crate::clock::{Clock, SidecarClock, Timestamp};
use crate::consensus::flushes::Flushes;
use crate::consensus::view::{Route, View};
use crate::node::{Dialer, Link, NodeError, Owner, Timing, pump};
use crate::sync::lock;

/// Work for one of the supervisor's jobs. Several of one kind count as one until it takes them up.
#[derive(Clone, Copy, Debug)]
pub enum Signal {
    /// A node has failed, or there are new members or settings.
    NodesChanged,
    /// A node has given an error of unknown cause.
    NodeErred,
    /// The ledger has something to record.
    LedgerChanged,
    /// A request waits for a new reading of the ledger.
    LedgerWanted,
    /// Every node is to be checked, and its marks read, now.
    CheckWanted,
}

const SIGNALS: usize = Signal::CheckWanted as usize + 1;

pub struct Shared {
    clock: SidecarClock,
    dialer: Arc<dyn Dialer>,
    flush_news: SharedFlushNews,
    new_keys: NewKeys,
    /// Writes that were answered, and that some replica has yet to confirm or be given a debt for.
    trailing_writes: AtomicUsize,
    view: Mutex<Arc<LiveView>>,
    /// Grows with each view, so that a worker checks for a new one without the lock.
    serial: AtomicU64,
    view_changed: Notify,
    marks_read_at: AtomicU64,
    signals: [Notify; SIGNALS],
}

impl Shared {
    /// `view` has no nodes yet.
    pub fn new(view: View, dialer: Arc<dyn Dialer>, clock: Clock) -> Self {
        Self {
            clock: SidecarClock::new(clock),
            dialer,
            flush_news: SharedFlushNews::default(),
            new_keys: NewKeys::default(),
            trailing_writes: AtomicUsize::new(0),
            view: Mutex::new(Arc::new(LiveView::new(view, Vec::new()))),
            serial: AtomicU64::new(1),
            view_changed: Notify::new(),
            marks_read_at: AtomicU64::new(0),
            signals: Default::default(),
        }
    }

    #[inline]
    pub fn clock(&self) -> &SidecarClock {
        &self.clock
    }

    pub fn dialer(&self) -> &Arc<dyn Dialer> {
        &self.dialer
    }

    #[inline]
    pub fn flush_news(&self) -> &SharedFlushNews {
        &self.flush_news
    }

    #[inline]
    pub fn new_keys(&self) -> &NewKeys {
        &self.new_keys
    }

    pub fn signal(&self, signal: Signal) {
        self.signals[signal as usize].notify_one();
    }

    /// For the one job that takes this signal.
    pub fn signalled(&self, signal: Signal) -> Notified<'_> {
        self.signals[signal as usize].notified()
    }

    pub fn begin_trailing_write(&self) {
        self.trailing_writes.fetch_add(1, Ordering::Relaxed);
    }

    pub fn end_trailing_write(&self) {
        self.trailing_writes.fetch_sub(1, Ordering::Relaxed);
    }

    pub fn has_trailing_writes(&self) -> bool {
        self.trailing_writes.load(Ordering::Relaxed) > 0
    }

    /// Completes once a view has been published after this call.
    pub fn next_view(&self) -> Notified<'_> {
        self.view_changed.notified()
    }

    pub fn view(&self) -> Arc<LiveView> {
        lock(&self.view).clone()
    }

    #[inline]
    pub fn serial(&self) -> u64 {
        self.serial.load(Ordering::Acquire)
    }

    pub fn publish(&self, view: LiveView) {
        *lock(&self.view) = Arc::new(view);
        self.serial.fetch_add(1, Ordering::Release);
        self.view_changed.notify_waiters();
    }

    /// Makes these count on every thread at once.
    pub fn learn_flushes(&self, heard: Flushes) {
        let horizon = self.clock.horizon(self.clock.now());
        let merge = |known: Flushes| known.within(horizon).merge(heard.within(horizon));
        self.flush_news.change(|news| news.flushes = merge(news.flushes));
    }

    /// The current view takes in all that the marks said at this time.
    pub fn marks_read_at(&self) -> Timestamp {
        Timestamp(self.marks_read_at.load(Ordering::Acquire))
    }

    pub fn set_marks_read_at(&self, time: Timestamp) {
        self.marks_read_at.store(time.0, Ordering::Release);
    }

    pub fn report_failure(&self, node: &Node, generation: u64, reason: String) {
        node.report_failure(generation, reason);
        self.signal(Signal::NodesChanged);
    }

    /// Runs a link to a node until it ends, and tells the supervisor what goes wrong on it.
    /// A link that serves requests has a `batch`, which is raised before queued commands leave.
    pub async fn run_link(
        &self,
        link: &Link,
        node: &Node,
        route: &Route,
        batch: Option<&Cell<u64>>,
    ) {
        let reporter = Reporter { shared: self, node, generation: route.generation, batch };
        pump(link, &*self.dialer, &route.endpoint, &reporter).await;
    }
}

struct Reporter<'a> {
    shared: &'a Shared,
    node: &'a Node,
    generation: u64,
    batch: Option<&'a Cell<u64>>,
}

impl Owner for Reporter<'_> {
    fn timing(&self) -> Timing {
        self.shared.view().timing()
    }

    fn timeout(&self) -> Duration {
        self.shared.view().timeout_of(self.node)
    }

    fn note_delay(&self, delay: Duration) {
        self.node.note_delay(delay);
    }

    #[inline]
    fn note_round_trip(&self, took: Duration) {
        if self.batch.is_some() {
            self.node.note_round_trip(took);
        }
    }

    fn writing(&self) {
        if let Some(batch) = self.batch {
            batch.set(batch.get().wrapping_add(1));
        }
    }

    fn unknown_error(&self, refusal: &str) {
        self.node.report_error(refusal);
        self.shared.signal(Signal::NodeErred);
    }

    fn failed(&self, error: NodeError) {
        if let NodeError::Timeout(waited) = error {
            self.node.note_wait(waited);
        }
        self.shared.report_failure(self.node, self.generation, error.to_string());
    }
}
