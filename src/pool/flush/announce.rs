//! `flush_all`.
//!
//! A flush is a date, the *floor*: whatever was first written before it counts as gone. It is
//! announced beforehand in a mark, which sidecars read along with keys and pass on to nodes that
//! lack it. The nodes are not emptied, which would erase promises, tombstones and the ledger under
//! the updates that rest on them, at a different moment on each. A sweep frees the memory
//! afterwards.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::time::sleep;

use crate::clock::Timestamp;
use crate::consensus::flushes::Flushes;
use crate::consensus::transaction::{NO_MAJORITY, NO_NODE, UNKNOWN};
use crate::consensus::view::NodeId;
use crate::node::{Answer, Command, Condition, Link, Want, Write};
use crate::pool::context::Context;
use crate::pool::keys::Mark;
use crate::pool::marks::node_marks::found;
use crate::pool::peers::Peers;
use crate::protocol::{Failure, Reply, Ttl};
use crate::timing::{CLOCK_SKEW, FLUSH_EXPECTED_FOR, FLUSH_HEARD_AFTER, flush_lead};

const MAX_MERGE_ATTEMPTS: usize = 16;

/// Says that a `flush_all` has arrived and waits for its turn, so that later writes wait too.
pub fn expect_flush(context: &Context) {
    context
        .shared
        .flush_news()
        .change(|news| news.expected_until = context.now() + FLUSH_EXPECTED_FOR);
}

/// A `flush_all`, as each pool gets it.
#[derive(Clone, Copy, Debug)]
pub struct FlushOrder {
    pub delay: Ttl,
    /// That of the pool that is furthest away, so that all are flushed at the same instant.
    pub round_trip: Duration,
}

/// A flush that this sidecar knows of, and that has yet to reach the nodes.
pub struct Flush {
    context: Rc<Context>,
    peers: Rc<Peers>,
    /// Its date, unless the client gave it a delay.
    due: Option<Timestamp>,
}

impl Flush {
    pub fn begin(context: &Rc<Context>, order: FlushOrder) -> Result<Self, Failure> {
        let flush = match context.peers().view.flushable {
            true => Self::date(context, order),
            false => Err(Failure::FLUSH_NOT_ALLOWED),
        };
        context.shared.flush_news().change(|news| news.expected_until = Timestamp::ZERO);
        flush
    }

    /// As `begin`, but also on nodes whose owner lets no client flush them.
    pub fn date(context: &Rc<Context>, order: FlushOrder) -> Result<Self, Failure> {
        let (peers, now) = (context.peers(), context.now());
        if !peers.view.has_quorum_for_all_keys(|node| peers.open(node).is_some()) {
            return Err(if peers.all_open().next().is_none() { NO_NODE } else { NO_MAJORITY });
        }
        let soonest = now + flush_lead(order.round_trip);
        let delayed = order.delay.deadline(now).filter(|&due| due > soonest);
        // Requests wait while flushes overlap, so a flush joins one that is announced already.
        let joined = context.flushes().upcoming(now).filter(|_| delayed.is_none());
        if joined.is_none() {
            context.shared.learn_flushes(Flushes::new(now, delayed.unwrap_or(soonest)));
        }
        let due = joined.or(delayed.is_none().then_some(soonest));
        Ok(Self { context: context.clone(), peers, due })
    }

    pub async fn finish(self) -> Reply {
        let (context, view) = (&self.context, &self.peers.view);
        // No sweep could free the memory of such nodes.
        let must_empty = !view.evicts && !view.lists_keys;
        let marks = self.peers.all_open().map(async |(node, peer)| {
            let merged = self.leave_mark(&peer.link, must_empty).await;
            (merged == Merge::Stored).then_some(node)
        });
        let reached: Vec<NodeId> = join_all(marks).await.into_iter().flatten().collect();
        if !view.has_quorum_for_all_keys(|node| reached.contains(&node)) {
            return Reply::Failed(UNKNOWN);
        }
        let over_in = self.due.map(|due| (due + CLOCK_SKEW).since(context.now()));
        sleep(over_in.unwrap_or_default().max(FLUSH_HEARD_AFTER)).await;
        Reply::Done
    }

    /// A node is emptied only where a mark alone cannot do, as when it has no room for one.
    async fn leave_mark(&self, link: &Link, must_empty: bool) -> Merge {
        if self.due.is_none() || !must_empty {
            let merged = merge_flush_mark(link, &self.context).await;
            if self.due.is_none() || merged != Merge::Refused {
                return merged;
            }
        }
        link.ask(Command::FlushAll);
        merge_flush_mark(link, &self.context).await
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Merge {
    Stored,
    /// The node answered every attempt with an error.
    Refused,
    Unknown,
}

/// Makes the node's mark take in the flushes that this sidecar knows, without any that is misdated.
pub async fn merge_flush_mark(link: &Link, context: &Context) -> Merge {
    let (key, horizon) = (Mark::Flushes.key(), context.shared.clock().horizon(context.now()));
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
        context.shared.learn_flushes(held);
    }
    if refusals == MAX_MERGE_ATTEMPTS { Merge::Refused } else { Merge::Unknown }
}
