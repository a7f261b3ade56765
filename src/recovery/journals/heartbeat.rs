//! The mark in which a sidecar shows that it is alive, and how far its writes are finished.

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::time::sleep;

use super::round::{self, Round};
use crate::clock::Timestamp;
use crate::cluster::{NodeId, SidecarId};
use crate::node::{Command, Condition, Patience, Write};
use crate::protocol::Key;
use crate::replication::{Context, JOURNAL_TTL, Mark, Peers};
use crate::timing::{HEARTBEAT_INTERVAL, HEARTBEAT_OVERDUE};

/// The default means that no heartbeat was found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Heartbeat {
    pub written_at: Timestamp,
    /// The writes on every page that was opened before this time are finished.
    pub finished_until: Timestamp,
    /// The most pages that its journal has on any node.
    pub pages: usize,
}

impl Heartbeat {
    /// This sidecar's, as of now.
    pub fn own(context: &Context) -> Self {
        // The time is read first, so a page that is opened meanwhile is dated after it.
        let now = context.now();
        let mut heartbeat = Self { written_at: now, finished_until: now, pages: 0 };
        for node in &context.peers().view.nodes {
            let pages = node.node.open_pages();
            heartbeat.finished_until = heartbeat.finished_until.min(pages.oldest().unwrap_or(now));
            heartbeat.pages = heartbeat.pages.max(pages.count());
        }
        heartbeat
    }

    /// A time far in the future also counts as overdue.
    pub fn is_overdue(self, now: Timestamp) -> bool {
        now.distance(self.finished_until) > HEARTBEAT_OVERDUE
    }

    pub fn shows_life(self, now: Timestamp) -> bool {
        now.distance(self.written_at) <= HEARTBEAT_OVERDUE
    }

    fn encode(self) -> Bytes {
        format!("{} {} {}", self.written_at.0, self.finished_until.0, self.pages).into()
    }

    fn decode(mark: &[u8]) -> Option<Self> {
        let mut words = str::from_utf8(mark).ok()?.split(' ');
        let mut time = || Some(Timestamp(words.next()?.parse().ok()?));
        let (written_at, finished_until) = (time()?, time()?);
        Some(Self { written_at, finished_until, pages: words.next()?.parse().ok()? })
    }
}

/// Never returns.
pub async fn keep(context: &Context) {
    loop {
        sleep(HEARTBEAT_INTERVAL).await;
        send(context);
    }
}

pub fn send(context: &Context) {
    let (peers, body) = (context.peers(), Heartbeat::own(context).encode());
    let key = Mark::Heartbeat(context.board.id).key();
    for peer in holders(&peers, &key).filter_map(|node| peers.open(node)) {
        let write = Write::mark(Condition::Always, JOURNAL_TTL, &body);
        peer.link.send(Command::Set(&key, write), None, 0, Patience::Wait);
    }
}

/// The latest that a node has.
pub async fn read(round: &Round<'_>, sidecar: SidecarId) -> Heartbeat {
    let key = Mark::Heartbeat(sidecar).key();
    let marks = join_all(holders(round.peers, &key).map(|node| round.read(node, &key))).await;
    marks.iter().flatten().filter_map(|mark| Heartbeat::decode(mark)).max().unwrap_or_default()
}

/// Does not wait for the answers.
pub fn remove(peers: &Peers, sidecar: SidecarId) {
    let key = Mark::Heartbeat(sidecar).key();
    for peer in holders(peers, &key).filter_map(|node| peers.open(node)) {
        peer.link.send(Command::Delete(&key, None), None, 0, Patience::Wait);
    }
}

/// A heartbeat is on its key's replicas, which spreads a fleet's heartbeats over the nodes.
fn holders(peers: &Peers, key: &Key) -> impl Iterator<Item = NodeId> {
    round::holders(peers, |ring| ring.replicas(key)).into_iter()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_heartbeat_is_spelled_the_same_in_every_release_and_may_gain_words() {
        let heartbeat =
            Heartbeat { written_at: Timestamp(20), finished_until: Timestamp(10), pages: 3 };
        assert_eq!(heartbeat.encode(), "20 10 3");
        let marks = ["20 10 3", "20 10 3 more", "20 10", "x 10 3"];
        let decoded = marks.map(|mark| Heartbeat::decode(mark.as_bytes()));
        assert_eq!(decoded, [Some(heartbeat), Some(heartbeat), None, None]);
    }
}
