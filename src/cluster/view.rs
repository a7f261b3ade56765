//! One sidecar's picture of the cluster at one moment.

use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::{Flushes, Layout, Node, Ring};
use crate::clock::Timestamp;
use crate::config::Settings;
use crate::node::{Endpoint, Server, Timing};
use crate::protocol::Key;
use crate::timing::TOMBSTONE_TTL;

const DEFAULT_ITEM_SIZE: usize = 1 << 20;
const BACKLOG_BYTES: usize = 24 << 20;

#[derive(Clone, Debug, PartialEq)]
pub struct View {
    pub settings: Arc<Settings>,
    /// The members, and the former members that keys are still moving off.
    pub nodes: Vec<NodeView>,
    /// The rings in use, oldest first. There are several only while keys move.
    pub rings: Vec<Placement>,
    /// Which of them this sidecar's own settings give.
    pub own_ring: usize,
    pub flushes: Flushes,
    /// The fewest replicas that a request must reach: a majority under `require_majority`, or one.
    pub quorum: usize,
    /// No node has been told to refuse `flush_all`.
    pub flushable: bool,
    /// Every node evicts items when it is full.
    pub evicts: bool,
    /// Every node says that it lists its keys.
    pub lists_keys: bool,
    /// The smallest `item_size_max` among the nodes.
    pub item_size: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub struct NodeView {
    pub node: Arc<Node>,
    /// `None` while the node is down.
    pub route: Option<Route>,
    pub in_own_zone: bool,
    pub trust: Trust,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub endpoint: Endpoint,
    /// New each time that the node is taken in.
    pub generation: u64,
    pub server: Server,
}

/// What a node's copies, and its lack of one, are worth.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Trust {
    /// It has held every key that was written since then; `None` until it has been filled.
    pub whole_since: Option<Timestamp>,
    /// It has missed writes since then, so it may hold what the others have deleted.
    pub behind_since: Option<Timestamp>,
}

impl Trust {
    #[inline]
    pub fn is_full(self) -> bool {
        self.whole_since.is_some() && self.behind_since.is_none()
    }

    /// Whether this node's lack of a key shows that a copy on `other` is stale.
    pub fn outranks(self, other: Self) -> bool {
        self.is_full() && self.whole_since < other.behind_since
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Placement {
    pub ring: Arc<Ring>,
    /// For each of the ring's nodes its place in [`View::nodes`], if its address is known here.
    pub nodes: Vec<Option<usize>>,
}

impl Placement {
    fn copies(&self) -> usize {
        self.ring.layout().copies
    }

    #[inline]
    pub fn replicas(&self, key: &Key) -> impl Iterator<Item = usize> {
        self.ring.replicas(key).iter().filter_map(|&node| self.nodes[usize::from(node)])
    }
}

/// A replica's part in a key's move, the most trusted first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    /// In every ring, so every sidecar writes to it.
    Steady,
    /// In the oldest ring.
    Leaving,
    /// It may hold nothing yet, or a copy left from long ago.
    Joining,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Replica {
    /// Its place in [`View::nodes`].
    pub node: usize,
    pub role: Role,
}

impl View {
    pub fn empty(settings: Arc<Settings>) -> Self {
        let ring = Arc::new(Ring::new(Layout::new(&[], settings.replicas)));
        Self {
            settings,
            nodes: Vec::new(),
            rings: vec![Placement { ring, nodes: Vec::new() }],
            own_ring: 0,
            flushes: Flushes::default(),
            quorum: 1,
            flushable: true,
            evicts: true,
            lists_keys: true,
            item_size: DEFAULT_ITEM_SIZE,
        }
    }

    /// A key's replicas under all the rings in use.
    #[inline]
    pub fn replicas(&self, key: &Key) -> SmallVec<[Replica; 6]> {
        let mut replicas = SmallVec::new();
        if let [only] = &self.rings[..] {
            only.replicas(key).for_each(|node| replicas.push(Replica { node, role: Role::Steady }));
            return replicas;
        }
        for (age, placement) in self.rings.iter().enumerate() {
            for node in placement.replicas(key) {
                if replicas.iter().all(|replica: &Replica| replica.node != node) {
                    let steady = self.rings.iter().all(|p| p.replicas(key).any(|n| n == node));
                    let moving = if age == 0 { Role::Leaving } else { Role::Joining };
                    replicas
                        .push(Replica { node, role: if steady { Role::Steady } else { moving } });
                }
            }
        }
        replicas
    }

    /// The nodes of this sidecar's own ring, with their places.
    pub fn members(&self) -> impl Iterator<Item = (usize, &NodeView)> {
        self.rings[self.own_ring].nodes.iter().flatten().map(|&node| (node, &self.nodes[node]))
    }

    pub fn layout(&self) -> &Layout {
        self.rings[self.own_ring].ring.layout()
    }

    #[inline]
    pub fn majority(&self) -> usize {
        self.layout().copies / 2 + 1
    }

    /// Whether the replicas of `key` that were `reached` are enough for a request.
    ///
    /// While keys move, a majority of the new replicas is not enough under `require_majority`.
    /// It could have no node in common with a majority of the old ones.
    #[inline]
    pub fn has_quorum(&self, key: &Key, reached: impl Fn(usize) -> bool) -> bool {
        let count = |ring: &Placement| ring.replicas(key).filter(|&node| reached(node)).count();
        if !self.settings.require_majority {
            return self.rings.iter().any(|ring| count(ring) > 0);
        }
        count(&self.rings[self.own_ring]) >= self.quorum
            && self.other_rings().all(|ring| count(ring) + self.spare(ring) >= ring.copies())
    }

    /// Whether every key has its quorum on the rings that it is to leave.
    pub fn reaches_earlier_rings(&self) -> bool {
        let is_down = |node: &&Option<usize>| node.is_none_or(|n| self.nodes[n].route.is_none());
        let is_reached = |ring: &Placement| {
            ring.nodes.iter().filter(is_down).count().min(ring.copies()) <= self.spare(ring)
        };
        !self.settings.require_majority || self.other_rings().all(is_reached)
    }

    fn other_rings(&self) -> impl Iterator<Item = &Placement> {
        let rings = self.rings.iter().enumerate();
        rings.filter(|(index, _)| *index != self.own_ring).map(|(_, ring)| ring)
    }

    /// How many of a key's replicas on `ring` can be done without: fewer than any write reached.
    fn spare(&self, ring: &Placement) -> usize {
        self.quorum.max(ring.copies() / 2 + 1) - 1
    }

    pub fn timing(&self) -> Timing {
        Timing { timeout: self.settings.timeout, keepalive: self.settings.health_interval }
    }

    /// How long nodes keep a tombstone or an expired value.
    pub fn hold(&self, replica_missing: bool) -> Duration {
        if replica_missing { self.settings.tombstone_ttl.max(TOMBSTONE_TTL) } else { TOMBSTONE_TTL }
    }

    /// The bytes that each node's backlog may take.
    pub fn backlog_limit(&self) -> usize {
        BACKLOG_BYTES / self.nodes.len().clamp(3, 100)
    }
}
