//! Which replicas a request has to reach, and which of them can show that a copy is stale.

use std::time::Duration;

use super::{NodeId, Placement, Replica, View};
use crate::protocol::Key;
use crate::timing::LEDGER_SPREAD;

impl Placement {
    /// How many of the key's replicas have not been forgotten.
    fn remaining(&self, key: &Key) -> usize {
        self.ring.replicas(key).iter().filter(|place| !self.forgotten.contains(place)).count()
    }

    fn count(&self, key: &Key, is_counted: impl Fn(NodeId) -> bool) -> usize {
        self.replicas(key).filter(|&node| is_counted(node)).count()
    }

    /// Whether the nodes that were `reached` are a majority of the key's remaining replicas.
    fn has_majority(&self, key: &Key, reached: impl Fn(NodeId) -> bool) -> bool {
        is_majority(self.count(key, reached), self.remaining(key))
    }

    /// The same for every key.
    pub fn has_majority_for_all_keys(&self, reached: impl Fn(NodeId) -> bool) -> bool {
        self.ring.replica_sets().all(|places| {
            let remaining = || places.iter().filter(|place| !self.forgotten.contains(place));
            let nodes = remaining().filter_map(|&place| self.node_at(place));
            is_majority(nodes.filter(|&node| reached(node)).count(), remaining().count())
        })
    }
}

/// With none left to ask, nobody can disagree.
fn is_majority(part: usize, whole: usize) -> bool {
    part * 2 > whole || whole == 0
}

impl View {
    /// How many replicas are sure to include one that took any write.
    #[inline]
    pub fn majority(&self) -> usize {
        self.quorum.max(self.layout().copies / 2 + 1)
    }

    /// Whether a write of `key` may be acknowledged that the replicas that were `reached` took.
    ///
    /// Under `require_majority`, a key that moves needs two majorities, as in Raft's joint
    /// consensus. That on the oldest ring is where all sidecars meet, and that on the serving ring
    /// is what remains when the oldest is retired.
    #[inline]
    pub fn has_quorum(&self, key: &Key, reached: impl Fn(NodeId) -> bool) -> bool {
        if !self.settings.require_majority {
            return self.rings.iter().any(|ring| ring.count(key, &reached) > 0);
        }
        self.serving_ring().count(key, &reached) >= self.quorum
            && (self.serving_ring == 0 || self.oldest_ring().has_majority(key, &reached))
    }

    /// Whether a request can do with only these of the key's replicas, whatever the settings.
    pub fn is_majority(&self, key: &Key, is_used: impl Fn(NodeId) -> bool) -> bool {
        self.replicas(key).iter().filter(|replica| is_used(replica.node)).count() >= self.majority()
            && self.has_quorum(key, is_used)
    }

    /// Whether the ledger was read too long ago for a quorum to count. A sidecar that was paused
    /// may have missed a whole resize, and would use replicas that no other does.
    #[inline]
    pub fn is_outdated(&self, ledger_age: Duration) -> bool {
        self.settings.require_majority && ledger_age > LEDGER_SPREAD
    }

    /// Whether a flush whose mark is on the nodes that were `reached` holds for every key.
    pub fn has_quorum_for_all_keys(&self, reached: impl Fn(NodeId) -> bool) -> bool {
        let is_covered = |ring: &Placement| ring.has_majority_for_all_keys(&reached);
        self.ids().filter(|&node| reached(node)).count() >= self.quorum
            && (!self.settings.require_majority
                || is_covered(self.serving_ring()) && is_covered(self.oldest_ring()))
    }

    /// Whether the nodes that are not down can serve some key.
    pub fn is_ready(&self) -> bool {
        let reachable = |ring: &Placement| {
            ring.nodes.iter().flatten().filter(|&&node| self[node].route.is_some()).count()
        };
        let oldest = self.oldest_ring();
        let remaining = oldest.copies().saturating_sub(oldest.forgotten.len());
        reachable(self.serving_ring()) >= self.quorum
            && (!self.settings.require_majority || is_majority(reachable(oldest), remaining))
    }

    /// Whether every key has its quorum on the ring that it is to leave.
    pub fn reaches_oldest_ring(&self) -> bool {
        !self.settings.require_majority
            || self.own_ring == 0
            || self.oldest_ring().has_majority_for_all_keys(|node| self[node].route.is_some())
    }

    /// Whether what the replicas that were `reached` hold of `key` is enough to answer from, if all
    /// of them have a copy or none has.
    ///
    /// Under `require_majority`, a node that restarted empty is no witness of what was written. So
    /// where witnesses are needed, a majority must have been filled.
    pub fn can_compare(&self, key: &Key, reached: impl Fn(NodeId) -> bool) -> bool {
        self.has_quorum(key, &reached)
            && (!self.needs_witnesses(key, &reached) || self.has_filled_majority(key, &reached))
    }

    /// The same, if only some may have a copy. A node that is behind is no witness of what was
    /// deleted, so one of that majority must also be able to show up the others' stale copies.
    /// One that `may_have_refused` the item cannot.
    pub fn can_answer(
        &self,
        key: &Key,
        reached: impl Fn(NodeId) -> bool,
        may_have_refused: impl Fn(NodeId) -> bool,
    ) -> bool {
        let replicas = || self.oldest_ring().replicas(key).filter(|&node| reached(node));
        let is_witness = |node: NodeId| {
            let (own, trusts) = (self[node].trust, replicas().map(|other| self[other].trust));
            let mut behind = trusts.filter(|other| other.behind_since.is_some());
            own.is_trusted()
                && !may_have_refused(node)
                && behind.all(|other| own.was_whole_for_debts_of(other))
        };
        self.has_quorum(key, &reached)
            && (!self.needs_witnesses(key, &reached)
                || self.has_filled_majority(key, &reached) && replicas().any(is_witness))
    }

    /// Whether a replica that holds what those that were `reached` hold has missed nothing.
    ///
    /// Without `require_majority`, one node can be the only holder of a write. So replicas that are
    /// behind prove nothing by agreeing with each other.
    pub fn can_vouch(&self, key: &Key, reached: impl Fn(NodeId) -> bool) -> bool {
        if self.settings.require_majority {
            return self.can_compare(key, reached);
        }
        let replicas = self.replicas(key);
        let nodes = || replicas.iter().map(|replica| replica.node);
        nodes().all(&reached) || nodes().any(|node| reached(node) && self[node].trust.is_trusted())
    }

    /// Whether a majority of the key's replicas have debts from before this one last had one paid.
    ///
    /// A debt is paid even if the node keeps refusing an item. Otherwise all nodes could stay
    /// behind for good. So if this replica lacks the key, that majority may hold its only copies.
    pub fn caught_up_ahead_of_majority(&self, key: &Key, replica: Replica) -> bool {
        let paid_at = self[replica.node].trust.last_paid_at;
        // A replica with another role can miss a delete without a debt, so it is not counted.
        let was_behind = |other: &&Replica| {
            other.role == replica.role
                && self[other.node].trust.behind_since.is_some_and(|since| since <= paid_at)
        };
        self.replicas(key).iter().filter(was_behind).count() * 2 > self.oldest_ring().copies()
    }

    fn has_filled_majority(&self, key: &Key, reached: impl Fn(NodeId) -> bool) -> bool {
        let ring = self.oldest_ring();
        ring.count(key, |node| reached(node) && self.is_filled(node)) * 2 > ring.copies()
    }

    /// None is needed if every remaining replica answers. Nor if a majority are seen to have no
    /// data, as in a new cluster: then nothing is promised of earlier writes.
    fn needs_witnesses(&self, key: &Key, reached: impl Fn(NodeId) -> bool) -> bool {
        let ring = self.oldest_ring();
        let unfilled = || ring.count(key, |node| reached(node) && !self.is_filled(node));
        let forgotten = || ring.copies() - ring.remaining(key);
        self.settings.require_majority
            && ring.count(key, &reached) < ring.remaining(key)
            && (unfilled() + forgotten()) * 2 <= ring.copies()
    }

    pub(super) fn is_filled(&self, node: NodeId) -> bool {
        self[node].trust.whole_since.is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::Timestamp;
    use crate::cluster::Role;
    use crate::recovery::fixtures::view;

    #[test]
    fn a_replica_is_ahead_of_a_majority_whose_debts_are_older_than_its_last_payment() {
        let key = Key::new(b"key").unwrap();
        let replica = Replica { node: NodeId(0), role: Role::Steady };
        let fell_behind = view("b").nodes[0].trust.behind_since.unwrap();
        let (before, after) = (Timestamp(fell_behind.0 - 1), Timestamp(fell_behind.0 + 1));
        for (states, paid_at, is_ahead) in [
            ("ubb", after, true),
            ("ubb", before, false),
            ("ubu", after, false),
            ("ubd", after, false),
        ] {
            let mut view = view(states);
            view.nodes[0].trust.last_paid_at = paid_at;
            assert_eq!(view.caught_up_ahead_of_majority(&key, replica), is_ahead, "{states}");
        }
    }
}
