//! One thread's replication state.

use std::cell::{Cell, RefCell};
use std::pin::pin;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use rand::distr::{Distribution, StandardUniform};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use slab::Slab;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::copy::MAX_HEADER_LEN;
use super::lanes::Lanes;
use super::read::Read;
use super::write::Write;
use super::{Mark, Peer, Peers};
use crate::clock::Timestamp;
use crate::cluster::{Board, Flushes, View};
use crate::metrics::Meter;
use crate::node::{Answer, Command, Listener, Patience, Want};
use crate::protocol::{Failure, Key, Output};
use crate::timing::{FLUSH_CHECK_INTERVAL, FLUSH_LEAD};

pub const NO_NODE: Failure = Failure::Server("no node is reachable");
pub const NO_MAJORITY: Failure = Failure::Server("too few nodes are reachable");

/// Each holds a value from every replica, of a size that is not known beforehand.
const RESOLVES_AT_ONCE: usize = 32;
/// What memcached adds to a key and its value: an item header, a CAS value, flags and line ends.
const ITEM_OVERHEAD: usize = 48 + 8 + 4 + 3;
/// A plain write's time is also its token, so two of them must not meet. Each thread takes one of
/// the even nanoseconds in a step of this many, by its seed; updates take the odd ones.
const STAMP_STEP: u64 = 32;

pub struct Engine {
    pub board: Arc<Board>,
    pub meter: Arc<Meter>,
    peers: RefCell<Rc<Peers>>,
    serial: Cell<u64>,
    /// Raised whenever a link writes, so what was queued in this turn is still unsent.
    pub(super) turn: Rc<Cell<u64>>,
    rng: RefCell<SmallRng>,
    last_stamp: Cell<Timestamp>,
    stamp_slot: u64,
    flushes: Cell<Flushes>,
    flush_mark: Key,
    pub(super) reads: RefCell<Slab<Read>>,
    pub(super) resolves: Semaphore,
    pub(super) writes: RefCell<Slab<Write>>,
    /// Where a plain write's command line is spelled, once for all replicas.
    pub(super) line: RefCell<Output>,
    pub(super) lanes: RefCell<Lanes>,
    pub(super) on_read: Rc<dyn Listener>,
    pub(super) on_write: Rc<dyn Listener>,
    on_flush_mark: Rc<dyn Listener>,
}

/// Passes answers to one of an engine's methods.
struct Forward<F>(Weak<Engine>, F);

impl<F: Fn(&Rc<Engine>, u64, Answer)> Listener for Forward<F> {
    fn answered(&self, id: u64, answer: Answer) {
        if let Some(engine) = self.0.upgrade() {
            self.1(&engine, id, answer);
        }
    }
}

impl Engine {
    /// Its links connect when they are first used.
    pub fn new(board: Arc<Board>, meter: Arc<Meter>, seed: u64) -> Rc<Self> {
        let mut rng = SmallRng::seed_from_u64(seed);
        Rc::new_cyclic(|me| Self {
            peers: RefCell::new(Rc::new(Peers::none(board.view()))),
            board,
            meter,
            serial: Cell::new(0),
            turn: Rc::new(Cell::new(rng.random())),
            rng: RefCell::new(rng),
            last_stamp: Cell::default(),
            stamp_slot: seed.wrapping_mul(2) % STAMP_STEP,
            flushes: Cell::default(),
            flush_mark: Mark::Flushes.key(),
            reads: RefCell::default(),
            resolves: Semaphore::new(RESOLVES_AT_ONCE),
            writes: RefCell::default(),
            line: RefCell::default(),
            lanes: RefCell::default(),
            on_read: Rc::new(Forward(me.clone(), Self::read_answered)),
            on_write: Rc::new(Forward(me.clone(), Self::write_answered)),
            on_flush_mark: Rc::new(Forward(me.clone(), Self::flush_mark_answered)),
        })
    }

    /// Connects to each node as soon as it is taken in, so that no request waits for that.
    pub fn stay_connected(self: &Rc<Self>) {
        let (engine, board) = (Rc::downgrade(self), self.board.clone());
        tokio::task::spawn_local(async move {
            loop {
                let changed = board.view_changed.notified();
                let Some(engine) = engine.upgrade() else { return };
                for (_, peer) in engine.peers().all_open() {
                    if peer.flushes_checked_at.get() == Timestamp::ZERO {
                        engine.check_flushes(peer, engine.now());
                    }
                }
                drop(engine);
                changed.await;
            }
        });
    }

    #[inline]
    pub fn now(&self) -> Timestamp {
        self.board.clock.now()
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
        let peers = self.peers.borrow().follow(&self.board, &self.turn);
        self.learn_flushes(peers.view.flushes);
        self.peers.replace(Rc::new(peers));
    }

    pub fn random<T>(&self) -> T
    where
        StandardUniform: Distribution<T>,
    {
        self.rng.borrow_mut().random()
    }

    /// A time for a plain write: after this thread's last, and after any flush.
    #[inline]
    pub(super) fn stamp(&self, now: Timestamp) -> Timestamp {
        // A flush is dated ahead. Writes until then are packed in just after it, in their order.
        let floor = self.floor(now);
        let after_flush =
            Timestamp(floor.0.saturating_add((now + FLUSH_LEAD).0.saturating_sub(floor.0) / 64));
        let earliest = self.last_stamp.get().max(after_flush);
        let next = now.0.max(earliest.0.saturating_add(1));
        let stamp = Timestamp(next.saturating_add(self.stamp_slot.wrapping_sub(next) % STAMP_STEP));
        self.last_stamp.set(stamp);
        stamp
    }

    pub fn flushes(&self) -> Flushes {
        self.flushes.get()
    }

    pub fn learn_flushes(&self, flushes: Flushes) {
        self.flushes.set(self.flushes.get().merge(flushes));
    }

    #[inline]
    pub(super) fn floor(&self, now: Timestamp) -> Timestamp {
        self.flushes.get().floor(now)
    }

    /// Comes before any read of `peer`, so the flush mark's answer comes before the read's.
    #[inline]
    pub(super) fn check_flushes_if_due(&self, peer: &Peer, now: Timestamp) {
        let apart = now.0.abs_diff(peer.flushes_checked_at.get().0);
        if u128::from(apart) > FLUSH_CHECK_INTERVAL.as_nanos() {
            self.check_flushes(peer, now);
        }
    }

    pub(super) fn check_flushes(&self, peer: &Peer, now: Timestamp) {
        peer.flushes_checked_at.set(now);
        let command = Command::Get(&self.flush_mark, Want::FlagsAndValue);
        let listener = Some(self.on_flush_mark.clone());
        peer.link.send(command, listener, peer.route.generation, Patience::Wait);
    }

    fn flush_mark_answered(self: &Rc<Self>, generation: u64, answer: Answer) {
        match answer {
            Answer::Done(found) => self.learn_flushes(Flushes::decode(&found.value)),
            Answer::No => {}
            // The mark was not read, so the next read of this node has to ask again.
            _ => {
                let peers = self.peers.borrow();
                if let Some((_, peer)) =
                    peers.all_open().find(|p| p.1.route.generation == generation)
                {
                    peer.flushes_checked_at.set(Timestamp::ZERO);
                }
            }
        }
    }

    /// The largest value that the nodes can hold under a key this long, whatever its header.
    #[inline]
    pub fn max_value(view: &View, key_len: usize) -> usize {
        view.item_size.saturating_sub(ITEM_OVERHEAD + MAX_HEADER_LEN + key_len)
    }

    /// Notes that these nodes missed a write of `key`, or of all keys. Returns whether the other
    /// sidecars can already tell; if not, [`debts_recorded`](Self::debts_recorded) must come
    /// before the write is acknowledged.
    pub fn note_missed(&self, view: &View, nodes: &[usize], key: Option<&Key>) -> bool {
        let mut recorded = true;
        for node in nodes.iter().filter_map(|&node| view.nodes.get(node)).map(|n| &n.node) {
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
    pub async fn debts_recorded(&self, view: &View, nodes: &[usize]) {
        let recorded = async {
            loop {
                let changed = pin!(self.board.debt_recorded.notified());
                let mut nodes = nodes.iter().filter_map(|&node| view.nodes.get(node));
                if !nodes.any(|missed| missed.node.backlog().is_unrecorded()) {
                    return;
                }
                changed.await;
            }
        };
        let _ = timeout(view.settings.timeout * 2, recorded).await;
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.peers.get_mut().all_open().for_each(|(_, peer)| peer.link.close());
    }
}
