//! One thread's links to the nodes of a view.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::join_all;

use crate::clock::Timestamp;
use crate::cluster::{Board, Node, NodeView, Route, View};
use crate::node::{Answer, Command, Link};
use crate::protocol::Key;

pub struct Peer {
    pub link: Link,
    pub node: Arc<Node>,
    pub route: Route,
    pub(super) in_own_zone: Cell<bool>,
    pub(super) flushes_checked_at: Cell<Timestamp>,
    /// Updates do without it, because it has kept one waiting.
    pub(super) shunned: Cell<bool>,
}

impl Peer {
    /// Whether the node is still there.
    pub async fn answers(&self) -> bool {
        self.link.ask(Command::Noop).await != Answer::Lost
    }

    /// `turn` is raised whenever the link writes.
    fn start(
        node: &Arc<Node>,
        route: &Route,
        board: &Arc<Board>,
        turn: &Rc<Cell<u64>>,
    ) -> Rc<Self> {
        let peer = Rc::new(Self {
            link: Link::default(),
            node: node.clone(),
            route: route.clone(),
            in_own_zone: Cell::default(),
            flushes_checked_at: Cell::default(),
            shunned: Cell::new(false),
        });
        peer.link.set_server(route.server);
        let (own, board, turn) = (peer.clone(), board.clone(), turn.clone());
        tokio::task::spawn_local(async move {
            let writing = || turn.set(turn.get().wrapping_add(1));
            board.run_link(&own.link, &own.node, &own.route, writing).await;
        });
        peer
    }
}

pub struct Peers {
    pub view: Arc<View>,
    /// In the order of the view's nodes.
    peers: Vec<Option<Rc<Peer>>>,
    /// In the order of the own ring's nodes, those that can be taken at their word.
    trusted: Vec<Option<Rc<Peer>>>,
}

impl Peers {
    pub(super) fn none(view: Arc<View>) -> Self {
        Self { view, peers: Vec::new(), trusted: Vec::new() }
    }

    /// Keeps the links that the board's view still has a use for, and closes the others.
    pub(super) fn follow(&self, board: &Arc<Board>, turn: &Rc<Cell<u64>>) -> Self {
        let view = board.view();
        let mut old: Vec<&Rc<Peer>> = self.peers.iter().flatten().collect();
        let link = |NodeView { node, route, in_own_zone, .. }: &NodeView| {
            let route = route.as_ref()?;
            let peer = match old.iter().position(|peer| peer.route.generation == route.generation) {
                Some(index) => old.remove(index).clone(),
                None => Peer::start(node, route, board, turn),
            };
            peer.in_own_zone.set(*in_own_zone);
            Some(peer)
        };
        let peers: Vec<_> = view.nodes.iter().map(link).collect();
        old.iter().for_each(|peer| peer.link.close());
        let trusted = view.rings[view.own_ring]
            .nodes
            .iter()
            .map(|node| peers[node.filter(|&node| view.nodes[node].trust.is_full())?].clone());
        Self { trusted: trusted.collect(), view, peers }
    }

    /// The open link to a node of the own ring, if the node lacks nothing and holds nothing stale.
    #[inline]
    pub(super) fn trusted(&self, node: u16) -> Option<&Peer> {
        self.trusted.get(usize::from(node))?.as_deref().filter(|peer| peer.link.is_open())
    }

    /// The link to a node of the view, unless the node is down or the link has just failed.
    #[inline]
    pub fn open(&self, node: usize) -> Option<&Rc<Peer>> {
        self.peers.get(node)?.as_ref().filter(|peer| peer.link.is_open())
    }

    /// Grows whenever a link loses commands, which it can do and stay open.
    pub fn losses(&self) -> u64 {
        self.peers.iter().flatten().map(|peer| peer.link.losses()).sum()
    }

    /// Has these nodes drop whatever they hold of a key, and tells whether all did. A node that
    /// refuses a command may keep an old copy, which must not outlast what replaced it.
    pub(super) async fn drop_copies(&self, key: &Key, nodes: &[usize]) -> bool {
        let peers = nodes.iter().filter_map(|&node| self.open(node));
        let answers = join_all(peers.map(|peer| peer.link.ask(Command::Delete(key, None)))).await;
        answers.iter().all(|answer| matches!(answer, Answer::Done(_) | Answer::No))
    }

    pub fn all_open(&self) -> impl Iterator<Item = (usize, &Rc<Peer>)> {
        (0..self.peers.len()).filter_map(|node| Some((node, self.open(node)?)))
    }
}
