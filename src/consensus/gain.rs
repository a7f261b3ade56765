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
/// In a stored key, this is followed by a hash of a client's key, and then by the start of that.
pub const ALIAS: &str = "memquorum alias ";

#[derive(Clone, Debug, PartialEq)]
pub struct Gain {
    pub at: Timestamp,
    pub keys: Gained,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Gained {
    /// All that a ring did not place on the node, which had this place in it.
    OffRing(Arc<Ring>, Option<RingIndex>),
    /// Clients' keys that start with this, and with none of those longer prefixes.
    Prefix(String, Vec<String>),
}

impl Gain {
    pub fn off_ring(at: Timestamp, node: &str, ring: Arc<Ring>) -> Self {
        let place = ring.place_of(node);
        Self { at, keys: Gained::OffRing(ring, place) }
    }

    pub fn of_prefix(at: Timestamp, prefix: &str, but_for: Vec<String>) -> Self {
        Self { at, keys: Gained::Prefix(prefix.into(), but_for) }
    }

    pub fn ring(&self) -> Option<&Arc<Ring>> {
        if let Gained::OffRing(ring, _) = &self.keys { Some(ring) } else { None }
    }

    pub fn includes(&self, key: &Key) -> bool {
        match &self.keys {
            Gained::OffRing(ring, place) => {
                place.is_none_or(|it| !ring.replicas(key).contains(&it))
            }
            Gained::Prefix(prefix, but_for) => {
                let stored = key.as_bytes();
                let alias = stored.strip_prefix(ALIAS.as_bytes());
                let start = alias.and_then(|it| it.get(size_of::<u128>()..)).unwrap_or(stored);
                let starts_with = |prefix: &String| start.starts_with(prefix.as_bytes());
                starts_with(prefix)
                    && !but_for.iter().any(starts_with)
                    && !stored.starts_with(MARK_PREFIX.as_bytes())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_includes_aliases_of_its_keys_but_no_longer_prefix_and_no_mark() {
        let alias = format!("{ALIAS}{}", "#".repeat(16));
        for (prefix, key, is_included) in [
            ("a", "a1", true),
            ("a", "b1", false),
            ("a", "ab1", false),
            ("a", &format!("{alias}a 1"), true),
            ("a", &format!("{alias}ab 1"), false),
            ("", "memquorum mark lease", false),
        ] {
            let gain = Gain::of_prefix(Timestamp::ZERO, prefix, vec!["ab".into()]);
            assert_eq!(gain.includes(&Key::new(key.as_bytes()).unwrap()), is_included, "{key}");
        }
    }
}
