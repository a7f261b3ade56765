//! One thread's links to the nodes of a view.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use super::flush_check::FlushCheck;
use super::transaction::{LinkState, Links};
use crate::cluster::{Board, Flushes, Node, NodeId, NodeView, RingIndex, Route, View};
use crate::node::{Answer, Command, Link};

/// What all the links of one thread write to.
pub(super) struct LinkShared {
    /// Raised whenever a link writes.
    pub batch: Cell<u64>,
    pub flushes: Rc<Cell<Flushes>>,
}

pub struct Peer {
    pub link: Link,
    pub node: Arc<Node>,
    pub route: Route,
    pub(super) in_own_zone: Cell<bool>,
    pub(super) flush_check: Rc<FlushCheck>,
    /// It has kept an update waiting, so others do without it for as long as it lags.
    excluded: Cell<bool>,
}

impl Peer {
    fn start(
        node: &Arc<Node>,
        route: &Route,
        board: &Arc<Board>,
        shared: &Rc<LinkShared>,
    ) -> Rc<Self> {
        let peer = Rc::new(Self {
            link: Link::default(),
            node: node.clone(),
            route: route.clone(),
            in_own_zone: Cell::default(),
            flush_check: FlushCheck::new(shared.flushes.clone()),
            excluded: Cell::new(false),
        });
        peer.link.set_server(route.server);
        let (own, board, shared) = (peer.clone(), board.clone(), shared.clone());
        tokio::task::spawn_local(async move {
            let writing = || shared.batch.set(shared.batch.get().wrapping_add(1));
            board.run_link(&own.link, &own.node, &own.route, writing).await;
        });
        peer
    }

    /// Whether the node is still there.
    pub async fn answers(&self) -> bool {
        self.link.ask(Command::Noop).await != Answer::Lost
    }
}

pub struct Peers {
    pub view: Arc<View>,
    /// In the order of the view's nodes.
    peers: Vec<Option<Rc<Peer>>>,
    /// In the order of the own ring's nodes, those that are trusted.
    trusted: Vec<Option<Rc<Peer>>>,
}

impl Peers {
    pub(super) fn none(view: Arc<View>) -> Self {
        Self { view, peers: Vec::new(), trusted: Vec::new() }
    }

    /// Keeps the links that the board's view still has a use for, and closes the others.
    pub(super) fn follow(&self, board: &Arc<Board>, shared: &Rc<LinkShared>) -> Self {
        let view = board.view();
        let mut old: Vec<&Rc<Peer>> = self.peers.iter().flatten().collect();
        let link = |NodeView { node, route, in_own_zone, .. }: &NodeView| {
            let route = route.as_ref()?;
            let peer = match old.iter().position(|peer| peer.route.generation == route.generation) {
                Some(index) => old.remove(index).clone(),
                None => Peer::start(node, route, board, shared),
            };
            peer.in_own_zone.set(*in_own_zone);
            Some(peer)
        };
        let peers: Vec<_> = view.nodes.iter().map(link).collect();
        old.iter().for_each(|peer| peer.link.close());
        let trusted = (view.own_ring().nodes.iter())
            .map(|node| peers[node.filter(|&node| view[node].trust.is_trusted())?.0].clone());
        Self { trusted: trusted.collect(), view, peers }
    }

    /// The open link to a node of the own ring, if the node lacks nothing and holds nothing stale.
    #[inline]
    pub(super) fn trusted(&self, node: RingIndex) -> Option<&Peer> {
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

    /// Grows whenever a link loses commands, which it can do and stay open.
    pub fn losses(&self) -> u64 {
        self.peers.iter().flatten().map(|peer| peer.link.losses()).sum()
    }

    /// Spares later updates those of these nodes that are slow.
    pub(super) fn exclude_lagging(&self, nodes: impl Iterator<Item = NodeId>) {
        for peer in nodes.filter_map(|node| self.open(node)) {
            peer.excluded.set(peer.link.is_lagging());
        }
    }
}

impl Links for Peers {
    fn state(&self, node: NodeId) -> LinkState {
        let Some(peer) = self.open(node) else { return LinkState::Closed };
        if !peer.link.is_lagging() {
            peer.excluded.set(false);
            LinkState::Prompt
        } else if peer.excluded.get() {
            LinkState::Excluded
        } else {
            LinkState::Lagging
        }
    }
}
