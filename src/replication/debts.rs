//! What a write has to wait for before it is acknowledged, if replicas missed it or it took long.
//!
//! Other requests take a copy that only replicas with debts hold for a deleted one. They leave a
//! new copy alone for [`write_answered_within`], in which its writer records debts for the replicas
//! that missed it. A writer that takes longer may find that its write has been removed.

use std::rc::Rc;
use std::sync::Arc;

use tokio::time::timeout;

use super::context::Context;
use super::peers::Peers;
use crate::clock::Timestamp;
use crate::cluster::{Node, NodeId, Role, View};
use crate::protocol::Key;
use crate::timing::{LEDGER_SPREAD, write_answered_within};

/// When a write was first sent, and under which view.
pub struct FirstSent {
    pub at: Timestamp,
    pub peers: Rc<Peers>,
}

impl Context {
    /// Notes that these nodes missed a write of `key`. Returns whether the other sidecars can
    /// already tell; if not, [`debts_recorded`](Self::debts_recorded) must come before the write is
    /// acknowledged.
    pub(super) fn note_missed(&self, view: &View, nodes: &[NodeId], key: &Key) -> bool {
        let mut recorded = true;
        for node in nodes.iter().map(|&node| &view[node].node) {
            node.count_missed_write();
            let mut backlog = node.backlog();
            backlog.note(key, view.backlog_limit());
            recorded &= !backlog.is_unrecorded();
        }
        if !recorded {
            self.board.write_ledger.notify_one();
        }
        recorded
    }

    /// Gives up after a while: the write is on the nodes, and the supervisor keeps trying.
    pub(super) async fn debts_recorded(&self, view: &View, nodes: &[NodeId]) {
        let recorded = async {
            loop {
                let changed = self.board.debt_recorded.notified();
                if !has_unrecorded_debt(view, nodes) {
                    return;
                }
                changed.await;
            }
        };
        let _ = timeout(view.settings.timeout * 2, recorded).await;
    }

    /// Whether a write that was sent at this time has to pass
    /// [`may_have_been_removed`](Self::may_have_been_removed). Only `require_majority` asks that.
    #[inline]
    pub(super) fn is_overdue(&self, view: &View, sent_at: Timestamp) -> bool {
        view.settings.require_majority
            && self.now().since(sent_at) >= write_answered_within(view.settings.timeout)
    }

    /// Whether, under `require_majority`, other requests may have removed a write from replicas
    /// that it needs for its majority, or may yet do so. It follows `debts_recorded`.
    pub(super) async fn may_have_been_removed(
        &self,
        sent: &FirstSent,
        view: &View,
        missed: &[NodeId],
        key: &Key,
    ) -> bool {
        let is_unrecorded = view.settings.require_majority && has_unrecorded_debt(view, missed);
        if !is_unrecorded && !self.is_overdue(view, sent.at) {
            return false;
        }
        let Some(latest) = self.fresh_view().await else { return true };
        let holds_it = |id: NodeId| {
            !missed.contains(&id) && has_kept(&view[id].node, key, &sent.peers.view, &latest)
        };
        !view.has_quorum(key, holds_it)
    }

    /// A view that takes in all that the ledger says now. `None` if no node tells in time.
    async fn fresh_view(&self) -> Option<Arc<View>> {
        let (board, asked_at) = (&self.board, self.now());
        board.read_marks.notify_one();
        let read = async {
            loop {
                let changed = board.marks_read.notified();
                if board.marks_read_at() >= asked_at {
                    return board.view();
                }
                changed.await;
            }
        };
        timeout(LEDGER_SPREAD, read).await.ok()
    }
}

fn has_unrecorded_debt(view: &View, nodes: &[NodeId]) -> bool {
    nodes.iter().any(|&node| view[node].node.backlog().is_unrecorded())
}

/// Whether nobody has had a reason to doubt this node's copy of `key` between the two views. A debt
/// would be one, even if it is paid by now, and so would a move of the key to or from the node.
fn has_kept(node: &Arc<Node>, key: &Key, earlier: &View, later: &View) -> bool {
    let repaid_at = |view: &View| {
        let replica = view.replicas(key).into_iter().find(|r| view[r.node].node == *node)?;
        let state = &view[replica.node];
        let is_sound = replica.role == Role::Steady && state.trust.behind_since.is_none();
        is_sound.then_some(state.repaid_at)
    };
    repaid_at(earlier).zip(repaid_at(later)).is_some_and(|(earlier, later)| later <= earlier)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::{Placement, Ring};
    use crate::recovery::fixtures::{layout, view};

    #[test]
    fn a_copy_is_in_doubt_if_its_node_had_a_debt_or_the_key_was_moving_at_any_time() {
        let (key, calm) = (Key::new(b"key").unwrap(), view("uuu"));
        let changed = |change: fn(&mut View)| {
            let mut view = calm.clone();
            change(&mut view);
            view
        };
        let behind = changed(|view| view.nodes[2].trust.behind_since = Some(Timestamp(5)));
        let repaid = changed(|view| view.nodes[2].repaid_at = Timestamp(6));
        let other_repaid = changed(|view| view.nodes[0].repaid_at = Timestamp(6));
        let leaving = changed(|view| {
            let nodes = vec![Some(NodeId(0)), Some(NodeId(1))];
            view.rings.push(Placement { ring: Arc::new(Ring::new(layout(2))), nodes });
        });
        for (earlier, later, is_kept) in [
            (&calm, &calm, true),
            (&repaid, &repaid, true),
            (&calm, &other_repaid, true),
            (&calm, &behind, false),
            (&behind, &calm, false),
            (&calm, &repaid, false),
            (&calm, &leaving, false),
            (&leaving, &calm, false),
            (&calm, &view("uu"), false),
        ] {
            assert_eq!(has_kept(&calm.nodes[2].node, &key, earlier, later), is_kept);
        }
    }
}
