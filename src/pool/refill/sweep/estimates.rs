//! What the nodes' own counts say of a sweep: whether its copies will fit, and whether it has
//! found every key.

use std::collections::BTreeMap;

use super::indexed::IndexCount;
use super::keys::{Census, NodeCensus};
use super::plan::Plan;
use crate::consensus::view::{NodeId, View};
use crate::pool::membership::contents::Contents;

/// The share of a node's memory that items can take. The rest is lost to rounding up their sizes.
const USABLE: f64 = 0.9;
/// Growth or holdings below this share of a node's memory decide nothing.
const NOTICEABLE: f64 = 0.02;
/// Marks, and items that came and went, can make up this much of the nodes' counts.
const OTHER_ITEMS: f64 = 32.0;
const OTHER_SHARE: f64 = 0.05;

/// By the nodes of the sweep's view.
pub type Counts = BTreeMap<NodeId, Contents>;

#[derive(Debug, PartialEq, thiserror::Error)]
#[error(
    "keys are not being copied, since {node} would need about {needed_mib} MiB and has \
     {limit_mib}; lower replication.replicas, or give the cluster more memory"
)]
pub struct NoRoom {
    node: String,
    needed_mib: u64,
    limit_mib: u64,
}

/// Refuses a sweep that would make a node evict keys that it is there to save.
///
/// A refill never is one: the node gets no more than it had. Nor is a move among nodes that are
/// evicting anyway, unless it makes more copies, since a cache that is full must still be able to
/// shrink.
pub fn check_room(
    view: &View,
    plan: &Plan,
    census: &Census,
    counts: &Counts,
) -> Result<(), NoRoom> {
    let holders = || counts.iter().filter(|&(&node, _)| !view[node].is_witness);
    let sum = |field: fn(&Contents) -> u64| holders().map(|(_, it)| field(it)).sum::<u64>() as f64;
    let item_bytes = sum(|node| node.bytes) / sum(|node| node.items).max(1.0);
    let more_copies = view.layout().copies > view.oldest_ring().copies();
    for (&node, &NodeCensus { due, held, held_alone }) in &census.nodes {
        let contents = counts.get(&node).filter(|_| !view[node].is_witness);
        let Some(contents) = contents.filter(|contents| contents.limit > 0) else { continue };
        let (limit, needed) = (contents.limit as f64, due as f64 * item_bytes);
        let is_adopted = plan.fill.contains(&node)
            && held_alone * 2 > held
            && held_alone as f64 * item_bytes > limit * NOTICEABLE;
        let is_moved_to = !plan.retire.is_empty()
            && view.oldest_ring().nodes.contains(&Some(node))
            && (more_copies || contents.evictions == 0);
        let grows = needed > contents.bytes as f64 + limit * NOTICEABLE;
        if (is_adopted || is_moved_to) && grows && needed > limit * USABLE {
            let (needed_mib, limit_mib) = (needed as u64 >> 20, contents.limit >> 20);
            return Err(NoRoom { node: view[node].name.clone(), needed_mib, limit_mib });
        }
    }
    Ok(())
}

/// About how many keys the nodes hold that the key index lacks; zero unless that is sure.
///
/// The counts are from `before` and `after` it was read.
pub fn unindexed(view: &View, index: IndexCount, before: &Counts, after: &Counts) -> u64 {
    let ring = view.oldest_ring();
    let on_ring = || ring.nodes.iter().flatten().filter(|node| before.contains_key(node));
    // A node that has gained keys, or has a fence, counts copies that are void.
    let is_sound = |node: &&NodeId| {
        let node = &view[**node];
        node.trust.is_trusted() && node.gains.is_empty() && node.fence == Default::default()
    };
    let has_sound = on_ring().any(|node| is_sound(&node));
    let lasting = on_ring().filter(|node| !has_sound || is_sound(node)).filter_map(|node| {
        let (before, after) = (before[node], after.get(node)?);
        let stored = after.total_items.saturating_sub(before.total_items);
        Some(Contents { items: after.items.min(before.items), total_items: stored, ..before })
    });
    let cluster = Contents::of_cluster(&Vec::from_iter(lasting), ring.ring.layout());
    let (keys, stored_since) = (cluster.items as f64, cluster.total_items as f64);
    let (names, asked, found) = (index.names as f64, index.asked as f64, index.found as f64);
    let alive = if index.asked == 0 { names } else { names * found / asked };
    // A key may have gone before it was asked for, and a new one have taken its place.
    let replaced = stored_since.min(names - alive);
    let lacking = keys - alive - replaced - index.segments as f64;
    let others = OTHER_ITEMS + keys * OTHER_SHARE;
    if lacking > others { lacking as u64 } else { 0 }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::consensus::fixtures::view;
    use crate::consensus::ring::RingId;

    fn counts(each: [Contents; 3]) -> Counts {
        (0..).map(NodeId).zip(each).collect()
    }

    #[test]
    fn copying_is_held_back_only_where_it_would_evict_what_fits_today() {
        let adopt = || Plan { fill: (0..3).map(NodeId).collect(), ..Plan::default() };
        let refill = || Plan { fill: vec![NodeId(0)], ..Plan::default() };
        let resize = || Plan { retire: vec![RingId(1)], ..Plan::default() };
        // Each node has room for 1000 items.
        for (plan, held, held_alone, due, evictions, fits) in [
            (adopt(), 200, 200, 600, 0, true),
            (adopt(), 400, 400, 1200, 0, false),
            (adopt(), 900, 900, 2700, 9, false),
            (adopt(), 900, 5, 1000, 9, true),
            (refill(), 10, 10, 1000, 0, true),
            (resize(), 600, 0, 800, 0, true),
            (resize(), 600, 0, 1200, 0, false),
            (resize(), 900, 0, 1200, 9, true),
        ] {
            let (bytes, limit) = (held * 100, 100_000);
            let contents = Contents { items: held, bytes, limit, evictions, ..Contents::default() };
            let nodes = (0..3).map(|node| (NodeId(node), NodeCensus { due, held, held_alone }));
            let census = Census { nodes: nodes.collect(), ..Census::default() };
            let verdict = check_room(&view("uuu"), &plan, &census, &counts([contents; 3]));
            assert_eq!(verdict.is_ok(), fits, "{plan:?} {held} {held_alone} {due}");
        }
    }

    #[test]
    fn a_refill_is_partial_only_if_the_nodes_hold_clearly_more_than_the_index_names() {
        for (names, found, stored_since, lacking) in [
            (1000, 1000, 0, 0),
            (950, 950, 0, 0),
            (920, 920, 0, 0),
            (600, 600, 0, 400),
            (2000, 600, 0, 400),
            (1000, 600, 400, 0),
            (50, 50, 9000, 950),
            (0, 0, 0, 1000),
        ] {
            let source = Contents { items: 1000, ..Contents::default() };
            let before = counts([Contents::default(), source, source]);
            let after = counts([Contents { total_items: stored_since, ..source }; 3]);
            let index = IndexCount { segments: 0, names, asked: names, found };
            assert_eq!(unindexed(&view("euu"), index, &before, &after), lacking);
        }
    }
}
