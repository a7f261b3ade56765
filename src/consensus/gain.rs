//! The guard against leftovers of an earlier ring.
//!
//! A node that gains keys in a move may have held them long ago, and several such nodes can be a
//! majority. If it lists its keys, the move removes those copies. Otherwise its copies of the keys
//! that it gained count only if they are dated after the move began. A key that is given to it gets
//! such a date first, by an election.

use std::sync::Arc;

use super::ring::{Ring, RingIndex};
use crate::clock::Timestamp;
use crate::protocol::Key;

/// The keys that a node gained in one move: all that a ring did not place on it.
#[derive(Clone, Debug, PartialEq)]
pub struct Gain {
    pub at: Timestamp,
    /// The ring that keys moved off, and the node's place in it.
    pub ring: Arc<Ring>,
    pub place: Option<RingIndex>,
}

impl Gain {
    pub fn includes(&self, key: &Key) -> bool {
        self.place.is_none_or(|place| !self.ring.replicas(key).contains(&place))
    }
}
