//! The nodes' counts of evictions. While none has grown, no change record can have been lost.

use std::collections::BTreeMap;
use std::rc::Rc;

use futures_util::future::join_all;
use tokio::sync::Mutex;
use tokio::time::Instant;

use crate::consensus::view::NodeId;
use crate::node::{Answer, Command};
use crate::pool::context::Context;
use crate::pool::peers::Peers;

/// By node.
pub type Counts = BTreeMap<String, u64>;

type Reading = Option<Rc<Counts>>;

/// Lets requests share a reading. It keeps the last, with when that began.
#[derive(Default)]
pub struct Evictions(Mutex<Option<(Instant, Reading)>>);

impl Evictions {
    /// A reading that is asked for after this call. It may lack one node, since the evictions of one
    /// lose no key. `None` if it would lack more.
    pub async fn read(&self, context: &Context) -> Reading {
        let called = Instant::now();
        let mut last = self.0.lock().await;
        if let Some((_, counts)) = last.as_ref().filter(|(began, _)| *began > called) {
            return counts.clone();
        }
        let began = Instant::now();
        let peers = context.peers();
        let may_lack = usize::from(peers.view.layout().copies > 1);
        let needed = peers.view.members().count().saturating_sub(may_lack);
        let stalled = peers.all_open().find(|(_, peer)| peer.link.is_stalled());
        let spared = stalled.filter(|_| peers.all_open().count() > needed).map(|(node, _)| node);
        let counts = ask_nodes(&peers, spared).await;
        let counts = (counts.len() >= needed).then(|| Rc::new(counts));
        *last = Some((began, counts.clone()));
        counts
    }
}

pub async fn ask_nodes(peers: &Peers, spared: Option<NodeId>) -> Counts {
    let asked = peers.all_open().filter(|(node, _)| Some(*node) != spared);
    let counts = asked.map(async |(node, peer)| {
        let Answer::Stats(stats) = peer.link.ask(Command::Stats).await else { return None };
        Some((peers.view[node].name.clone(), stats.number("evictions").unwrap_or(0)))
    });
    join_all(counts).await.into_iter().flatten().collect()
}

/// A node that has restarted counts from 0 again.
pub fn have_grown(earlier: &Counts, now: &Counts) -> bool {
    now.iter().any(|(node, count)| *count > 0 && earlier.get(node) != Some(count))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_eviction_on_any_node_counts_and_a_node_that_is_away_or_restarted_does_not() {
        let counts = |list: &[(&str, u64)]| list.iter().map(|&(n, c)| (n.into(), c)).collect();
        let earlier = counts(&[("a", 100), ("b", 105)]);
        for (now, expected) in [
            (&[("a", 100), ("b", 106)][..], true),
            (&[("a", 3), ("b", 105)], true),
            (&[("c", 1)], true),
            (&[("b", 105)], false),
            (&[("a", 0), ("b", 105), ("c", 0)], false),
        ] {
            assert_eq!(have_grown(&earlier, &counts(now)), expected, "{now:?}");
        }
    }
}
