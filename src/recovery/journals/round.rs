//! The commands of one reading of the directory, the heartbeats and the journals.

use std::collections::BTreeSet;

use bytes::Bytes;

use super::gaps::Gaps;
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
    pub gaps: Gaps,
}

impl<'a> Round<'a> {
    pub fn new(peers: &'a Peers) -> Self {
        let members = peers.view.members();
        let failed =
            members.filter(|(id, node)| peers.open(*id).is_none() || !node.trust.is_trusted());
        Self { peers, gaps: Gaps::new(failed.map(|(id, _)| id).collect()) }
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.peers.all_open().map(|(node, _)| node)
    }

    /// Gives [`Answer::Late`] only for the one node that it skips.
    pub async fn ask(&self, node: NodeId, command: Command<'_>) -> Answer {
        let send = |patience| {
            let link = self.peers.open(node).map(|peer| &peer.link);
            Asked::by(
                link.map(|link| move |listener| link.send(command, Some(listener), 0, patience)),
            )
        };
        if self.gaps.is_skipped(node) {
            return Answer::Late;
        }
        let patience = if self.gaps.may_skip(node) { Patience::Hedge } else { Patience::Wait };
        match send(patience).await {
            Answer::Late if !self.gaps.try_to_skip(node) => send(Patience::Wait).await,
            answer => answer,
        }
    }

    /// `None` also if the node does not show the mark, which is then a gap in the round.
    pub async fn read(&self, node: NodeId, mark: &Key) -> Option<Bytes> {
        match self.ask(node, Command::Get(mark, Want::FlagsAndValue)).await {
            Answer::Done(found) => return Some(found.value),
            Answer::No => {}
            _ => self.gaps.note_unanswered(node),
        }
        None
    }
}
