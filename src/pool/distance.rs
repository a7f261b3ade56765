//! Which nodes are near and which are slow, by their round trips. These only decide which
//! replicas a request uses, never what it answers.

use std::time::Duration;

use crate::node::RoundTrips;

/// Round trips that differ by less than half, plus this, count as equal.
const AS_NEAR: Duration = Duration::from_micros(500);
/// A node is slow when it takes twice as long as most, plus this. That is more than the step from
/// one zone to the next.
const SLOW_BY: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Distance {
    /// 0 for the nearest nodes. Those of one tier share the reads.
    pub tier: u8,
    /// Even the shortest of its last round trips was far longer than most nodes take.
    pub is_slow: bool,
}

/// One for each node. A node that has not been timed yet counts as near, so that it is tried.
pub fn distances(nodes: &[RoundTrips]) -> Vec<Distance> {
    let mut usual: Vec<Duration> = nodes.iter().filter_map(|node| node.usual()).collect();
    usual.sort_unstable();
    let median = usual.get(usual.len() / 2).copied().unwrap_or_default();
    let mut tier_starts = usual;
    tier_starts.dedup_by(|next, start| *next <= *start * 3 / 2 + AS_NEAR);
    let distance = |node: &RoundTrips| {
        let reached = tier_starts.partition_point(|&start| Some(start) <= node.usual());
        Distance {
            tier: u8::try_from(reached.saturating_sub(1)).unwrap_or(u8::MAX),
            is_slow: node.shortest() > Some(median * 2 + SLOW_BY),
        }
    };
    nodes.iter().map(distance).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nodes_are_told_apart_only_by_differences_that_matter() {
        for (micros, expected) in [
            (&[50, 90, 400][..], "0 0 0"),
            // One node in this zone, and two in others.
            (&[100, 1000, 1300], "0 1 1"),
            (&[100, 120, 2000], "0 0 1"),
            (&[4000, 30_000, 4500], "0 1! 0"),
            // Neither a majority nor one of two can be done without.
            (&[4000, 30_000, 30_000], "0 1 1"),
            (&[4000, 30_000], "0 1"),
            (&[100, 1000, 1000, 9000, 40_000], "0 1 1 2! 3!"),
        ] {
            let nodes: Vec<_> =
                micros.iter().map(|&each| RoundTrips::of_micros(&[each; 5])).collect();
            let spell = |d: &Distance| format!("{}{}", d.tier, if d.is_slow { "!" } else { "" });
            let spelled: Vec<_> = distances(&nodes).iter().map(spell).collect();
            assert_eq!(spelled.join(" "), expected, "{micros:?}");
        }
    }

    #[test]
    fn a_node_is_not_slow_before_it_is_timed_or_after_one_quick_answer() {
        let quick = RoundTrips::of_micros(&[100; 5]);
        for samples in [&[30_000, 30_000][..], &[30_000, 30_000, 30_000, 30_000, 100]] {
            assert!(!distances(&[quick, quick, RoundTrips::of_micros(samples)])[2].is_slow);
        }
    }
}
