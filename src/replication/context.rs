//! What every kind of request on one thread needs: the clock, chance, and links to the nodes.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use rand::distr::{Distribution, StandardUniform};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::time::timeout;

use super::peers::{LinkShared, Peers};
use crate::clock::Timestamp;
use crate::cluster::{Board, Flushes, NodeId, View};
use crate::metrics::Meter;
use crate::protocol::Key;

pub struct Context {
    pub board: Arc<Board>,
    pub meter: Arc<Meter>,
    /// Differs from that of every other thread of the sidecar, in its low bits too.
    pub(super) seed: u64,
    peers: RefCell<Rc<Peers>>,
    /// That of the board's view when `peers` was made.
    serial: Cell<u64>,
    links: Rc<LinkShared>,
    rng: RefCell<SmallRng>,
}

impl Context {
    /// Its links connect when they are first used.
    pub fn new(board: Arc<Board>, meter: Arc<Meter>, seed: u64) -> Rc<Self> {
        let mut rng = SmallRng::seed_from_u64(seed);
        Rc::new(Self {
            peers: RefCell::new(Rc::new(Peers::none(board.view()))),
            board,
            meter,
            seed,
            serial: Cell::new(0),
            links: Rc::new(LinkShared { batch: Cell::new(rng.random()), flushes: Rc::default() }),
            rng: RefCell::new(rng),
        })
    }

    /// Connects to each node as soon as it is taken in, so that no request waits for that.
    pub fn stay_connected(self: &Rc<Self>) {
        let (context, board) = (Rc::downgrade(self), self.board.clone());
        tokio::task::spawn_local(async move {
            loop {
                let changed = board.view_changed.notified();
                let Some(context) = context.upgrade() else { return };
                for (_, peer) in context.peers().all_open() {
                    if peer.flush_check.is_unsent() {
                        peer.flush_check.send(&peer.link, context.now());
                    }
                }
                drop(context);
                changed.await;
            }
        });
    }

    #[inline]
    pub fn now(&self) -> Timestamp {
        self.board.clock.now()
    }

    pub fn random<T>(&self) -> T
    where
        StandardUniform: Distribution<T>,
    {
        self.rng.borrow_mut().random()
    }

    /// The links under the newest view.
    #[inline]
    pub fn peers(&self) -> Rc<Peers> {
        if self.serial.get() != self.board.serial() {
            self.follow_view();
        }
        self.peers.borrow().clone()
    }

    #[cold]
    fn follow_view(&self) {
        self.serial.set(self.board.serial());
        let peers = self.peers.borrow().follow(&self.board, &self.links);
        self.learn_flushes(peers.view.flushes);
        self.peers.replace(Rc::new(peers));
    }

    /// Changes whenever a link writes. What was queued under the current number is still unsent.
    #[inline]
    pub(super) fn batch(&self) -> u64 {
        self.links.batch.get()
    }

    #[inline]
    pub fn flushes(&self) -> Flushes {
        self.links.flushes.get()
    }

    pub fn learn_flushes(&self, flushes: Flushes) {
        self.links.flushes.set(self.flushes().merge(flushes));
    }

    /// Notes that these nodes missed a write of `key`, or of all keys. Returns whether the other
    /// sidecars can already tell; if not, [`debts_recorded`](Self::debts_recorded) must come
    /// before the write is acknowledged.
    pub fn note_missed(&self, view: &View, nodes: &[NodeId], key: Option<&Key>) -> bool {
        let mut recorded = true;
        for node in nodes.iter().map(|&node| &view[node].node) {
            node.count_missed_write();
            let mut backlog = node.backlog();
            backlog.note(key, view.backlog_limit());
            recorded &= !backlog.is_unrecorded();
        }
        if !recorded {
            self.board.write_ledger.notify_one();
        }
        recorded
    }

    /// Gives up after a while: the write is on the nodes, and the supervisor keeps trying.
    pub async fn debts_recorded(&self, view: &View, nodes: &[NodeId]) {
        let recorded = async {
            loop {
                let changed = self.board.debt_recorded.notified();
                if !nodes.iter().any(|&node| view[node].node.backlog().is_unrecorded()) {
                    return;
                }
                changed.await;
            }
        };
        let _ = timeout(view.settings.timeout * 2, recorded).await;
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        self.peers.get_mut().all_open().for_each(|(_, peer)| peer.link.close());
    }
}
