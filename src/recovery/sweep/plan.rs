//! What a sweep is needed for, and whether a node may be emptied.

use std::collections::BTreeSet;

use crate::clock::Timestamp;
use crate::cluster::{DebtId, NodeId, NodeView, RingId, View};
use crate::recovery::ledger::Ledger;
use crate::timing::{
    FLUSHED_COPY_KEPT, RING_CLEARED_AFTER, RING_UNUSED_AFTER, RING_UNUSED_AFTER_IF_UNKNOWN,
};

/// The reasons to sweep, one to a field.
#[derive(Debug, Default, PartialEq)]
pub struct Plan {
    /// Nodes that lack keys.
    pub fill: Vec<NodeId>,
    /// Debts that only a sweep can pay, and their nodes.
    pub debts: Vec<(DebtId, NodeId)>,
    /// Rings to move all keys off.
    pub retire: Vec<RingId>,
    /// Rings whose leftover copies are to be removed.
    pub clear: Vec<RingId>,
    /// Nodes whose flushed copies are to be removed.
    pub purge: Vec<NodeId>,
    /// The date of that flush, or zero.
    pub floor: Timestamp,
}

impl Plan {
    pub fn new(view: &View, ledger: &Ledger, abandoned: &BTreeSet<DebtId>, now: Timestamp) -> Self {
        let reachable = || view.members().filter(|(_, node)| node.route.is_some());
        let all_reachable = reachable().count() == view.members().count();
        let trusted = reachable().filter(|(_, node)| node.trust.is_trusted()).count();
        let can_judge = all_reachable || view.members().count() - trusted < view.layout().copies;

        let debts = ledger.debts().iter().filter(|(id, _)| can_judge && abandoned.contains(id));
        let debts = debts.filter_map(|(id, debt)| {
            Some((*id, reachable().find(|(_, node)| node.node.name == debt.node)?.0))
        });

        let (rings, own) = (ledger.rings_in_use(), view.layout().id());
        let others = || rings.iter().filter(|ring| ring.id != own);
        let last_heard = others()
            .map(|ring| ring.dates.seen)
            .chain(rings.iter().map(|ring| ring.dates.born))
            .max();
        let lacks_address = view.rings.iter().any(|placement| placement.nodes.contains(&None));
        let quiet_after =
            if lacks_address { RING_UNUSED_AFTER_IF_UNKNOWN } else { RING_UNUSED_AFTER };
        let movable = all_reachable
            && trusted > 0
            && view.layout().copies >= view.quorum
            && view.reaches_oldest_ring()
            && last_heard.is_some_and(|at| now.since(at) > quiet_after);
        // A node that joins is filled by the move, unless that is held up.
        let held_up = rings
            .last()
            .is_none_or(|newest| now.since(newest.dates.born) > RING_UNUSED_AFTER_IF_UNKNOWN);
        let fill = reachable().filter(|(id, node)| {
            node.trust.whole_since.is_none()
                && (movable || held_up || view.oldest_ring().nodes.contains(&Some(*id)))
        });
        let clear = ledger.rings().iter().filter(|(_, dates)| {
            dates.has_leftovers()
                && rings.len() == 1
                && now.since(dates.retired) > RING_CLEARED_AFTER
        });
        Self {
            fill: fill.map(|(id, _)| id).collect(),
            debts: debts.collect(),
            retire: others().filter(|_| movable).map(|ring| ring.id).collect(),
            clear: clear.filter(|_| trusted > 0).map(|(id, _)| *id).collect(),
            ..Self::default()
        }
    }

    /// If there is no other work, plans to purge the nodes that hold what a flush at `floor` has
    /// voided. Nodes that list no keys evict such copies before any other.
    pub fn or_purge(self, view: &View, floor: Timestamp, now: Timestamp) -> Self {
        let is_due = self.is_empty() && now.since(floor) > FLUSHED_COPY_KEPT && may_purge(view);
        let holders = view
            .members()
            .filter(|(_, node)| is_due && node.route.is_some() && node.data_since < floor);
        let purge: Vec<NodeId> = holders.map(|(id, _)| id).collect();
        if purge.is_empty() { self } else { Self { purge, floor, ..self } }
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Whether the keys of which this node is a replica have to be checked.
    pub fn checks_keys_of(&self, node: NodeId) -> bool {
        self.is_target(node)
    }

    /// Whether the sweep brings this node up to date. A target is named in the status, and gets a
    /// `filled` mark at the end.
    pub fn is_target(&self, node: NodeId) -> bool {
        !self.retire.is_empty()
            || self.fill.contains(&node)
            || self.is_behind(node)
            || self.purge.contains(&node)
    }

    pub fn is_behind(&self, node: NodeId) -> bool {
        self.debts.iter().any(|&(_, behind)| behind == node)
    }
}

/// Whether no other sweep can be needed soon, and every key can be judged.
pub fn may_purge(view: &View) -> bool {
    let is_settled = |node: &NodeView| match node.route {
        Some(_) => node.trust.is_trusted(),
        None => !view.settings.require_majority,
    };
    view.lists_keys && view.rings.len() == 1 && view.nodes.iter().all(is_settled)
}

/// What to do with a node that missed unknown writes and cannot list its keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Emptying {
    /// The others hold all that it rightly holds.
    Empty,
    /// Its copies are the last ones, stale or not.
    Keep,
    /// It cannot be told yet; the node stays behind.
    Wait,
}

pub fn may_empty(node: &NodeView, members: &[&NodeView], copies: usize) -> Emptying {
    let witnesses = members.iter().filter(|other| other.trust.outranks(node.trust)).count();
    let behind = members.iter().filter(|other| other.trust.behind_since.is_some()).count();
    if members.iter().any(|other| other.route.is_none()) {
        Emptying::Wait
    } else if witnesses == 0 {
        Emptying::Keep
    // If most nodes are behind, it was the sidecar that says so which was cut off.
    } else if members.len() - witnesses < copies && behind * 2 <= members.len() {
        Emptying::Empty
    } else {
        Emptying::Wait
    }
}

#[cfg(test)]
#[path = "plan_tests.rs"]
mod tests;
