//! The fences of format 2, which hide stale copies on a node that lists no keys.
//!
//! A node's CAS values only rise, so all that it stored below a limit counts as gone. No new fences
//! are made, but one that is in the ledger holds for as long as its node keeps its items.

use std::sync::Arc;

use super::ring::{Ring, RingIndex};
use crate::protocol::Key;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Fence {
    /// No copy with a lower CAS value counts. Format 2 set it on a node that missed writes.
    pub all_below: u64,
    pub moves: Vec<MoveFence>,
}

/// The same, for the keys that the node gained in one move.
#[derive(Clone, Debug, PartialEq)]
pub struct MoveFence {
    pub below: u64,
    /// The ring that they moved off, and the node's place in it.
    pub ring: Arc<Ring>,
    pub place: RingIndex,
}

impl Fence {
    /// The lowest CAS value with which a copy of `key` counts.
    #[inline]
    pub fn limit(&self, key: &Key) -> u64 {
        let gained = self.moves.iter().filter(|m| !m.ring.replicas(key).contains(&m.place));
        gained.map(|gained| gained.below).fold(self.all_below, u64::max)
    }
}
