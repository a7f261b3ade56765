//! The guard against leftovers: copies that a node holds from before it last gained their keys.
//!
//! A node that gains keys in a move may have held them long ago, and several such nodes can be a
//! majority. If it lists its keys, the move removes those copies. Otherwise its copies of the keys
//! that it gained count only if they are dated after the move began. A key that is given to it gets
//! such a date first, by an election.
//!
//! The same date guards a prefix that comes back from another pool, and a node of a plain cache that
//! has missed writes whose keys nobody knows.

use std::sync::Arc;

use super::ring::{Ring, RingIndex};
use crate::clock::Timestamp;
use crate::protocol::Key;

/// What the keys start with on which sidecars leave facts for each other.
pub const MARK_PREFIX: &str = "memquorum mark ";

#[derive(Clone, Debug, PartialEq)]
pub struct Gain {
    pub at: Timestamp,
    pub keys: Gained,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Gained {
    /// All that a ring did not place on the node, which had this place in it.
    OffRing(Arc<Ring>, Option<RingIndex>),
    /// Clients' keys that start with this.
    Prefix(String),
}

impl Gain {
    pub fn off_ring(at: Timestamp, node: &str, ring: Arc<Ring>) -> Self {
        let place = ring.place_of(node);
        Self { at, keys: Gained::OffRing(ring, place) }
    }

    pub fn of_prefix(at: Timestamp, prefix: &str) -> Self {
        Self { at, keys: Gained::Prefix(prefix.into()) }
    }

    pub fn ring(&self) -> Option<&Arc<Ring>> {
        if let Gained::OffRing(ring, _) = &self.keys { Some(ring) } else { None }
    }

    pub fn includes(&self, key: &Key) -> bool {
        let starts_with = |prefix: &str| key.as_bytes().starts_with(prefix.as_bytes());
        match &self.keys {
            Gained::OffRing(ring, place) => {
                place.is_none_or(|it| !ring.replicas(key).contains(&it))
            }
            Gained::Prefix(prefix) => starts_with(prefix) && !starts_with(MARK_PREFIX),
        }
    }
}
