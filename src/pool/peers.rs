//! One thread's links to the nodes of a view.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::distance::{Distance, distances};
use super::flush::check::FlushCheck;
use super::live_view::LiveView;
use super::node::Node;
use super::shared::Shared;
use crate::clock::Timestamp;
use crate::consensus::fence::Fence;
use crate::consensus::ring::RingIndex;
use crate::consensus::transaction::{LinkState, Links};
use crate::consensus::view::{NodeId, NodeView, Route};
use crate::node::{Answer, Command, Link, Patience, RoundTrips};
use crate::protocol::Key;
use crate::timing::patience;

/// While there are requests, nodes are compared this often.
const COMPARE_EVERY: Duration = Duration::from_millis(10);
/// Reads pass over the nodes that are far, so those are timed with a no-op this often.
const PROBE_EVERY: Duration = Duration::from_millis(100);
/// With fewer under way, a worker has too little to gather for its own load to be the cause.
const MANY_COMMANDS: usize = 16;
/// A node is quick if this many of its round trips fit in the time that requests wait for one.
const QUICK_ROUND_TRIPS: u32 = 4;

pub struct Peer {
    pub link: Link,
    pub node: Arc<Node>,
    pub route: Route,
    pub in_own_zone: Cell<bool>,
    pub is_witness: Cell<bool>,
    pub distance: Cell<Distance>,
    /// Until when it counted as one of the nearest.
    near_at: Cell<Timestamp>,
    pub flush_check: Rc<FlushCheck>,
    /// It has been sent plain writes since the last `landed` mark.
    pub has_unmarked_writes: Cell<bool>,
}

impl Peer {
    fn start(
        node: &Arc<Node>,
        route: &Route,
        shared: &Arc<Shared>,
        batch: &Rc<Cell<u64>>,
    ) -> Rc<Self> {
        let peer = Rc::new(Self {
            link: Link::default(),
            node: node.clone(),
            route: route.clone(),
            in_own_zone: Cell::default(),
            is_witness: Cell::default(),
            distance: Cell::default(),
            near_at: Cell::default(),
            flush_check: FlushCheck::new(shared.clone()),
            has_unmarked_writes: Cell::new(false),
        });
        peer.link.set_server(route.server);
        let (own, shared, batch) = (peer.clone(), shared.clone(), batch.clone());
        tokio::task::spawn_local(async move {
            shared.run_link(&own.link, &own.node, &own.route, Some(&batch)).await;
        });
        peer
    }

    /// Whether the node is still there.
    pub async fn answers(&self) -> bool {
        self.link.ask(Command::Noop).await != Answer::Lost
    }

    /// For a node that has left the cluster. Requests under way may still need it for a majority.
    fn close_when_answered(self: &Rc<Self>) {
        let peer = self.clone();
        tokio::task::spawn_local(async move {
            if peer.link.pending() > 0 {
                peer.answers().await;
            }
            peer.link.close();
        });
    }

    /// Connects, and learns how far the node is.
    pub fn warm_up(self: &Rc<Self>, now: Timestamp) {
        self.flush_check.send(&self.link, now);
        self.time_round_trips();
    }

    /// Times enough no-ops, one after another, to decide its usual round trip.
    fn time_round_trips(self: &Rc<Self>) {
        let peer = self.clone();
        tokio::task::spawn_local(async move {
            for _ in 0..RoundTrips::NEEDED {
                peer.answers().await;
            }
        });
    }

    /// Whether requests should do without it where they can.
    #[inline]
    pub fn is_avoided(&self) -> bool {
        self.link.is_lagging() || self.link.is_stalled() || self.distance.get().is_slow
    }
}

pub struct Peers {
    pub view: Arc<LiveView>,
    /// In the order of the view's nodes.
    peers: Vec<Option<Rc<Peer>>>,
    /// In the order of the own ring's nodes, those that are trusted.
    trusted: Vec<Option<Rc<Peer>>>,
    /// Changes when a node may have lost its items. `None` if there is no need of the key index.
    pub index_epoch: Option<u64>,
    has_fences: bool,
    compared_at: Cell<Timestamp>,
    probed_at: Cell<Timestamp>,
}

impl Peers {
    pub fn none(view: Arc<LiveView>) -> Self {
        Self {
            view,
            peers: Vec::new(),
            trusted: Vec::new(),
            index_epoch: None,
            has_fences: false,
            compared_at: Cell::default(),
            probed_at: Cell::default(),
        }
    }

    /// Keeps the links that the newest view still has a use for, and closes the others. Each
    /// raises `batch` when it writes.
    pub fn follow(&self, shared: &Arc<Shared>, batch: &Rc<Cell<u64>>) -> Self {
        let view = shared.view();
        let mut old: Vec<&Rc<Peer>> = self.peers.iter().flatten().collect();
        let link = |id: NodeId| {
            let NodeView { route, in_own_zone, is_witness, .. } = &view[id];
            let route = route.as_ref()?;
            let peer = match old.iter().position(|peer| peer.route.generation == route.generation) {
                Some(index) => old.remove(index).clone(),
                None => Peer::start(view.node(id), route, shared, batch),
            };
            peer.in_own_zone.set(*in_own_zone);
            peer.is_witness.set(*is_witness);
            Some(peer)
        };
        let peers: Vec<_> = view.ids().map(link).collect();
        for peer in old {
            match view.id_of(&peer.node) {
                Some(_) => peer.link.close(),
                None => peer.close_when_answered(),
            }
        }
        let trusted = (view.own_ring().nodes.iter())
            .map(|node| peers[node.filter(|&node| view[node].trust.is_trusted())?.0].clone());
        let index_epoch = (!view.lists_keys || view.is_unswept).then(|| {
            view.nodes.iter().fold(0, |epoch, NodeView { route, trust, data_since, .. }| {
                let generation = route.as_ref().map_or(0, |route| route.generation);
                let filled_at = if trust.is_filled { data_since.0 } else { u64::MAX };
                xxh3_64_with_seed(&(generation ^ filled_at).to_le_bytes(), epoch)
            })
        });
        let has_fences = view.nodes.iter().any(|node| node.fence != Fence::default());
        let trusted = trusted.collect();
        Self { trusted, index_epoch, has_fences, peers, ..Self::none(view) }
    }

    /// Keeps each peer's `distance` up to date. Every request calls it.
    #[inline]
    pub fn measure(&self, now: Timestamp) {
        if now.distance(self.compared_at.get()) >= COMPARE_EVERY {
            self.compare(now);
        }
    }

    #[cold]
    fn compare(&self, now: Timestamp) {
        self.compared_at.set(now);
        let is_probe_due = now.distance(self.probed_at.get()) >= PROBE_EVERY;
        if is_probe_due {
            self.probed_at.set(now);
        }
        let round_trips: Vec<_> = self.all_open().map(|(_, p)| p.link.round_trips()).collect();
        for ((_, peer), distance) in self.all_open().zip(distances(&round_trips)) {
            if peer.distance.replace(distance).tier == 0 {
                peer.near_at.set(now);
            }
            // One burst of work can make a node seem far, and no read would show that it is over.
            if distance.tier > 0 && now.distance(peer.near_at.get()) < PROBE_EVERY {
                peer.time_round_trips();
            } else if is_probe_due && distance.tier > 0 {
                peer.link.send(Command::Noop, None, 0, Patience::Wait);
            }
        }
    }

    /// The open link to a node of the own ring, if the node is filled and has no debt.
    #[inline]
    pub fn trusted(&self, node: RingIndex) -> Option<&Peer> {
        self.trusted.get(usize::from(node.0))?.as_deref().filter(|peer| peer.link.is_open())
    }

    /// The link to a node of the view, unless the node is down or the link has just failed.
    #[inline]
    pub fn open(&self, node: NodeId) -> Option<&Rc<Peer>> {
        self.peers.get(node.0)?.as_ref().filter(|peer| peer.link.is_open())
    }

    pub fn all_open(&self) -> impl Iterator<Item = (NodeId, &Rc<Peer>)> {
        (0..self.peers.len()).map(NodeId).filter_map(|node| Some((node, self.open(node)?)))
    }

    /// The open links to those of the key's replicas that store values.
    pub fn open_holders(&self, key: &Key) -> impl Iterator<Item = &Rc<Peer>> {
        let replicas = self.view.replicas(key).into_iter();
        replicas.filter_map(|it| self.open(it.node)).filter(|peer| !peer.is_witness.get())
    }

    /// The lowest CAS value with which a copy of `key` counts on this node of the own ring.
    #[inline]
    pub fn fence_limit(&self, place: RingIndex, key: &Key) -> u64 {
        if !self.has_fences {
            return 0;
        }
        let node = self.view.own_ring().node_at(place);
        node.map_or(0, |node| self.view[node].fence.limit(key))
    }

    /// How long commands are waiting at the least busy of the nodes in use, if many are under way.
    /// `None` if none is.
    pub fn queueing(&self) -> Option<Duration> {
        let links = || self.peers.iter().flatten().map(|peer| &peer.link);
        let pending: usize = links().map(Link::pending).sum();
        if pending < MANY_COMMANDS {
            return (pending > 0).then_some(Duration::ZERO);
        }
        let in_use = links().filter(|link| link.pending() > 0);
        in_use.map(|link| link.round_trips().queueing()).min()
    }

    /// How long it takes to hear from most of the nodes in use.
    pub fn usual_round_trip(&self) -> Duration {
        let usual = self.all_open().filter_map(|(_, peer)| peer.link.round_trips().usual());
        let mut usual: Vec<Duration> = usual.collect();
        usual.sort_unstable();
        usual.get(usual.len() / 2).copied().unwrap_or_default()
    }

    /// Grows whenever a link loses commands, which it can do and stay open.
    pub fn losses(&self) -> u64 {
        self.peers.iter().flatten().map(|peer| peer.link.losses()).sum()
    }

    /// Spares later updates those of the key's replicas that lag, if the others are a majority.
    pub fn exclude_lagging(&self, key: &Key) {
        if !self.view.is_majority(key, |node| self.open(node).is_some_and(|p| !self.lags(p))) {
            return;
        }
        for peer in self.view.replicas(key).iter().filter_map(|replica| self.open(replica.node)) {
            if self.lags(peer) {
                peer.node.exclude();
            }
        }
    }

    /// To do without a node costs it a debt, so updates go back to one as soon as it is quick.
    fn lags(&self, Peer { link, .. }: &Peer) -> bool {
        let quick = patience(self.view.settings.timeout) / QUICK_ROUND_TRIPS;
        let is_quick = || link.round_trips().longest().is_some_and(|longest| longest < quick);
        link.is_lagging() && (link.is_stalled() || !is_quick())
    }
}

impl Links for Peers {
    fn state(&self, node: NodeId) -> LinkState {
        let Some(peer) = self.open(node) else { return LinkState::Closed };
        if !self.lags(peer) {
            if peer.distance.get().is_slow { LinkState::Slow } else { LinkState::Prompt }
        } else if peer.node.is_excluded() {
            peer.node.exclude();
            LinkState::Excluded
        } else {
            LinkState::Lagging
        }
    }
}
