//! Going from one list of nodes to the next: which rings a sidecar uses, and which nodes for them.

use super::node_record::NodeRecord;
use super::roster::Roster;
use crate::clock::Timestamp;
use crate::consensus::ledger::RingDates;
use crate::consensus::quorum::majority_of;
use crate::consensus::ring::{Layout, RingIndex};
use crate::consensus::view::View;
use crate::node::{Address, Member};
use crate::timing::RING_HEARTBEAT;

/// The fewest copies that survive a failure and stay right.
pub const FEWEST_SAFE_COPIES: usize = 3;

impl Roster {
    /// Takes up the listed nodes' ring once that can serve every key, by the `last` view. Until
    /// then the sidecar goes on using the ring before, so that no keys move off it.
    pub fn follow_listing(&mut self, last: &View) {
        let is_up = |node| self.nodes.get(&last[node].name).is_some_and(NodeRecord::is_up);
        let can_serve = || {
            *last.layout() == self.layout
                && !self.is_too_small(&self.layout)
                && !self.members().any(NodeRecord::is_untried)
                && last.own_ring().has_majority_for_all_keys(is_up)
        };
        if self.previous_layout.is_some() && (!self.settings.require_majority || can_serve()) {
            self.previous_layout = None;
        }
    }

    /// The ring on which requests need a quorum, besides the oldest.
    pub fn serving_layout(&self) -> &Layout {
        self.previous_layout.as_ref().unwrap_or(&self.layout)
    }

    /// How many copies the cluster is meant to have. Where only discovery knows, a cluster that has
    /// three is meant to keep them.
    pub fn intended_copies(&self) -> Option<usize> {
        self.settings.intended_copies.or_else(|| {
            let oldest = *self.ledger.rings_in_use().first()?;
            let is_left = |name: &&String| !self.ledger.is_forgotten(name, oldest.id);
            let left = oldest.layout.nodes.keys().filter(is_left).count();
            Some(left.min(oldest.layout.copies).min(FEWEST_SAFE_COPIES))
        })
    }

    /// Whether it has no majority of those copies. A source that lists only one node of three must
    /// neither found a cluster on it, nor shrink one to it.
    fn is_too_small(&self, layout: &Layout) -> bool {
        self.settings.require_majority
            && self.intended_copies().is_some_and(|intended| layout.copies * 2 <= intended)
    }

    /// Whether other sidecars may be told of it. One that is too small may only stay in use.
    fn may_use(&self, layout: &Layout) -> bool {
        let is_in_use = || self.ledger.rings().get(&layout.id()).is_some_and(RingDates::is_in_use);
        !layout.nodes.is_empty() && (!self.is_too_small(layout) || is_in_use())
    }

    /// The fewest replicas on the serving ring that a request must reach.
    pub fn quorum(&self) -> usize {
        let layout = self.serving_layout();
        if !self.settings.require_majority {
            1
        } else if self.may_use(layout) {
            majority_of(layout.copies)
        } else {
            layout.copies + 1
        }
    }

    /// Tells other sidecars which rings this one uses.
    pub fn announce_rings(&mut self, now: Timestamp) {
        // Until a node has been read, a ring that the fleet has long used would look new.
        if !self.has_connection() || self.cannot_start() {
            return;
        }
        for layout in self.previous_layout.iter().chain([&self.layout]) {
            if self.may_use(layout) {
                self.ledger.use_ring(layout, now, RING_HEARTBEAT);
            }
        }
    }

    /// Whether it can serve no key on a ring that nobody else uses, as when its nodes are misspelt.
    /// Others must not begin a resize for that.
    fn cannot_start(&self) -> bool {
        let is_up = |name: &&String| self.nodes.get(*name).is_some_and(NodeRecord::is_up);
        self.previous_layout.is_none()
            && !self.ledger.rings().contains_key(&self.layout.id())
            && self.layout.nodes.keys().filter(is_up).count() < self.quorum()
    }

    /// Whether a ring in use has a node of this name, which has not been forgotten.
    pub fn is_placed(&self, name: &str) -> bool {
        let rings = self.ledger.rings_in_use();
        self.layout.nodes.contains_key(name)
            || rings.iter().any(|ring| {
                ring.layout.nodes.contains_key(name) && !self.ledger.is_forgotten(name, ring.id)
            })
    }

    /// The places of the ring's nodes that no request waits for any more.
    ///
    /// A cluster that is meant to have one copy has no majority to protect, so it forgets a node
    /// that is neither listed nor reachable without being told to.
    pub fn forgotten_on(&self, layout: &Layout) -> Vec<RingIndex> {
        let has_one_copy = layout.copies == 1 && self.settings.intended_copies == Some(1);
        let is_forgotten = |name: &String| {
            !self.layout.nodes.contains_key(name)
                && !self.nodes.get(name).is_some_and(NodeRecord::is_up)
                && (has_one_copy || self.ledger.is_forgotten(name, layout.id()))
        };
        let places = layout.nodes.keys().zip((0..=u16::MAX).map(RingIndex));
        places.filter(|(name, _)| is_forgotten(name)).map(|(_, place)| place).collect()
    }

    /// A forgotten name that is listed and answers again stands for a node like any other.
    pub fn recall_forgotten_members(&mut self, now: Timestamp) {
        let Some(oldest) = self.ledger.rings_in_use().first().map(|ring| ring.id) else { return };
        for name in self.layout.nodes.keys() {
            if self.ledger.is_forgotten(name, oldest)
                && self.nodes.get(name).is_some_and(NodeRecord::is_up)
            {
                self.ledger.take_name(name, now);
            }
        }
    }

    /// A sidecar needs the oldest ring even if it was never told of those nodes, as
    /// when it has started during a resize. So it looks for them where other sidecars found them.
    pub fn find_former_members(&mut self) {
        let rings = self.ledger.rings_in_use();
        let Some(oldest) = rings.first() else { return };
        let unknown = oldest.layout.nodes.iter().filter(|(name, _)| {
            !self.nodes.contains_key(*name) && !self.ledger.is_forgotten(name, oldest.id)
        });
        let found = unknown.filter_map(|(name, zone)| {
            let socket = self.ledger.claim(name)?.machine.socket;
            // TLS needs the host's name, which is usually in the node's.
            let host = name.parse().map_or_else(|_| socket.ip().to_string(), |a: Address| a.host);
            let address = Address { host, port: socket.port(), ip: Some(socket.ip()) };
            let is_witness = oldest.layout.witnesses.contains(name);
            Some(Member { name: name.clone(), address, zone: zone.clone(), is_witness })
        });
        for member in Vec::from_iter(found) {
            let record = NodeRecord { is_from_ledger: true, ..NodeRecord::new(member.clone()) };
            self.nodes.insert(member.name, record);
        }
    }
}
