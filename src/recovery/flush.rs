//! `flush_all`.
//!
//! Emptying the nodes is not enough: one may be out of reach, and a repair that is under way
//! puts a value back. So a flush also leaves a mark, before which every version counts as gone.

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::time::sleep;

use super::marks::{FilledMark, found};
use crate::clock::Timestamp;
use crate::cluster::{Flushes, NodeId};
use crate::node::{Answer, Command, Condition, Link, Want, Write};
use crate::protocol::{Failure, Reply, Ttl};
use crate::replication::{Context, Mark, NO_MAJORITY, NO_NODE};
use crate::timing::{CLOCK_SKEW, FLUSH_CHECK_INTERVAL};

const MAX_MERGE_ATTEMPTS: usize = 8;

pub async fn flush(context: &Context, delay: Ttl) -> Reply {
    let (peers, now) = (context.peers(), context.now());
    let view = &peers.view;
    if !view.flushable {
        return Reply::Failed(Failure::Client("flush_all not allowed"));
    }
    let needed = view.quorum;
    let refusal = |reached| Reply::Failed(if reached == 0 { NO_NODE } else { NO_MAJORITY });
    if peers.all_open().count() < needed {
        return refusal(peers.all_open().count());
    }
    let due = delay.deadline(now).filter(|&due| due > now + CLOCK_SKEW);
    // Dated ahead, and answered as long after that, so that it falls between the right writes on
    // clocks that differ by less.
    let floor = now + CLOCK_SKEW;
    context.learn_flushes(
        due.map_or(Flushes::immediate(floor, now), |due| Flushes::delayed(due, now)),
    );

    let flushes = peers.all_open().map(async |(node, peer)| {
        if due.is_none() {
            peer.link.ask(Command::FlushAll);
            FilledMark {
                data_since: floor,
                whole_since: Timestamp::ZERO,
                named_at: Timestamp::ZERO,
            }
            .write(&peer.link);
        }
        merge_flush_mark(&peer.link, context.flushes()).await.then_some(node)
    });
    let reached: Vec<NodeId> = join_all(flushes).await.into_iter().flatten().collect();
    // The ledger went with everything else.
    context.board.read_marks.notify_one();
    if reached.len() < needed {
        return refusal(reached.len());
    }
    let missed: Vec<NodeId> = view.ids().filter(|node| !reached.contains(node)).collect();
    if due.is_none() && !context.note_missed(view, &missed, None) {
        context.debts_recorded(view, &missed).await;
    }
    sleep(FLUSH_CHECK_INTERVAL + CLOCK_SKEW).await;
    Reply::Done
}

/// Tells whether the node's mark now takes in `flushes`.
pub(super) async fn merge_flush_mark(link: &Link, flushes: Flushes) -> bool {
    let key = Mark::Flushes.key();
    let (mut merged, mut cas) = (flushes, None);
    for _ in 0..MAX_MERGE_ATTEMPTS {
        let body = Bytes::from(merged.encode());
        let write = Write::mark(Condition::as_seen(cas), Ttl::FOREVER, &body);
        if matches!(link.ask(Command::Set(&key, write)).await, Answer::Done(_)) {
            return true;
        }
        let Ok(stored) = found(link.ask(Command::Get(&key, Want::Everything)).await) else {
            return false;
        };
        let held = stored.as_ref().map(|stored| Flushes::decode(&stored.value)).unwrap_or_default();
        (merged, cas) = (held.merge(flushes), stored.map(|stored| stored.cas));
        if merged == held {
            return true;
        }
    }
    false
}
