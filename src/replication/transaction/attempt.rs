//! What one read phase found. All else in an attempt rests on that.

use std::sync::Arc;
use std::time::Duration;

use super::io::ArbitersCopy;
use crate::cluster::{Node, NodeId, Replaces, View};
use crate::protocol::Failure;
use crate::replication::snapshot::Snapshot;
use crate::replication::version::{Ballot, Version};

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
    pub replaces: Replaces,
    /// The `deposed` marks of its last batch of writes that nodes had no room for.
    pub refused_marks: Vec<(NodeId, Ballot)>,
}

impl Attempt {
    /// How long nodes must keep what this attempt writes.
    pub fn retention(&self, view: &View) -> Option<Duration> {
        view.retention(&self.absent, self.replaces)
    }

    /// The arbiter's copy, if that is the winner.
    pub fn take_arbiters_copy(&mut self) -> Option<ArbitersCopy> {
        let (newest, at) = (self.snapshot.newest(), self.snapshot.now);
        let arbiter = self.snapshot.arbiter()?;
        let state = &mut self.snapshot[arbiter];
        let copy = state.copy.take_if(|copy| copy.version == newest)?;
        Some(ArbitersCopy { node: state.replica.node, cas: state.found.as_ref()?.cas, copy, at })
    }
}

/// A node's error about the item.
#[derive(Clone, Debug)]
pub struct Refusal {
    pub node: Arc<Node>,
    pub failure: Failure,
    pub held: Held,
}

/// What a node held when it refused a command. After some errors it keeps that.
#[derive(Clone, Copy, Debug)]
pub enum Held {
    /// It refused to be read.
    Unseen,
    Nothing,
    Item {
        cas: u64,
        version: Version,
    },
}

/// The latest last.
#[derive(Clone, Debug, Default)]
pub struct Refusals(Vec<Refusal>);

impl Refusals {
    pub fn push(&mut self, node: &Arc<Node>, failure: Failure, held: Held) {
        self.0.push(Refusal { node: node.clone(), failure, held });
    }

    pub fn take_over(&mut self, other: &mut Self) {
        self.0.append(&mut other.0);
    }

    /// The node's latest.
    pub fn by(&self, node: &Arc<Node>) -> Option<&Refusal> {
        self.0.iter().rfind(|refusal| refusal.node == *node)
    }

    /// Whether the node held nothing when it last refused. That is as if it had evicted the item.
    pub fn was_empty(&self, node: &Arc<Node>) -> bool {
        self.by(node).is_some_and(|refusal| matches!(refusal.held, Held::Nothing))
    }

    pub fn count_by(&self, node: &Arc<Node>) -> usize {
        self.0.iter().filter(|refusal| refusal.node == *node).count()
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
