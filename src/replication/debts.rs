//! What a write has to wait for before it is acknowledged, if replicas missed it or it took long.
//!
//! Other requests take a copy that only replicas with debts hold for a deleted one. They leave a
//! new copy alone for [`write_answered_within`], in which its writer records debts for the replicas
//! that missed it. A writer that takes longer may find that its write has been removed.

use std::rc::Rc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{sleep, timeout};

use super::context::Context;
use super::keys::Mark;
use super::peers::Peers;
use crate::clock::Timestamp;
use crate::cluster::{Node, NodeId, Replica, Role, View};
use crate::node::{Answer, Command, Want};
use crate::protocol::Key;
use crate::timing::{LEDGER_SPREAD, RING_UNUSED_AFTER, write_answered_within};

const LEDGER_RETRY: Duration = Duration::from_millis(5);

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
        if timeout(LEDGER_SPREAD, self.ledger_read_from_quorum(view, key)).await.is_err() {
            return true;
        }
        let latest = self.board.view();
        // A moving replica loses its copy only to a steady one that lacks it. If that one has since
        // stored the write too, and before the move can have begun, the write is safe there.
        let is_joining =
            |&node| view.replicas(key).contains(&Replica { node, role: Role::Joining });
        let may_move = missed.iter().all(is_joining)
            && self.now().since(sent.at) < RING_UNUSED_AFTER - LEDGER_SPREAD;
        let holds_it = |id: NodeId| {
            let (node, views) = (&view[id].node, [&*sent.peers.view, &*latest]);
            !missed.contains(&id)
                && has_had_no_debt(node, views)
                && (may_move || views.iter().all(|view| is_steady(node, key, view)))
        };
        !view.has_quorum(key, holds_it)
    }

    /// Waits until the view takes in every debt that a majority of the key's replicas know of now.
    /// Whoever removed a copy reached a majority too, and passes its debts on to those nodes.
    async fn ledger_read_from_quorum(&self, view: &View, key: &Key) {
        let read = async |Replica { node, .. }| {
            self.ledger_read_from(&view[node].node).await.map(|()| node)
        };
        let mut readings: FuturesUnordered<_> = view.replicas(key).into_iter().map(read).collect();
        let mut done = Vec::new();
        while !view.has_quorum(key, |node| done.contains(&node))
            && let Some(node) = readings.next().await
        {
            done.extend(node);
        }
    }

    /// Waits until the view takes in this node's ledger as it is now, which may be never. `None` if
    /// the node has left the cluster.
    async fn ledger_read_from(&self, node: &Node) -> Option<()> {
        let stored = loop {
            let peers = self.peers();
            if let Some(peer) = peers.open(peers.view.id_of(node)?) {
                match peer.link.ask(Command::Get(&Mark::Ledger.key(), Want::FlagsAndCas)).await {
                    Answer::Done(ledger) => break Some(ledger.cas),
                    Answer::No => break None,
                    _ => {}
                }
            }
            sleep(LEDGER_RETRY).await;
        };
        let is_read = |view: &View| Some(view[view.id_of(node)?].ledger_cas >= stored);
        while !is_read(&self.board.view())? {
            self.board.read_ledger.notify_one();
            sleep(LEDGER_RETRY).await;
        }
        Some(())
    }
}

fn has_unrecorded_debt(view: &View, nodes: &[NodeId]) -> bool {
    nodes.iter().any(|&node| view[node].node.backlog().is_unrecorded())
}

/// Whether the node had none between the two views, not even one that is paid by now.
fn has_had_no_debt(node: &Node, [earlier, later]: [&View; 2]) -> bool {
    let last_paid_at = |view: &View| {
        let trust = view[view.id_of(node)?].trust;
        trust.behind_since.is_none().then_some(trust.last_paid_at)
    };
    last_paid_at(earlier).zip(last_paid_at(later)).is_some_and(|(earlier, later)| later <= earlier)
}

fn is_steady(node: &Node, key: &Key, view: &View) -> bool {
    let steady = view.id_of(node).map(|node| Replica { node, role: Role::Steady });
    steady.is_some_and(|steady| view.replicas(key).contains(&steady))
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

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
        let paid = changed(|view| view.nodes[2].trust.last_paid_at = Timestamp(6));
        let other_paid = changed(|view| view.nodes[0].trust.last_paid_at = Timestamp(6));
        let leaving = changed(|view| {
            let nodes = vec![Some(NodeId(0)), Some(NodeId(1))];
            view.rings.push(Placement::new(Arc::new(Ring::new(layout(2))), nodes));
        });
        for (earlier, later, is_kept) in [
            (&calm, &calm, true),
            (&paid, &paid, true),
            (&calm, &other_paid, true),
            (&calm, &behind, false),
            (&behind, &calm, false),
            (&calm, &paid, false),
            (&calm, &leaving, false),
            (&leaving, &calm, false),
            (&calm, &view("uu"), false),
        ] {
            let (node, views) = (&calm.nodes[2].node, [earlier, later]);
            let is_steady = views.iter().all(|view| is_steady(node, &key, view));
            assert_eq!(has_had_no_debt(node, views) && is_steady, is_kept);
        }
    }
}
