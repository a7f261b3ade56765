//! Making up the lists of nodes that give none, by asking them for each name in the key index.

use std::io;

use futures_util::future::try_join_all;

use crate::consensus::view::NodeId;
use crate::node::{Answer, Command, DumpedItem, Link, Want};
use crate::pool::context::Context;
use crate::pool::membership::prober::stats;
use crate::pool::refill::index;
use crate::pool::refill::index::IndexError;
use crate::protocol::Key;
use crate::sorter::Sorter;

/// Names that are asked for at a time.
const AT_ONCE: usize = 256;
const MAX_ATTEMPTS: usize = 3;

/// What the key index had.
#[derive(Clone, Copy, Debug, Default)]
pub struct IndexCount {
    pub segments: u64,
    pub names: u64,
    /// The names that some node was asked for, and those of them that one had.
    pub asked: u64,
    pub found: u64,
}

/// Hands `keep` each item that one of the `nodes` has, of those that it `may_hold`.
pub async fn list(
    context: &Context,
    nodes: &[(NodeId, &Link)],
    may_hold: impl Fn(NodeId, &Key) -> bool,
    mut keep: impl FnMut(NodeId, DumpedItem) -> io::Result<()>,
) -> Result<IndexCount, IndexError> {
    let mut sorter = Sorter::default();
    let segments = index::read(context, |key| sorter.push(key.into())).await?;
    let mut names = sorter.finish()?;
    let mut count = IndexCount { segments, ..IndexCount::default() };
    loop {
        let keys = Vec::from_iter(names.take(AT_ONCE)?.into_iter().map(|entry| entry.key));
        if keys.is_empty() {
            return Ok(count);
        }
        let lookups = nodes.iter().map(async |&(node, link)| {
            let places =
                Vec::from_iter((0..keys.len()).filter(|&place| may_hold(node, &keys[place])));
            let items =
                look_up(link, &Vec::from_iter(places.iter().map(|&place| &keys[place]))).await?;
            Ok::<_, IndexError>(
                places.into_iter().zip(items).map(move |(place, item)| (node, place, item)),
            )
        });
        let mut was_found = vec![None; keys.len()];
        for (node, place, item) in try_join_all(lookups).await?.into_iter().flatten() {
            *was_found[place].get_or_insert(false) |= item.is_some();
            item.map_or(Ok(()), |item| keep(node, item))?;
        }
        count.names += keys.len() as u64;
        count.asked += was_found.iter().flatten().count() as u64;
        count.found += was_found.iter().filter(|&&found| found == Some(true)).count() as u64;
        tokio::task::yield_now().await;
    }
}

/// A node says how long ago an item was used. That gives the same date each time only if the
/// node's clock has not ticked meanwhile.
async fn look_up(link: &Link, keys: &[&Key]) -> Result<Vec<Option<DumpedItem>>, IndexError> {
    let mut items = Vec::new();
    for _ in 0..if keys.is_empty() { 0 } else { MAX_ATTEMPTS } {
        let before = link.ask(Command::Stats);
        let answers =
            Vec::from_iter(keys.iter().map(|key| link.ask(Command::Get(key, Want::LastAccess))));
        let after = link.ask(Command::Stats);
        let time = |answer| stats(answer).map(|stats| stats.number("time").unwrap_or(0));
        let now = time(before.await).ok_or(IndexError::Nodes)?;
        items.clear();
        for (&key, answer) in keys.iter().zip(answers) {
            let (cas, last_access) = match answer.await {
                Answer::Done(found) => {
                    (found.cas, found.idle.map_or(0, |idle| now.saturating_sub(idle.into())))
                }
                Answer::No => {
                    items.push(None);
                    continue;
                }
                // It may have the item, so that is checked last.
                Answer::Refused(_) => (0, u32::MAX.into()),
                _ => return Err(IndexError::Nodes),
            };
            items.push(Some(DumpedItem { key: key.clone(), cas, last_access, expires: None }));
        }
        if time(after.await) == Some(now) {
            break;
        }
    }
    Ok(items)
}
