//! The commands of one reading of the directory, the heartbeats and the journals.
//!
//! Clients may be waiting, so a round skips one slow node if no other has failed. A write that a
//! majority has is then named on another node too.

use std::cell::Cell;
use std::collections::BTreeSet;

use bytes::Bytes;

use crate::cluster::{NodeId, Placement};
use crate::node::{Answer, Asked, Command, Patience, Want};
use crate::protocol::Key;
use crate::replication::Peers;

/// With three holders of a mark, two sidecars still share two of them after a fault.
const HOLDERS: usize = 3;

/// The first few of the `candidates` that are reachable. During a resize it takes those of each
/// ring, since some sidecars know only one.
pub fn holders<'a, I: Iterator<Item = NodeId>>(
    peers: &'a Peers,
    candidates: impl Fn(&'a Placement) -> I,
) -> BTreeSet<NodeId> {
    let first = |ring| candidates(ring).filter(|&node| peers.open(node).is_some()).take(HOLDERS);
    peers.view.rings.iter().flat_map(first).collect()
}

pub struct Round<'a> {
    pub peers: &'a Peers,
    /// The members that are down, or are not trusted.
    failed: Vec<NodeId>,
    skipped: Cell<Option<NodeId>>,
    has_lost_answers: Cell<bool>,
}

impl<'a> Round<'a> {
    pub fn new(peers: &'a Peers) -> Self {
        let members = peers.view.members();
        let failed =
            members.filter(|(id, node)| peers.open(*id).is_none() || !node.trust.is_trusted());
        Self {
            peers,
            failed: failed.map(|(id, _)| id).collect(),
            skipped: Cell::new(None),
            has_lost_answers: Cell::new(false),
        }
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.peers.all_open().map(|(node, _)| node)
    }

    /// Whether a connection has failed during the round, so that it may have missed something.
    pub fn has_lost_answers(&self) -> bool {
        self.has_lost_answers.get()
    }

    /// Whether it has had the answers of all nodes but one, at most.
    pub fn is_complete(&self) -> bool {
        self.failed.len() <= 1 && !self.has_lost_answers()
    }

    /// Gives [`Answer::Late`] only for the one node that it skips.
    pub async fn ask(&self, node: NodeId, command: Command<'_>) -> Answer {
        let answer = self.ask_or_skip(node, command).await;
        self.has_lost_answers.update(|has_lost| has_lost || answer == Answer::Lost);
        answer
    }

    async fn ask_or_skip(&self, node: NodeId, command: Command<'_>) -> Answer {
        let send = |patience| {
            let link = self.peers.open(node).map(|peer| &peer.link);
            Asked::by(
                link.map(|link| move |listener| link.send(command, Some(listener), 0, patience)),
            )
        };
        if self.skipped.get().is_none() && self.failed.iter().all(|&failed| failed == node) {
            match send(Patience::Hedge).await {
                Answer::Late => self.skipped.set(self.skipped.get().or(Some(node))),
                answer => return answer,
            }
        }
        if self.skipped.get() == Some(node) { Answer::Late } else { send(Patience::Wait).await }
    }

    /// `None` also if the node fails, or is skipped.
    pub async fn read(&self, node: NodeId, mark: &Key) -> Option<Bytes> {
        match self.ask(node, Command::Get(mark, Want::FlagsAndValue)).await {
            Answer::Done(found) => Some(found.value),
            _ => None,
        }
    }

    /// Does not wait for the answer.
    pub fn remove(&self, node: NodeId, mark: &Key) {
        if let Some(peer) = self.peers.open(node) {
            peer.link.send(Command::Delete(mark, None), None, 0, Patience::Wait);
        }
    }
}
