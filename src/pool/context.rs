//! What every kind of request on one thread needs: the clock, chance, and links to the nodes.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use rand::distr::{Distribution, StandardUniform};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::sync::mpsc::Sender;

use super::flush::news::FlushNews;
use super::keys::Mark;
use super::peers::Peers;
use super::shared::Shared;
use super::update::recent::RecentCopies;
use super::update::shared_repairs::SharedRepairs;
use super::waits::SlowPhases;
use crate::clock::Timestamp;
use crate::consensus::flushes::Flushes;
use crate::consensus::transaction::Access;
use crate::metrics::Meter;
use crate::protocol::Key;
use crate::timing::LEDGER_SPREAD;

pub struct Context {
    pub shared: Arc<Shared>,
    pub meter: Arc<Meter>,
    /// Differs from that of every other thread of the sidecar, in its low bits too.
    pub seed: u64,
    peers: RefCell<Rc<Peers>>,
    /// That of the published view when `peers` was made.
    serial: Cell<u64>,
    /// Raised whenever a link writes.
    batch: Rc<Cell<u64>>,
    /// A copy of what all threads share, and the serial that it had.
    flush_news: Cell<FlushNews>,
    flush_serial: Cell<u64>,
    rng: RefCell<SmallRng>,
    pub recent: RefCell<RecentCopies>,
    suspects: Sender<Key>,
    pub shared_repairs: SharedRepairs,
    pub slow_phases: SlowPhases,
}

impl Context {
    /// Its links connect when they are first used.
    pub fn new(
        shared: Arc<Shared>,
        meter: Arc<Meter>,
        seed: u64,
        suspects: Sender<Key>,
    ) -> Rc<Self> {
        let mut rng = SmallRng::seed_from_u64(seed);
        Rc::new(Self {
            peers: RefCell::new(Rc::new(Peers::none(shared.view()))),
            shared,
            meter,
            seed,
            serial: Cell::new(0),
            batch: Rc::new(Cell::new(rng.random())),
            flush_news: Cell::default(),
            flush_serial: Cell::new(0),
            rng: RefCell::new(rng),
            recent: RefCell::default(),
            suspects,
            shared_repairs: SharedRepairs::default(),
            slow_phases: SlowPhases::default(),
        })
    }

    /// Connects to each node as soon as it is taken in, so that no request waits for that.
    pub fn stay_connected(self: &Rc<Self>) {
        let (context, shared) = (Rc::downgrade(self), self.shared.clone());
        tokio::task::spawn_local(async move {
            loop {
                let changed = shared.next_view();
                let Some(context) = context.upgrade() else { return };
                for (_, peer) in context.peers().all_open() {
                    if peer.flush_check.is_unsent() {
                        peer.warm_up(context.now());
                    }
                }
                drop(context);
                // The pool may be removed meanwhile, and then has no next view.
                let _ = tokio::time::timeout(Duration::from_secs(60), changed).await;
            }
        });
    }

    #[inline]
    pub fn now(&self) -> Timestamp {
        self.shared.clock().now()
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
        if self.serial.get() != self.shared.serial() {
            self.follow_view();
        }
        self.peers.borrow().clone()
    }

    #[cold]
    fn follow_view(&self) {
        self.serial.set(self.shared.serial());
        let peers = self.peers.borrow().follow(&self.shared, &self.batch);
        self.peers.replace(Rc::new(peers));
    }

    /// Whether the ledger was read too long ago for a quorum to count. A sidecar that was paused
    /// may have missed a whole resize, and would use replicas that no other does.
    #[inline]
    pub fn is_view_outdated(&self, now: Timestamp) -> bool {
        now.since(self.shared.marks_read_at()) > LEDGER_SPREAD
    }

    /// Changes whenever a link writes. What was queued under the current number is still unsent.
    #[inline]
    pub fn batch(&self) -> u64 {
        self.batch.get()
    }

    #[inline]
    pub fn flush_news(&self) -> FlushNews {
        let serial = self.shared.flush_news().serial();
        if self.flush_serial.replace(serial) != serial {
            self.flush_news.set(self.shared.flush_news().get());
        }
        self.flush_news.get()
    }

    #[inline]
    pub fn flushes(&self) -> Flushes {
        self.flush_news().flushes
    }

    /// Those of them that void this key's copies.
    #[inline]
    pub fn flushes_for(&self, key: &Key) -> Flushes {
        if Mark::outlasts_flushes(key) { Flushes::default() } else { self.flushes() }
    }

    /// Later dates were made by a wrong clock.
    #[inline]
    pub fn horizon(&self, now: Timestamp) -> Timestamp {
        self.shared.clock().horizon(now)
    }

    /// Has a key whose replicas differ repaired in the background, unless too many are waiting.
    pub fn repair_soon(&self, key: &Key) {
        let _ = self.suspects.try_send(key.clone());
    }

    /// Changes whenever the nodes may have lost the key index. `None` if there is no need of one.
    #[inline]
    pub fn index_epoch(&self, now: Timestamp) -> Option<u64> {
        let epoch = self.peers.borrow().index_epoch?;
        Some(epoch ^ self.flushes().floor(now).0)
    }

    /// Sees that the key index has a key that has just been found or stored.
    #[inline]
    pub fn note_key(&self, key: &Key, access: Access, now: Timestamp) {
        if let Some(epoch) = self.index_epoch(now) {
            let memory = self.peers.borrow().view.memory;
            self.shared.new_keys().note(key, access, epoch, memory, now);
        }
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        self.peers.get_mut().all_open().for_each(|(_, peer)| peer.link.close());
    }
}
