//! One worker's ways to the pools.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::task::spawn_local;

use super::pools::{PoolEntry, Pools};
use crate::clock::Timestamp;
use crate::hot::{self, Pace, Router};
use crate::metrics::Meter;
use crate::migration::Migrator;
use crate::pool::context::Context;
use crate::pool::flush::announce::{FlushOrder, expect_flush};
use crate::pool::read::reader::ReadFor;
use crate::pool::read::usage::adding_usage;
use crate::pool::responder::Responder;
use crate::protocol::{Failure, Key, Op, Reply, Ttl};

/// One pool's own error could say that nothing has changed.
const PARTLY_FLUSHED: Failure = Failure::Server("not every pool could be flushed");

#[derive(Clone)]
pub struct Lane {
    pub entry: Arc<PoolEntry>,
    pub context: Rc<Context>,
    migrator: Rc<Migrator>,
}

/// The default pool's is the first.
#[derive(Default)]
pub struct Lanes {
    lanes: Vec<Lane>,
    /// Each prefix with its place in `lanes`, the longest first.
    routes: Vec<(Box<[u8]>, usize)>,
}

impl Lanes {
    pub fn iter(&self) -> impl Iterator<Item = &Lane> {
        self.lanes.iter()
    }

    #[inline]
    fn place_of(&self, key: &Key) -> usize {
        let route = self.routes.iter().find(|(prefix, _)| key.as_bytes().starts_with(prefix));
        route.map_or(0, |&(_, place)| place)
    }

    pub fn of(&self, key: &Key) -> &Lane {
        &self.lanes[self.place_of(key)]
    }

    pub fn default_lane(&self) -> &Lane {
        &self.lanes[0]
    }

    /// `now` is the default pool's time.
    #[inline]
    pub fn submit(
        &self,
        key: Key,
        op: Op,
        read_for: ReadFor,
        responder: Responder,
        now: Timestamp,
    ) -> Pace {
        let place = self.place_of(&key);
        let Lane { context, migrator, .. } = &self.lanes[place];
        let now = if place == 0 { now } else { context.now() };
        migrator.submit(key, op, read_for, responder, &context.peers().view.settings, now)
    }

    /// See [`adding_usage`].
    pub fn adding_usage(&self, key: &Key, responder: Responder) -> Responder {
        adding_usage(&self.of(key).context, key, responder)
    }

    /// The largest item that some pool takes.
    #[inline]
    pub fn item_size(&self) -> usize {
        self.iter().map(|lane| lane.context.peers().view.item_size).max().unwrap_or_default()
    }

    /// How long commands are queueing at the nodes of the least busy pool that has any under way.
    pub fn queueing(&self) -> Duration {
        self.iter().filter_map(|lane| lane.context.peers().queueing()).min().unwrap_or_default()
    }

    /// Says that a `flush_all` waits for its turn.
    pub fn expect_flush(&self) {
        if self.allows_flush() {
            self.iter().for_each(|lane| expect_flush(&lane.context));
        }
    }

    fn allows_flush(&self) -> bool {
        self.default_lane().context.peers().view.settings.allows_flush
    }

    /// Flushes every pool that can be, at one instant. The reply is an error if some cannot.
    pub fn flush(&self, delay: Ttl, responder: Responder) {
        if !self.allows_flush() {
            return responder.complete(Reply::Failed(Failure::FLUSH_NOT_ALLOWED));
        }
        let round_trips = self.iter().map(|lane| lane.context.peers().usual_round_trip());
        let order = FlushOrder { delay, round_trip: round_trips.max().unwrap_or_default() };
        let replies = join_all(self.iter().map(|lane| {
            let (responder, reply) = Responder::with_reply();
            lane.migrator.flush(order, responder);
            reply
        }));
        spawn_local(async move {
            let mut replies = replies.await;
            replies.dedup();
            let [reply] = replies.try_into().unwrap_or([Reply::Failed(PARTLY_FLUSHED)]);
            responder.complete(reply);
        });
    }
}

/// The lanes of one thread, for the pools that are in use.
pub struct LatestLanes {
    pools: Arc<Pools>,
    hot: Arc<hot::Shared>,
    meter: Arc<Meter>,
    lanes: RefCell<Rc<Lanes>>,
    /// That of the pools when `lanes` was made.
    serial: Cell<u64>,
}

impl LatestLanes {
    /// Call it where `spawn_local` works.
    pub fn new(pools: Arc<Pools>, hot: Arc<hot::Shared>, meter: Arc<Meter>) -> Rc<Self> {
        let (lanes, serial) = (RefCell::default(), Cell::new(0));
        let latest = Rc::new(Self { pools: pools.clone(), hot, meter, lanes, serial });
        latest.follow();
        // An idle worker too has to connect to new pools, and let go of old ones.
        let weak = Rc::downgrade(&latest);
        spawn_local(async move {
            loop {
                let switched = pools.next_table();
                if weak.upgrade().map(|latest| latest.get()).is_none() {
                    return;
                }
                switched.await;
            }
        });
        latest
    }

    #[inline]
    pub fn get(&self) -> Rc<Lanes> {
        if self.serial.get() != self.pools.serial() {
            self.follow();
        }
        self.lanes.borrow().clone()
    }

    #[cold]
    fn follow(&self) {
        self.serial.set(self.pools.serial());
        let (table, last) = (self.pools.in_use(), self.lanes.take());
        let lane = |entry: &Arc<PoolEntry>| {
            let known = last.iter().find(|lane| Arc::ptr_eq(&lane.entry, entry));
            known.cloned().unwrap_or_else(|| self.open(entry))
        };
        let routes = table.routes.iter().filter_map(|(prefix, pool)| {
            let place = table.entries.iter().position(|entry| entry.name == pool)?;
            Some((prefix.as_bytes().into(), place))
        });
        let lanes = table.entries.iter().map(lane).collect();
        self.lanes.replace(Rc::new(Lanes { lanes, routes: routes.collect() }));
    }

    fn open(&self, entry: &Arc<PoolEntry>) -> Lane {
        let engine = entry.pool.engine(self.meter.clone());
        let context = engine.context.clone();
        context.stay_connected();
        let migrator =
            Migrator::new(Router::new(engine, self.hot.clone()), entry.migration.clone());
        Lane { entry: entry.clone(), context, migrator }
    }
}
