//! The keys of one sweep, from all of its sources, each once and the coldest first.
//!
//! A node evicts what it stored longest ago, so the order in which it is filled is the order in
//! which it will evict. A key's *rank* is the earliest last access that any node lists for it.
//! That can only rise, so no key slips behind a checkpoint.

use std::collections::BTreeMap;
use std::io;

use super::checkpoint::Position;
use crate::consensus::view::{Joining, NodeId, View};
use crate::node::DumpedItem;
use crate::protocol::Key;
use crate::sorter::{Entry, Sorted, Sorter};

/// In place of a node, for the work on a key's replicas.
const REPLICAS: u64 = u64::MAX;
/// Entries that are merged before the thread's other tasks get a turn.
const AT_ONCE: usize = 1024;

/// One piece of a sweep's work.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listed {
    pub position: Position,
    pub key: Key,
    /// A node that holds it and is not one of its replicas. If there is none, the work is on those.
    pub stray_on: Option<NodeId>,
}

/// What the sources say of the keys as a whole.
#[derive(Clone, Debug, Default)]
pub struct Census {
    /// Pieces of work.
    pub listed: u64,
    pub nodes: BTreeMap<NodeId, NodeCensus>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct NodeCensus {
    /// Keys that it will hold once it is filled, and keys have moved.
    pub due: u64,
    /// Keys that it has listed, and those of them that no other node has.
    pub held: u64,
    pub held_alone: u64,
}

/// Each entry's data is its node and its rank.
#[derive(Default)]
pub struct Gathering(Sorter<2>);

impl Gathering {
    pub fn add(&mut self, node: NodeId, item: DumpedItem) -> io::Result<()> {
        // Within one second, CAS values tell which item was stored first.
        let rank = item.last_access << 32 | item.cas & u64::from(u32::MAX);
        self.0.push(Entry { order: 0, key: item.key, data: [node.0 as u64, rank] })
    }

    /// Leaves out the keys before `from`, and those whose replicas need no check.
    pub async fn finish(
        self,
        view: &View,
        from: Position,
        needs_check: impl Fn(&Key) -> bool,
    ) -> io::Result<(SweepKeys, Census)> {
        let (mut entries, mut ranked) = (self.0.finish()?, Sorter::default());
        let (mut census, mut waiting) = (Census::default(), Vec::new());
        loop {
            let next = entries.take(AT_ONCE)?;
            let is_last = next.is_empty();
            waiting.extend(next);
            // The entries of the last key may go on in the next batch.
            let open = |entry: &Entry<2>| waiting.last().is_some_and(|last| last.key == entry.key);
            let whole = waiting.iter().rposition(|entry| is_last || !open(entry));
            let whole: Vec<_> = waiting.drain(..whole.map_or(0, |last| last + 1)).collect();
            for of_key in whole.chunk_by(|first, second| first.key == second.key) {
                census.count(of_key, view);
                for entry in work_on(of_key, view, &needs_check) {
                    census.listed += 1;
                    if Position(entry.order, entry.key.digest()) >= from {
                        ranked.push(entry)?;
                    }
                }
            }
            if is_last {
                return Ok((SweepKeys(ranked.finish()?), census));
            }
            tokio::task::yield_now().await;
        }
    }
}

/// The entries of one key are in the order of their nodes. This gives the first of each.
fn by_node(of_key: &[Entry<2>]) -> impl Iterator<Item = (NodeId, u64)> {
    let firsts = of_key.chunk_by(|first, second| first.data[0] == second.data[0]);
    firsts.map(|entries| entries[0].data).map(|[node, rank]| (NodeId(node as usize), rank))
}

fn work_on(of_key: &[Entry<2>], view: &View, needs_check: impl Fn(&Key) -> bool) -> Vec<Entry<1>> {
    let (key, mut work, mut coldest) = (&of_key[0].key, Vec::new(), None::<u64>);
    let replicas = view.replicas(key);
    for (node, rank) in by_node(of_key) {
        match Some(node).filter(|&node| replicas.iter().all(|replica| replica.node != node)) {
            Some(stray) => {
                work.push(Entry { order: rank, key: key.clone(), data: [stray.0 as u64] })
            }
            None => coldest = Some(coldest.map_or(rank, |coldest| coldest.min(rank))),
        }
    }
    let own = coldest.filter(|_| needs_check(key));
    work.extend(own.map(|order| Entry { order, key: key.clone(), data: [REPLICAS] }));
    work
}

impl Census {
    fn count(&mut self, of_key: &[Entry<2>], view: &View) {
        let holders = || by_node(of_key).map(|(node, _)| node);
        let count = holders().count();
        for node in holders() {
            let node = self.nodes.entry(node).or_default();
            node.held += 1;
            node.held_alone += u64::from(count == 1);
        }
        let key = &of_key[0].key;
        for replica in view
            .replicas(key)
            .iter()
            .filter(|replica| view.is_worth_filling(key, replica, Joining::Fill))
        {
            self.nodes.entry(replica.node).or_default().due += 1;
        }
    }
}

pub struct SweepKeys(Sorted<1>);

impl SweepKeys {
    /// The next `limit` pieces of work, or fewer at the end.
    pub fn take(&mut self, limit: usize) -> io::Result<Vec<Listed>> {
        let listed = |Entry { order, key, data: [node] }: Entry<1>| Listed {
            position: Position(order, key.digest()),
            stray_on: (node != REPLICAS).then_some(NodeId(node as usize)),
            key,
        };
        Ok(self.0.take(limit)?.into_iter().map(listed).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::consensus::fixtures::view;

    #[tokio::test]
    async fn each_key_comes_once_in_the_order_of_its_earliest_last_access() {
        let key = |number: u64| Key::new(number.to_string().as_bytes()).unwrap();
        for (from, first) in [(Position::default(), 0), (Position(2000 << 32, 0), 2000)] {
            let mut gathering = Gathering::default();
            for (number, node) in (0..3000).flat_map(|number| [0, 1, 1].map(|n| (number, n))) {
                let last_access = if node == number % 2 { number } else { 9000 - number };
                let item = DumpedItem { key: key(number), cas: 0, last_access, expires: None };
                gathering.add(NodeId(node as usize), item).unwrap();
            }
            let (mut keys, census) = gathering.finish(&view("uue"), from, |_| true).await.unwrap();
            let taken = keys.take(9000).unwrap().into_iter().map(|listed| listed.key);
            assert!(taken.eq((first..3000).map(key)));
            let NodeCensus { due, held, held_alone } = census.nodes[&NodeId(1)];
            assert_eq!((census.listed, due, held, held_alone), (3000, 3000, 3000, 0));
        }
    }
}
