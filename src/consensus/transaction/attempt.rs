//! What one read phase found. All else in an attempt rests on that.

use std::time::Duration;

use super::disruption::Disruption;
use super::io::Request;
use super::recalled::Recalled;
use crate::clock::Timestamp;
use crate::consensus::replica_state::ReplicaState;
use crate::consensus::snapshot::Snapshot;
use crate::consensus::view::{NodeId, NodeView, View};
use crate::protocol::Failure;

#[derive(Debug)]
pub struct Attempt {
    /// Kept up to date with the attempt's own writes.
    pub snapshot: Snapshot,
    /// Replicas that could not be reached.
    pub absent: Vec<NodeId>,
    /// Replicas that were too slow to wait for.
    pub skipped: usize,
    /// An absent replica can be asked again: it was left out for lagging, or its connection was
    /// replaced before it answered.
    pub can_reach_more: bool,
    /// The replicas that answered are enough for a client to be answered.
    pub has_quorum: bool,
    /// How long before the read phase the ledger was read.
    pub ledger_age: Duration,
    /// The nodes that have refused the item in this attempt.
    pub refusals: Refusals,
    /// The marks of its last batch of writes that nodes had no room for.
    pub refused_marks: Vec<(NodeId, Disruption)>,
}

impl Attempt {
    /// The same request for each replica that answered.
    pub fn to_each(&self, request: &Request) -> impl Iterator<Item = (NodeId, Request)> {
        self.snapshot.iter().map(|(_, state)| (state.replica.node, request.clone()))
    }

    /// What the replicas hold, if the arbiter has the winner.
    pub fn recall(&self, view: &View) -> Option<Recalled> {
        let (snapshot, arbiter) = (&self.snapshot, &self.snapshot[self.snapshot.arbiter()?]);
        let copy = arbiter.copy.clone().filter(|copy| copy.version == snapshot.newest())?;
        let holder = |(_, state): (_, &ReplicaState)| {
            let is_same = state.version() == copy.version && state.promised() == copy.promised;
            let item = state.found.as_ref().filter(|_| is_same)?;
            Some((view[state.replica.node].generation()?, item.cas))
        };
        Some(Recalled {
            arbiter: view[arbiter.replica.node].generation()?,
            holders: snapshot.iter().filter_map(holder).collect(),
            copy,
            is_own: false,
        })
    }
}

/// A node's error about the item.
#[derive(Clone, Debug)]
struct Refusal {
    /// Its name, since the next attempt may have another view.
    node: String,
    failure: Failure,
    at: Timestamp,
}

/// The latest last.
#[derive(Clone, Debug, Default)]
pub struct Refusals(Vec<Refusal>);

impl Refusals {
    pub fn push(&mut self, node: &NodeView, failure: Failure, at: Timestamp) {
        self.0.push(Refusal { node: node.name.clone(), failure, at });
    }

    pub fn take_over(&mut self, other: &mut Self) {
        self.0.append(&mut other.0);
    }

    /// When the node last refused, if that was for lack of room. It has then dropped the item, which
    /// is an eviction like any other.
    pub fn evicted_at(&self, node: &NodeView) -> Option<Timestamp> {
        let latest = self.0.iter().rfind(|refusal| refusal.node == node.name)?;
        matches!(latest.failure, Failure::OutOfMemory | Failure::TooLarge).then_some(latest.at)
    }

    pub fn count_by(&self, node: &NodeView) -> usize {
        self.0.iter().filter(|refusal| refusal.node == node.name).count()
    }

    /// The latest error, if at least so many nodes have refused.
    pub fn of_at_least(&self, count: usize) -> Option<Failure> {
        let is_first = |&(place, refusal): &(usize, &Refusal)| {
            self.0[..place].iter().all(|earlier| earlier.node != refusal.node)
        };
        let nodes = self.0.iter().enumerate().filter(is_first).count();
        self.0.last().filter(|_| nodes >= count).map(|refusal| refusal.failure)
    }
}
