//! One sidecar's picture of the cluster at one moment.

use std::ops::Index;
use std::sync::Arc;

use smallvec::SmallVec;

use super::fence::Fence;
use super::gain::Gain;
use super::ring::{Layout, Ring, RingIndex};
use crate::clock::Timestamp;
use crate::config::Settings;
use crate::node::{Endpoint, Server, Timing};
use crate::protocol::Key;

const DEFAULT_ITEM_SIZE: usize = 1 << 20;
const BACKLOG_BYTES: usize = 24 << 20;

/// A node's place in one [`View`]. Under another view it may be another node's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct NodeId(pub usize);

#[derive(Clone, Debug, PartialEq)]
pub struct View {
    pub settings: Arc<Settings>,
    /// The members, and the former members that keys are still moving off.
    pub nodes: Vec<NodeView>,
    /// The rings in use. There are several only while keys move. The first, which is called the
    /// oldest, is the one that holds the keys.
    pub rings: Vec<Placement>,
    /// Which of them this sidecar's own settings give.
    pub own_ring: usize,
    /// On which of them requests need a quorum: the own ring, once enough of its nodes answer.
    pub serving_ring: usize,
    /// The fewest replicas that a request must reach there: a majority under `require_majority`,
    /// or one.
    pub quorum: usize,
    /// No node has been told to refuse `flush_all`.
    pub flushable: bool,
    /// Every node evicts items when it is full.
    pub evicts: bool,
    /// Some node has had to evict since it started.
    pub has_evicted: bool,
    /// Every node lists its keys, so there is no need of the key index.
    pub lists_keys: bool,
    /// No node has been swept yet, so any of them may still refuse the list that it offers.
    pub is_unswept: bool,
    /// The smallest `item_size_max` among the nodes that store values.
    pub item_size: usize,
    /// The least memory that a node says it has.
    pub memory: usize,
    /// The date of the latest of the nodes' gains.
    pub last_gain: Timestamp,
}

#[derive(Clone, Debug, PartialEq)]
pub struct NodeView {
    pub name: String,
    /// `None` while the node is down.
    pub route: Option<Route>,
    pub in_own_zone: bool,
    /// It votes, and is given only the headers of values.
    pub is_witness: bool,
    pub trust: Trust,
    /// It holds nothing from before this time, so an earlier flush has left nothing on it.
    pub data_since: Timestamp,
    /// The CAS value of its ledger, as it was when this view took that in.
    pub ledger_cas: Option<u64>,
    /// Its settings say that it lists its keys.
    pub offers_list: bool,
    pub refill: Refill,
    pub gains: Vec<Gain>,
    pub fence: Fence,
}

/// What the last sweep of a node could give it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Refill {
    #[default]
    Complete,
    /// At that time, about so many keys were on the nodes and not in the key index.
    Partial { keys: u64, at: Timestamp },
}

impl NodeView {
    /// A node that is down, and of which nothing is known.
    pub fn new(name: String) -> Self {
        Self {
            name,
            route: None,
            in_own_zone: false,
            is_witness: false,
            trust: Trust::default(),
            data_since: Timestamp::ZERO,
            ledger_cas: None,
            offers_list: true,
            refill: Refill::Complete,
            gains: Vec::new(),
            fence: Fence::default(),
        }
    }

    /// Its copy of `key` counts only from this date on.
    pub fn gained_at(&self, key: &Key) -> Timestamp {
        let gains = self.gains.iter().filter(|gain| gain.includes(key));
        gains.map(|gain| gain.at).max().unwrap_or_default()
    }

    /// Names its route, among those of all nodes and views. `None` while it is down.
    #[inline]
    pub fn generation(&self) -> Option<u64> {
        self.route.as_ref().map(|route| route.generation)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub endpoint: Endpoint,
    /// New each time that the node is taken in.
    pub generation: u64,
    pub server: Server,
}

/// Whether a node has been given all that it should hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Trust {
    /// A sweep has given it the keys that were there before it.
    pub is_filled: bool,
    /// It has missed writes, and they have yet to be repaired.
    pub is_behind: bool,
}

impl Trust {
    #[inline]
    pub fn is_trusted(self) -> bool {
        self.is_filled && !self.is_behind
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Placement {
    pub ring: Arc<Ring>,
    /// For each of the ring's nodes its id, if its address is known here.
    pub nodes: Vec<Option<NodeId>>,
    /// Its nodes that are gone for good.
    pub forgotten: Vec<RingIndex>,
}

impl Placement {
    pub fn new(ring: Arc<Ring>, nodes: Vec<Option<NodeId>>) -> Self {
        Self { ring, nodes, forgotten: Vec::new() }
    }

    #[inline]
    pub fn node_at(&self, place: RingIndex) -> Option<NodeId> {
        self.nodes[usize::from(place.0)]
    }

    pub fn copies(&self) -> usize {
        self.ring.layout().copies
    }

    #[inline]
    pub fn replicas(&self, key: &Key) -> impl Iterator<Item = NodeId> {
        self.ring.replicas(key).iter().filter_map(|&place| self.node_at(place))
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
    pub node: NodeId,
    pub role: Role,
}

/// Whether a sweep or a replay gives a key to empty replicas that are joining.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Joining {
    /// To those of this sidecar's own ring.
    Fill,
    /// That is left to the move, which first sees whether they have room.
    Spare,
}

impl View {
    pub fn empty(settings: Arc<Settings>) -> Self {
        let ring = Arc::new(Ring::new(Layout::new(&[], settings.replicas)));
        Self {
            settings,
            nodes: Vec::new(),
            rings: vec![Placement::new(ring, Vec::new())],
            own_ring: 0,
            serving_ring: 0,
            quorum: 1,
            flushable: true,
            evicts: true,
            has_evicted: false,
            lists_keys: true,
            is_unswept: false,
            item_size: DEFAULT_ITEM_SIZE,
            memory: usize::MAX,
            last_gain: Timestamp::ZERO,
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

    pub fn is_replica(&self, node: NodeId, key: &Key) -> bool {
        self.replicas(key).iter().any(|replica| replica.node == node)
    }

    /// Old keys would only cost a joining replica memory if its ring were then given up.
    pub fn is_worth_filling(&self, key: &Key, replica: &Replica, joining: Joining) -> bool {
        replica.role != Role::Joining
            || joining == Joining::Fill && self.own_ring().replicas(key).any(|n| n == replica.node)
    }

    #[inline]
    pub fn own_ring(&self) -> &Placement {
        &self.rings[self.own_ring]
    }

    #[inline]
    pub fn serving_ring(&self) -> &Placement {
        &self.rings[self.serving_ring]
    }

    /// The ring that holds the keys, until they have moved off it.
    pub fn oldest_ring(&self) -> &Placement {
        &self.rings[0]
    }

    /// The members and the former members.
    pub fn ids(&self) -> impl Iterator<Item = NodeId> + use<> {
        (0..self.nodes.len()).map(NodeId)
    }

    /// Those of them that are not down.
    pub fn reachable(&self) -> impl Iterator<Item = NodeId> {
        self.ids().filter(|&node| self[node].route.is_some())
    }

    /// The nodes of this sidecar's own ring.
    pub fn members(&self) -> impl Iterator<Item = (NodeId, &NodeView)> {
        self.own_ring().nodes.iter().flatten().map(|&node| (node, &self[node]))
    }

    pub fn layout(&self) -> &Layout {
        self.own_ring().ring.layout()
    }

    pub fn timing(&self) -> Timing {
        Timing { timeout: self.settings.timeout, keepalive: self.settings.health_interval }
    }

    /// The bytes that each node's backlog may take.
    pub fn backlog_limit(&self) -> usize {
        BACKLOG_BYTES / self.nodes.len().clamp(3, 100)
    }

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

impl Index<NodeId> for View {
    type Output = NodeView;

    #[inline]
    fn index(&self, node: NodeId) -> &NodeView {
        &self.nodes[node.0]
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
        view.nodes[0].gains.push(Gain::off_ring(at, "0", ring.clone()));
        let keys = Vec::from_iter((0..50).filter_map(|i: u32| Key::new(i.to_string().as_bytes())));
        let is_gained = |key: &&Key| !ring.replicas(key).contains(&RingIndex(0));
        assert!((1..50).contains(&keys.iter().filter(is_gained).count()));
        for key in &keys {
            assert_eq!(view.predates_move(key, Timestamp(8)), is_gained(&key));
            assert!(!view.predates_move(key, at));
        }
    }
}
