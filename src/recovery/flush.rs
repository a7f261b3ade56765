//! `flush_all`.
//!
//! A flush is a date, the *floor*: whatever was first written before it counts as gone. It is left
//! in a mark, which sidecars read along with keys and pass on to nodes that lack it. The nodes are
//! not emptied, which would erase promises, tombstones and the ledger under the updates that rest
//! on them, at a different moment on each. A sweep frees the memory afterwards.

use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::time::sleep;

use super::marks::found;
use crate::clock::{Standing, Timestamp};
use crate::cluster::{Flushes, NodeId};
use crate::node::{Answer, Command, Condition, Link, Want, Write};
use crate::protocol::{Failure, Reply, Ttl};
use crate::replication::{Context, Mark, NO_MAJORITY, NO_NODE, Peers, UNKNOWN};
use crate::timing::{CLOCK_SKEW, FLUSH_ANSWERED_AFTER, FLUSH_LEAD};

const MAX_MERGE_ATTEMPTS: usize = 16;
const MISDATED: Failure = Failure::Server("a sidecar with a wrong clock has flushed; try again");

/// Says that a `flush_all` has arrived and waits for its turn, so that later writes wait too.
pub fn expect_flush(context: &Context) {
    context.board.flush_news.change(|news| news.expected_until = context.now() + FLUSH_LEAD);
}

/// A flush that counts in this sidecar already, and has yet to reach the nodes.
pub struct Flush {
    context: Rc<Context>,
    peers: Rc<Peers>,
    is_delayed: bool,
}

impl Flush {
    pub fn begin(context: &Rc<Context>, delay: Ttl) -> Result<Self, Failure> {
        let flush = match context.peers().view.flushable {
            true => Self::date(context, delay),
            false => Err(Failure::Client("flush_all not allowed")),
        };
        context.board.flush_news.change(|news| news.expected_until = Timestamp::ZERO);
        flush
    }

    /// As `begin`, but also on nodes whose owner lets no client flush them.
    pub fn date(context: &Rc<Context>, delay: Ttl) -> Result<Self, Failure> {
        let (peers, now) = (context.peers(), context.now());
        if !peers.view.has_quorum_for_all_keys(|node| peers.open(node).is_some()) {
            return Err(if peers.all_open().next().is_none() { NO_NODE } else { NO_MAJORITY });
        }
        // Writes are dated after a misdated flush while that counts, so this one would miss them.
        if context.flushes().floor(now) > context.board.clock.horizon(now) {
            return Err(MISDATED);
        }
        // Dated ahead, so that it follows every earlier write on clocks that differ by less.
        let floor = now + CLOCK_SKEW;
        let due = delay.deadline(now).filter(|&due| due > floor);
        let flushes = due.map_or(Flushes::immediate(floor, now), |due| Flushes::delayed(due, now));
        context.board.learn_flushes(flushes);
        Ok(Self { context: context.clone(), peers, is_delayed: due.is_some() })
    }

    pub async fn finish(self) -> Reply {
        let (context, view) = (&self.context, &self.peers.view);
        // Sidecars that know better will throw away the mark of one whose time is in doubt. And a
        // date spares the last writes of a sidecar that is ahead of it.
        let Standing { is_confirmed, is_overtaken } = context.board.clock.standing();
        let is_never_freed = !view.evicts && !view.lists_keys;
        let must_empty = !is_confirmed || is_overtaken || is_never_freed;
        let marks = self.peers.all_open().map(async |(node, peer)| {
            let merged = self.leave_mark(&peer.link, must_empty).await;
            (merged == Merge::Stored).then_some(node)
        });
        let reached: Vec<NodeId> = join_all(marks).await.into_iter().flatten().collect();
        if !view.has_quorum_for_all_keys(|node| reached.contains(&node))
            || !is_confirmed && reached.len() < view.nodes.len()
        {
            return Reply::Failed(UNKNOWN);
        }
        sleep(FLUSH_ANSWERED_AFTER).await;
        Reply::Done
    }

    /// A node is emptied only where a mark alone cannot do, as when it has no room for one.
    async fn leave_mark(&self, link: &Link, must_empty: bool) -> Merge {
        if self.is_delayed || !must_empty {
            let merged = merge_flush_mark(link, &self.context).await;
            if self.is_delayed || merged != Merge::Refused {
                return merged;
            }
        }
        link.ask(Command::FlushAll);
        merge_flush_mark(link, &self.context).await
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Merge {
    Stored,
    /// The node answered every attempt with an error.
    Refused,
    Unknown,
}

/// Makes the node's mark take in the flushes that this sidecar knows, without any that is misdated.
pub(super) async fn merge_flush_mark(link: &Link, context: &Context) -> Merge {
    let (key, horizon) = (Mark::Flushes.key(), context.board.clock.horizon(context.now()));
    let (mut held, mut cas, mut refusals) = (Flushes::default(), None, 0);
    for _ in 0..MAX_MERGE_ATTEMPTS {
        let merged = held.within(horizon).merge(context.flushes().within(horizon));
        if cas.is_some() && merged == held {
            return Merge::Stored;
        }
        let body = Bytes::from(merged.encode());
        let write = Write::mark(Condition::as_seen(cas), Ttl::FOREVER, &body);
        match link.ask(Command::Set(&key, write)).await {
            Answer::Done(_) => return Merge::Stored,
            Answer::Refused(_) => refusals += 1,
            _ => {}
        }
        let Ok(stored) = found(link.ask(Command::Get(&key, Want::Everything)).await) else { break };
        held = stored.as_ref().map(|stored| Flushes::decode(&stored.value)).unwrap_or_default();
        cas = stored.map(|stored| stored.cas);
        context.board.learn_flushes(held);
    }
    if refusals == MAX_MERGE_ATTEMPTS { Merge::Refused } else { Merge::Unknown }
}
