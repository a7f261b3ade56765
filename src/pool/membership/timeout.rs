//! How long a silent node is waited for.
//!
//! `replication.timeout` is for a node that can be done without. Giving up on any other would only
//! turn slow answers into errors.

use std::time::Duration;

use crate::consensus::quorum::majority_of;
use crate::consensus::view::{NodeId, Placement};
use crate::pool::live_view::LiveView;
use crate::pool::node::Node;
use crate::timing::longest_wait;

impl LiveView {
    /// How long `node` may make no progress before it is marked down: twice as long as a quorum
    /// is taking without it, within `replication.timeout` and [`longest_wait`].
    pub fn timeout_of(&self, node: &Node) -> Duration {
        let timeout = self.settings.timeout;
        let Some(node) = self.id_of(node) else { return timeout };
        let delays = [self.oldest_ring(), self.serving_ring(), self.own_ring()]
            .into_iter()
            .filter(|ring| ring.nodes.contains(&Some(node)))
            .map(|ring| self.delay_without(node, ring));
        delays.max().unwrap_or_default().saturating_mul(2).clamp(timeout, longest_wait(timeout))
    }

    /// How long the other nodes of the ring take to give every key a quorum.
    fn delay_without(&self, node: NodeId, ring: &Placement) -> Duration {
        let others = ring.nodes.iter().filter(|&&other| other != Some(node));
        let delay = |other: &Option<NodeId>| match *other {
            Some(other) if self.can_stand_in(other, node) => self.node(other).delay(),
            _ => Duration::MAX,
        };
        let mut delays: Vec<Duration> = others.map(delay).collect();
        delays.sort_unstable();
        // Some key may have all the slowest nodes as its replicas.
        let quorum = if self.settings.require_majority { majority_of(ring.copies()) } else { 1 };
        let needed = delays.len() + quorum - ring.copies();
        delays.get(needed).copied().unwrap_or(Duration::MAX)
    }

    /// Nodes that are being taken in are compared with each other too, since at first all are.
    fn can_stand_in(&self, other: NodeId, node: NodeId) -> bool {
        let cannot_vouch = self.settings.require_majority
            && self.oldest_ring().nodes.contains(&Some(other))
            && self[node].trust.is_filled
            && !self[other].trust.is_filled;
        self[node].route.is_none() || self.is_in_use(other) && !cannot_vouch
    }

    /// The view takes in a failure only a moment later, in which another node could be given up.
    fn is_in_use(&self, node: NodeId) -> bool {
        self[node].generation().is_some_and(|route| self.node(node).failure(route).is_none())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::config::Settings;
    use crate::consensus::fixtures::view;
    use crate::consensus::view::View;

    #[test]
    fn a_node_is_waited_for_as_long_as_the_others_cannot_stand_in() {
        // The states, with the silent node first; the others' delays; `require_majority`; the wait.
        for (states, delays, require_majority, expected) in [
            ("uuu", &[1, 1][..], true, 100),
            ("ubb", &[1, 1], true, 100),
            ("uuu", &[1, 150], true, 300),
            ("uuu", &[700, 700], true, 1000),
            ("uud", &[1, 1], true, 1000),
            ("uue", &[1, 1], true, 1000),
            ("eee", &[1, 1], true, 100),
            ("ddd", &[1, 1], true, 100),
            ("ddd", &[150, 150], true, 300),
            ("uu", &[1], true, 1000),
            ("uuuuu", &[1, 1, 1, 1], true, 100),
            ("uuuud", &[1, 1, 1, 1], true, 1000),
            ("uud", &[1, 1], false, 100),
            ("uuu", &[150, 400], false, 300),
            ("udd", &[1, 1], false, 1000),
        ] {
            let settings = Arc::new(Settings { require_majority, ..Settings::default() });
            let view = View { settings, ..view(states) };
            let nodes = Vec::from_iter(view.nodes.iter().map(|_| Arc::<Node>::default()));
            let view = LiveView::new(view, nodes.clone());
            for (other, &delay) in nodes[1..].iter().zip(delays) {
                other.note_delay(Duration::from_millis(delay));
            }
            let wait = view.timeout_of(&nodes[0]);
            assert_eq!(wait.as_millis(), expected, "{states} {delays:?} {require_majority}");
        }
    }
}
