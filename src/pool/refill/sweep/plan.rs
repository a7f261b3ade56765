//! What a sweep is needed for.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use super::checkpoint::Checkpoint;
use crate::clock::Timestamp;
use crate::consensus::debt::DebtId;
use crate::consensus::ledger::Ledger;
use crate::consensus::ring::{Ring, RingId};
use crate::consensus::view::{NodeId, NodeView, Refill, View};
use crate::timing::{
    FLUSHED_COPY_KEPT, RING_CLEARED_AFTER, RING_UNUSED_AFTER, RING_UNUSED_AFTER_IF_UNKNOWN,
};

/// A refill that was partial is made again this often, for the keys that have joined the index.
const TOP_UP_EVERY: Duration = Duration::from_secs(600);

/// The reasons to sweep, one to a field.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Plan {
    /// Nodes that lack keys.
    pub fill: Vec<NodeId>,
    /// Nodes that were called filled without some of them.
    pub top_up: Vec<NodeId>,
    /// Debts that only a sweep can pay, and their nodes.
    pub debts: Vec<(DebtId, NodeId)>,
    /// Rings to move all keys off.
    pub retire: Vec<RingId>,
    /// Since when no sidecar has used those, or zero.
    pub moved_at: Timestamp,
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

        // A plain cache has no other copy to judge a stale one by.
        let is_plain = view.settings.is_plain_cache();
        let debts = ledger.debts().iter();
        let debts = debts.filter(|(id, _)| can_judge && !is_plain && abandoned.contains(id));
        let debts = debts.filter_map(|(id, debt)| {
            Some((*id, reachable().find(|(_, node)| node.name == debt.node)?.0))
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
            && !(is_plain && view.reachable().any(|node| view[node].trust.is_behind))
            && view.serving_ring == view.own_ring
            && view.layout().copies >= view.quorum
            && view.reaches_oldest_ring()
            && last_heard.is_some_and(|at| now.since(at) > quiet_after);
        // A node that joins is filled by the move, unless that is held up.
        let held_up = rings
            .last()
            .is_none_or(|newest| now.since(newest.dates.born) > RING_UNUSED_AFTER_IF_UNKNOWN);
        // Without a majority, a node that is away may be the only one that has what the others
        // have missed. A node that was filled from those would then be believed.
        let has_sources = can_judge
            || view.settings.require_majority
            || reachable().all(|(_, node)| !node.trust.is_behind);
        let fill = reachable().filter(|(id, node)| {
            !node.trust.is_filled
                && has_sources
                && (movable || held_up || view.oldest_ring().nodes.contains(&Some(*id)))
        });
        let top_up = reachable().filter(|(_, node)| match node.refill {
            _ if !node.trust.is_filled => false,
            Refill::Complete => false,
            Refill::Partial { at, .. } => view.lists_keys || now.distance(at) >= TOP_UP_EVERY,
        });
        let clear = ledger.rings().iter().filter(|(_, dates)| {
            dates.has_leftovers()
                && rings.len() == 1
                && now.since(dates.retired) > RING_CLEARED_AFTER
        });
        let retire: Vec<RingId> = others().filter(|_| movable).map(|ring| ring.id).collect();
        Self {
            fill: fill.map(|(id, _)| id).collect(),
            top_up: top_up.map(|(id, _)| id).collect(),
            debts: debts.collect(),
            moved_at: last_heard.filter(|_| !retire.is_empty()).unwrap_or_default(),
            retire,
            clear: clear.filter(|_| trusted > 0).map(|(id, _)| *id).collect(),
            ..Self::default()
        }
    }

    /// If there is no other work, plans to purge the nodes that hold what a flush at `floor` has
    /// voided.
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

    /// Hashes of its reasons, which every sidecar gives the same.
    pub fn jobs(&self, view: &View) -> BTreeSet<u64> {
        let mut jobs = BTreeSet::new();
        self.clone().retain(view, |job| {
            jobs.insert(job);
            true
        });
        jobs
    }

    fn retain(&mut self, view: &View, mut keep: impl FnMut(u64) -> bool) {
        let rings = Vec::from_iter(view.rings.iter().map(|ring| ring.ring.layout().id().0));
        let mut keep = |job: fmt::Arguments| keep(hash_of(format_args!("{job} {rings:?}")));
        let (name, floor) = (|node: &NodeId| &view[*node].name, self.floor.0);
        self.fill.retain(|node| keep(format_args!("fill {}", name(node))));
        self.top_up.retain(|node| keep(format_args!("top up {}", name(node))));
        self.debts.retain(|(debt, _)| keep(format_args!("debt {}", debt.0)));
        self.retire.retain(|ring| keep(format_args!("retire {ring} {}", self.moved_at.0)));
        self.clear.retain(|ring| keep(format_args!("clear {ring}")));
        self.purge.retain(|node| keep(format_args!("purge {} {floor}", name(node))));
        if self.retire.is_empty() {
            self.moved_at = Timestamp::ZERO;
        }
        if self.purge.is_empty() {
            self.floor = Timestamp::ZERO;
        }
    }

    /// The part of the plan that an earlier sweep has begun, and how far it has come. The rest
    /// waits for the next sweep, or else new work could keep the old from ever being finished.
    pub fn unfinished(
        &self,
        view: &View,
        stored: &BTreeMap<NodeId, Checkpoint>,
    ) -> Option<(Self, Checkpoint)> {
        stored.values().find_map(|first| {
            let mut plan = self.clone();
            plan.retain(view, |job| first.jobs.contains(&job));
            let kept = plan.keepers(view).map(|node| stored.get(&node));
            let kept = kept.map(|kept| kept.filter(|kept| kept.began == first.began));
            let least = kept.collect::<Option<Vec<_>>>()?.into_iter().min_by_key(|c| c.position)?;
            (!plan.is_empty()).then(|| (plan, least.clone()))
        })
    }

    /// The nodes that keep the checkpoint: the targets, or all if there is none.
    pub fn keepers(&self, view: &View) -> impl Iterator<Item = NodeId> {
        let has_targets = view.reachable().any(|node| self.is_target(node));
        view.reachable().filter(move |&node| !has_targets || self.is_target(node))
    }

    /// Whether the sweep brings this node up to date. A target is named in the status, and gets a
    /// `filled` mark at the end.
    pub fn is_target(&self, node: NodeId) -> bool {
        !self.retire.is_empty()
            || self.fill.contains(&node)
            || self.top_up.contains(&node)
            || self.is_behind(node)
            || self.purge.contains(&node)
    }

    pub fn is_behind(&self, node: NodeId) -> bool {
        self.debts.iter().any(|&(_, behind)| behind == node)
    }
}

/// The rings that are out of use and that no keys have to be moved off: no node has been filled
/// yet, and every replica under this sidecar's ring is one under them too. So it is when `replicas`
/// has been lowered because the first copies did not fit.
pub fn needless_rings(view: &View, ledger: &Ledger, now: Timestamp) -> Vec<RingId> {
    let own = &view.own_ring().ring;
    let is_unfilled = |node: &NodeView| node.route.is_some() && !node.trust.is_filled;
    let is_needless = |ring: &&Ring| {
        let dates = ledger.rings().get(&ring.layout().id());
        **ring != **own
            && dates.is_some_and(|dates| now.since(dates.seen) > RING_UNUSED_AFTER)
            && !own.layout().nodes.keys().any(|name| own.gives_more_to(name, ring))
    };
    let born = ledger.rings_in_use().last().map_or(now, |newest| newest.dates.born);
    if !view.nodes.iter().all(is_unfilled) || now.since(born) <= RING_UNUSED_AFTER {
        return Vec::new();
    }
    let rings = view.rings.iter().map(|placement| &*placement.ring);
    rings.filter(is_needless).map(|ring| ring.layout().id()).collect()
}

/// Whether no other sweep can be needed soon, and every key can be judged.
pub fn may_purge(view: &View) -> bool {
    view.rings.len() == 1
        && view.reachable().all(|node| view[node].trust.is_trusted())
        && view.has_quorum_for_all_keys(|node| view[node].route.is_some())
}

pub fn hash_of(text: fmt::Arguments) -> u64 {
    xxh3_64(text.to_string().as_bytes())
}

#[cfg(test)]
#[path = "plan_tests.rs"]
mod tests;
