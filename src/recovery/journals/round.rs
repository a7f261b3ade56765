//! The commands of one reading of the directory, the heartbeats and the journals.
//!
//! Requests may be waiting for it, so it does without one slow node. A write that a majority has
//! shown is named on another node too, unless that one has failed.

use std::cell::Cell;

use bytes::Bytes;

use crate::cluster::NodeId;
use crate::node::{Answer, Asked, Command, Patience, Want};
use crate::protocol::Key;
use crate::replication::Peers;

pub struct Round<'a> {
    pub peers: &'a Peers,
    /// The members that are down, or are not trusted.
    failed: Vec<NodeId>,
    given_up: Cell<Option<NodeId>>,
}

impl<'a> Round<'a> {
    pub fn new(peers: &'a Peers) -> Self {
        let members = peers.view.members();
        let failed =
            members.filter(|(id, node)| peers.open(*id).is_none() || !node.trust.is_trusted());
        Self { peers, failed: failed.map(|(id, _)| id).collect(), given_up: Cell::new(None) }
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.peers.all_open().map(|(node, _)| node)
    }

    /// Gives [`Answer::Late`] only for the one node that it does without.
    pub async fn ask(&self, node: NodeId, command: Command<'_>) -> Answer {
        let send = |patience| {
            let link = self.peers.open(node).map(|peer| &peer.link);
            Asked::by(
                link.map(|link| move |listener| link.send(command, Some(listener), 0, patience)),
            )
        };
        if self.given_up.get().is_none() && self.failed.iter().all(|&failed| failed == node) {
            match send(Patience::Hedge).await {
                Answer::Late => self.given_up.set(self.given_up.get().or(Some(node))),
                answer => return answer,
            }
        }
        if self.given_up.get() == Some(node) { Answer::Late } else { send(Patience::Wait).await }
    }

    /// `None` also if the node fails, or is given up on.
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
