//! A node's [`Fence`] as the ledger has it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::fence::{Fence, MoveFence};
use super::filled::FilledMark;
use super::ring::{Ring, RingId};
use crate::clock::Timestamp;
use crate::node::ProcessId;

/// The limit of an earlier move comes to hold for all of the node's keys.
const MAX_MOVES: usize = 8;

/// The items that a fence is about. CAS values start again when a node restarts empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Holder {
    /// Of two holders of a name, the later has the higher serial.
    pub serial: u64,
    pub process: ProcessId,
    /// From its `filled` mark, which outlasts the process if the node restarts with its items.
    pub named_at: Timestamp,
}

impl Holder {
    pub fn is(self, process: Option<ProcessId>, filled: Option<FilledMark>) -> bool {
        Some(self.process) == process || filled.is_some_and(|mark| mark.named_at == self.named_at)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Limits {
    pub all_below: u64,
    /// For the keys that each of these rings did not give the node.
    pub moves: BTreeMap<RingId, u64>,
}

impl Limits {
    /// The result shuts out all that either did.
    pub fn merge(&mut self, other: &Self) {
        self.all_below = self.all_below.max(other.all_below);
        for (&ring, &below) in &other.moves {
            let known = self.moves.entry(ring).or_default();
            *known = below.max(*known);
        }
        let mut limits = Vec::from_iter(self.moves.values().copied());
        limits.sort_unstable();
        let folded = limits.into_iter().rev().nth(MAX_MOVES).unwrap_or(0);
        self.all_below = self.all_below.max(folded);
        self.moves.retain(|_, below| *below > self.all_below);
    }

    pub fn fence(&self, name: &str, mut ring: impl FnMut(RingId) -> Option<Arc<Ring>>) -> Fence {
        let mut fence = Fence { all_below: self.all_below, moves: Vec::new() };
        for (&id, &below) in &self.moves {
            match ring(id).and_then(|ring| Some((ring.place_of(name)?, ring))) {
                Some((place, ring)) => fence.moves.push(MoveFence { below, ring, place }),
                None => fence.all_below = fence.all_below.max(below),
            }
        }
        fence
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FenceRecord {
    pub holder: Holder,
    pub limits: Limits,
}

impl FenceRecord {
    pub fn merged(&self, other: &Self) -> Self {
        let (earlier, later) =
            if self.holder < other.holder { (self, other) } else { (other, self) };
        let mut merged = later.clone();
        if earlier.holder.process == later.holder.process {
            merged.limits.merge(&earlier.limits);
        }
        merged
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn merged_limits_shut_out_all_that_either_did() {
        for (first, second, merged) in [
            ((0, &[][..]), (5, &[][..]), (5, &[][..])),
            ((5, &[]), (0, &[9]), (5, &[9])),
            ((5, &[9]), (0, &[12]), (5, &[9, 12])),
            ((0, &[9, 30]), (20, &[]), (20, &[30])),
            ((0, &[1, 2, 3, 4, 5]), (0, &[6, 7, 8, 9]), (1, &[2, 3, 4, 5, 6, 7, 8, 9])),
        ] {
            let [first, second, merged] =
                [first, second, merged].map(|(all_below, moves)| Limits {
                    all_below,
                    moves: moves.iter().map(|&below| (RingId(below), below)).collect(),
                });
            for (mut one, other) in [(first.clone(), &second), (second.clone(), &first)] {
                one.merge(other);
                assert_eq!(one, merged);
            }
        }
    }

    #[test]
    fn a_fence_follows_the_items_through_a_restart_but_not_past_their_loss() {
        let holder = Holder { serial: 0, process: ProcessId(1), named_at: Timestamp(7) };
        let named = |at| Some(FilledMark { named_at: Timestamp(at), ..FilledMark::default() });
        for (process, filled, holds) in
            [(1, None, true), (2, named(7), true), (2, None, false), (2, named(8), false)]
        {
            assert_eq!(holder.is(Some(ProcessId(process)), filled), holds);
        }
    }
}
