//! Which replicas a request has to reach.

use super::view::{NodeId, Placement, View};
use crate::protocol::Key;

impl Placement {
    /// How many of the key's replicas have not been forgotten.
    pub fn remaining(&self, key: &Key) -> usize {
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

/// The fewest that are more than half of `whole`.
pub const fn majority_of(whole: usize) -> usize {
    whole / 2 + 1
}

/// With none left to ask, nobody can disagree.
fn is_majority(part: usize, whole: usize) -> bool {
    part >= majority_of(whole) || whole == 0
}

impl View {
    /// How many replicas are sure to include one that took any write.
    #[inline]
    pub fn majority(&self) -> usize {
        self.quorum.max(majority_of(self.layout().copies))
    }

    /// Whether a write of `key` may be acknowledged that the replicas that were `reached` took.
    ///
    /// Under `require_majority`, a key that moves needs two majorities, as in Raft's joint
    /// consensus. That on the oldest ring is where all sidecars meet, and that on the serving ring
    /// is what remains when the oldest is retired. Witnesses alone are never enough.
    #[inline]
    pub fn has_quorum(&self, key: &Key, reached: impl Fn(NodeId) -> bool) -> bool {
        let has_value_on = |ring: &Placement| {
            ring.replicas(key).any(|node| reached(node) && !self[node].is_witness)
        };
        if !self.settings.require_majority {
            return self.rings.iter().any(has_value_on);
        }
        self.serving_ring().count(key, &reached) >= self.quorum
            && has_value_on(self.serving_ring())
            && (self.serving_ring == 0 || self.oldest_ring().has_majority(key, &reached))
    }

    /// Whether a request can do with only these of the key's replicas, whatever the settings.
    pub fn is_majority(&self, key: &Key, is_used: impl Fn(NodeId) -> bool) -> bool {
        self.replicas(key).iter().filter(|replica| is_used(replica.node)).count() >= self.majority()
            && self.has_quorum(key, is_used)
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

    /// Whether a replica that holds what those that were `reached` hold has missed nothing.
    ///
    /// Without `require_majority`, one node can be the only holder of a write. So replicas that are
    /// behind prove nothing by agreeing with each other.
    pub fn can_vouch(&self, key: &Key, reached: impl Fn(NodeId) -> bool) -> bool {
        if self.settings.require_majority {
            return self.has_quorum(key, reached);
        }
        let replicas = self.replicas(key);
        let nodes = || replicas.iter().map(|replica| replica.node);
        nodes().all(&reached) || nodes().any(|node| reached(node) && self[node].trust.is_trusted())
    }
}
