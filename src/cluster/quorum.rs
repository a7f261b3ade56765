//! Which replicas a request has to reach, and which of them can show that a copy is stale.

use super::{NodeId, Placement, Replica, View};
use crate::protocol::Key;

impl View {
    /// How many replicas are sure to include one that took any write.
    #[inline]
    pub fn majority(&self) -> usize {
        self.quorum.max(self.layout().copies / 2 + 1)
    }

    /// Whether a write of `key` may be acknowledged that the replicas that were `reached` took.
    ///
    /// Under `require_majority`, a majority of a key's new replicas is not enough while it moves.
    /// Every sidecar also reaches a majority on the oldest ring, and that is where they all meet.
    #[inline]
    pub fn has_quorum(&self, key: &Key, reached: impl Fn(NodeId) -> bool) -> bool {
        let count = |ring: &Placement| ring.replicas(key).filter(|&node| reached(node)).count();
        if !self.settings.require_majority {
            return self.rings.iter().any(|ring| count(ring) > 0);
        }
        count(self.own_ring()) >= self.quorum
            && count(self.oldest_ring()) > self.oldest_ring().copies() / 2
    }

    /// Whether what the replicas that were `reached` hold of `key` is enough to answer from, if all
    /// of them have a copy or none has.
    ///
    /// Under `require_majority`, a node that restarted empty is no witness of what was written. So
    /// unless every replica is reached, a majority must have been filled.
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
        let is_filled = |&node: &NodeId| reached(node) && self[node].trust.whole_since.is_some();
        ring.replicas(key).filter(is_filled).count() > ring.copies() / 2
    }

    fn needs_witnesses(&self, key: &Key, reached: impl Fn(NodeId) -> bool) -> bool {
        let ring = self.oldest_ring();
        self.settings.require_majority
            && ring.replicas(key).filter(|&node| reached(node)).count() < ring.copies()
    }

    /// Whether every key has its quorum on the ring that it is to leave.
    pub fn reaches_oldest_ring(&self) -> bool {
        let ring = self.oldest_ring();
        let is_down = |node: &&Option<NodeId>| node.is_none_or(|node| self[node].route.is_none());
        !self.settings.require_majority
            || self.own_ring == 0
            || ring.nodes.iter().filter(is_down).count() * 2 < ring.copies()
    }

    /// Whether a flush whose mark is on the nodes that were `reached` holds for every key.
    pub fn has_quorum_for_all_keys(&self, reached: impl Fn(NodeId) -> bool) -> bool {
        let is_covered = |ring: &Placement| {
            let missed = ring.nodes.iter().filter(|node| !node.is_some_and(&reached)).count();
            missed * 2 < ring.copies()
        };
        self.ids().filter(|&node| reached(node)).count() >= self.quorum
            && (!self.settings.require_majority
                || is_covered(self.own_ring()) && is_covered(self.oldest_ring()))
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
