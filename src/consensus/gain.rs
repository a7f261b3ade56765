//! The guard against leftovers of an earlier ring.
//!
//! A node that gains keys in a move may have held them long ago, and several such nodes can be a
//! majority. If it lists its keys, the move removes those copies. Otherwise its copies of the keys
//! that it gained count only if they are dated after the move began. A key that is given to it gets
//! such a date first, by an election.

use std::sync::Arc;

use super::ring::{Ring, RingIndex};
use super::view::{NodeView, View};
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
    fn includes(&self, key: &Key) -> bool {
        self.place.is_none_or(|place| !self.ring.replicas(key).contains(&place))
    }
}

impl NodeView {
    /// Its copy of `key` counts only from this date on.
    pub fn gained_at(&self, key: &Key) -> Timestamp {
        let gains = self.gains.iter().filter(|gain| gain.includes(key));
        gains.map(|gain| gain.at).max().unwrap_or_default()
    }
}

impl View {
    /// The earliest date with which a version of `key` counts on all of its replicas.
    pub fn earliest_date(&self, key: &Key) -> Timestamp {
        let replicas = self.replicas(key);
        replicas.iter().map(|replica| self[replica.node].gained_at(key)).max().unwrap_or_default()
    }

    /// Whether a version of this date may be a leftover, on one of the key's replicas.
    #[inline]
    pub fn predates_move(&self, key: &Key, date: Timestamp) -> bool {
        date < self.last_gain && date < self.earliest_date(key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::consensus::fixtures::{layout, view};

    #[test]
    fn only_the_keys_that_a_node_gained_need_a_later_date() {
        let (ring, at) = (Arc::new(Ring::new(layout(6))), Timestamp(9));
        let mut view = View { last_gain: at, ..view("uuu") };
        view.nodes[0].gains.push(Gain { at, place: ring.place_of("0"), ring: ring.clone() });
        let keys = Vec::from_iter((0..50).filter_map(|i: u32| Key::new(i.to_string().as_bytes())));
        let is_gained = |key: &&Key| !ring.replicas(key).contains(&RingIndex(0));
        assert!((1..50).contains(&keys.iter().filter(is_gained).count()));
        for key in &keys {
            assert_eq!(view.predates_move(key, Timestamp(8)), is_gained(&key));
            assert!(!view.predates_move(key, at));
        }
    }
}
