//! What a write has to wait for before it is acknowledged, if replicas missed it or it took long.
//!
//! A replica that lacks a key, and has no debt, is taken to have evicted it. If another is away
//! too, the remaining copy is removed. So a new copy is left alone for [`write_answered_within`],
//! in which its writer records debts for the replicas that missed it. A writer that takes longer
//! has to see that its write is still there.

use std::rc::Rc;

use futures_util::future::join_all;
use tokio::time::timeout;

use crate::clock::Timestamp;
use crate::consensus::version::Version;
use crate::consensus::view::{NodeId, View};
use crate::pool::context::Context;
use crate::pool::live_view::LiveView;
use crate::pool::shared::Signal;
use crate::pool::update::driver;
use crate::protocol::Key;
use crate::timing::write_answered_within;

impl Context {
    /// Notes that these nodes missed a write of `key`. Returns whether the other sidecars can
    /// already tell; if not, [`debts_recorded`](Self::debts_recorded) must come before the write is
    /// acknowledged.
    pub fn note_missed(&self, view: &LiveView, nodes: &[NodeId], key: &Key) -> bool {
        let mut recorded = true;
        for node in nodes.iter().map(|&node| view.node(node)) {
            node.count_missed_write();
            let mut backlog = node.backlog();
            backlog.note(key, view.backlog_limit());
            recorded &= !backlog.is_unrecorded();
        }
        if !recorded {
            self.shared.signal(Signal::LedgerChanged);
        }
        recorded
    }

    /// Gives up after a while, and returns whether the write may be acknowledged all the same.
    /// The supervisor keeps trying.
    pub async fn debts_recorded(&self, view: &LiveView, nodes: &[NodeId]) -> bool {
        let recorded = join_all(nodes.iter().map(|&node| view.node(node).debt_recorded()));
        timeout(view.settings.timeout * 2, recorded).await.is_ok()
            || !view.settings.require_majority
    }

    /// Whether a write that was sent at this time has to pass [`has_lasted`](Self::has_lasted).
    #[inline]
    pub fn is_overdue(&self, view: &View, sent_at: Timestamp) -> bool {
        self.now().since(sent_at) >= write_answered_within(view.settings.timeout)
    }

    /// Repairs the key, and tells whether it has this version, a later one, or has been flushed.
    pub async fn has_lasted(self: &Rc<Self>, key: &Key, write: Version, missed: &[NodeId]) -> bool {
        let newest = self.shared_repairs.run(key, driver::secure(self, key)).await;
        newest.bears_out(write, missed.is_empty())
            || write.ballot.time < self.flushes_for(key).floor(self.now())
    }
}
