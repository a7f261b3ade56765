//! Where the supervisor and the workers leave things for each other.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::Notify;

use super::flush::news::SharedFlushNews;
use super::node::Node;
use super::refill::new_keys::NewKeys;
use crate::clock::{Clock, SidecarClock, Timestamp};
use crate::consensus::flushes::Flushes;
use crate::consensus::view::{Route, View};
use crate::node::{Dialer, Link, NodeError, Owner, Timing, pump};
use crate::sync::lock;

pub struct Board {
    pub clock: SidecarClock,
    pub dialer: Arc<dyn Dialer>,
    pub flush_news: SharedFlushNews,
    pub new_keys: NewKeys,
    /// Writes that were answered, and that some replica has yet to confirm or be given a debt for.
    pub trailing_writes: AtomicUsize,
    view: Mutex<Arc<View>>,
    /// Grows with each view, so that a worker checks for a new one without the lock.
    serial: AtomicU64,
    marks_read_at: AtomicU64,
    /// Wakes all that wait for a new view.
    pub view_changed: Notify,
    /// Wakes all that wait for a debt to be recorded.
    pub debt_recorded: Notify,
    /// Tells the supervisor of a failed node, or of new members or settings.
    pub check_nodes: Notify,
    /// Tells the supervisor that a node has given an error of unknown cause.
    pub examine_nodes: Notify,
    /// Tells the supervisor that the ledger has something to record.
    pub write_ledger: Notify,
    /// Tells the supervisor to check every node and read its marks now.
    pub read_marks: Notify,
    /// Tells the supervisor that a request waits for a ledger that has changed.
    pub read_ledger: Notify,
}

impl Board {
    pub fn new(view: View, dialer: Arc<dyn Dialer>, clock: Clock) -> Self {
        Self {
            clock: SidecarClock::new(clock),
            dialer,
            flush_news: SharedFlushNews::default(),
            new_keys: NewKeys::default(),
            trailing_writes: AtomicUsize::new(0),
            view: Mutex::new(Arc::new(view)),
            serial: AtomicU64::new(1),
            marks_read_at: AtomicU64::new(0),
            view_changed: Notify::new(),
            debt_recorded: Notify::new(),
            check_nodes: Notify::new(),
            examine_nodes: Notify::new(),
            write_ledger: Notify::new(),
            read_marks: Notify::new(),
            read_ledger: Notify::new(),
        }
    }

    pub fn view(&self) -> Arc<View> {
        lock(&self.view).clone()
    }

    #[inline]
    pub fn serial(&self) -> u64 {
        self.serial.load(Ordering::Acquire)
    }

    pub fn publish(&self, view: View) {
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
        self.check_nodes.notify_one();
    }

    /// Runs a link to a node until it ends, and tells the supervisor what goes wrong on it.
    /// `writing` is called before queued commands leave.
    pub async fn run_link(&self, link: &Link, node: &Node, route: &Route, writing: impl Fn()) {
        let reporter = Reporter { board: self, node, generation: route.generation, writing };
        pump(link, &*self.dialer, &route.endpoint, &reporter).await;
    }
}

struct Reporter<'a, F> {
    board: &'a Board,
    node: &'a Node,
    generation: u64,
    writing: F,
}

impl<F: Fn()> Owner for Reporter<'_, F> {
    fn timing(&self) -> Timing {
        self.board.view().timing()
    }

    fn timeout(&self) -> Duration {
        self.board.view().timeout_of(self.node)
    }

    fn note_delay(&self, delay: Duration) {
        self.node.note_delay(delay);
    }

    fn writing(&self) {
        (self.writing)();
    }

    fn unknown_error(&self, refusal: &str) {
        self.node.report_error(refusal);
        self.board.examine_nodes.notify_one();
    }

    fn failed(&self, error: NodeError) {
        self.board.report_failure(self.node, self.generation, error.to_string());
    }
}
