//! Sends each request the way that its key needs.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::{Arc, Mutex};

use super::loader::{LoadCounts, Loads};
use super::near_cache::NearCache;
use super::origin::Origins;
use crate::clock::Timestamp;
use crate::config::Settings;
use crate::consensus::update::needs_update;
use crate::metrics::Event;
use crate::pool::engine::Engine;
use crate::pool::flush::announce::{Flush, FlushOrder};
use crate::pool::keys::key_on_nodes;
use crate::pool::read::reader::{ReadFor, ReadId};
use crate::pool::responder::Responder;
use crate::protocol::{Fetch, Key, Op, Reply};
use crate::sync::lock;

/// Reads of two keys that share a place are merely not coalesced.
const RECENT_READS: usize = 512;

/// What all workers of a sidecar have in common.
#[derive(Default)]
pub struct Shared {
    near_cache: NearCache,
    pub(super) loads: LoadCounts,
    pub(super) origins: Mutex<Arc<Origins>>,
}

impl Shared {
    /// Later loads make new connections, and read the certificates again.
    pub fn set_origins(&self, settings: &Settings) {
        *lock(&self.origins) = Arc::new(Origins::new(settings));
    }

    /// For when the settings change: the cache may hold keys whose writes it no longer sees.
    pub fn forget(&self) {
        self.near_cache.clear();
    }
}

/// How soon a reply can be expected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    /// After one round trip to the nodes, as a rule.
    Prompt,
    Slow,
}

pub struct Router {
    pub engine: Engine,
    pub(super) shared: Arc<Shared>,
    pub(super) loads: RefCell<Loads>,
    /// Each with the high half of its key's digest, which spares most reads a look at the other.
    recent_reads: Box<[Cell<(u32, ReadId)>]>,
}

impl Router {
    pub fn new(engine: Engine, shared: Arc<Shared>) -> Rc<Self> {
        let recent_reads = vec![Cell::default(); RECENT_READS].into();
        Rc::new(Self { engine, shared, loads: RefCell::default(), recent_reads })
    }

    #[inline]
    pub fn submit(
        self: &Rc<Self>,
        key: Key,
        op: Op,
        read_for: ReadFor,
        responder: Responder,
        settings: &Settings,
        now: Timestamp,
    ) -> Pace {
        let has_prefix = |prefix: &String| key.as_bytes().starts_with(prefix.as_bytes());
        // In a migration every read is compared with the old servers, so none is cached.
        let near_cache = settings.near_cache.as_ref().filter(|_| settings.migration.is_none());
        let near = near_cache.is_some_and(|near| near.prefixes.iter().any(has_prefix));
        let Op::Fetch(fetch) = op else {
            let pace = if op.is_plain_write() { Pace::Prompt } else { Pace::Slow };
            let key = key_on_nodes(key);
            let responder = if near { self.invalidating(&key, responder) } else { responder };
            self.engine.change(key, op, responder, now);
            return pace;
        };
        if fetch.touch.is_some() {
            self.update(key_on_nodes(key), fetch, near, responder);
            return Pace::Slow;
        }
        // One who asks to vivify a key means to fill it.
        let loaders =
            settings.loaders.iter().filter(|l| has_prefix(&l.prefix) && fetch.vivify.is_none());
        let loader = loaders.max_by_key(|loader| loader.prefix.len());
        let responder = match loader {
            Some(loader) => self.loading(&key, loader, responder),
            None => responder,
        };
        let key = key_on_nodes(key);
        let plain = fetch == Fetch::default();
        let responder =
            if plain { responder } else { self.recaching(&key, fetch, near, responder) };
        if near {
            self.read_near(key, responder, now);
        } else {
            self.read(key, read_for, responder, now);
        }
        if loader.is_some() { Pace::Slow } else { Pace::Prompt }
    }

    /// Requests that are submitted after this call come after the flush.
    pub fn flush(self: &Rc<Self>, order: FlushOrder, responder: Responder) {
        let flush = match Flush::begin(&self.engine.context, order) {
            Ok(flush) => flush,
            Err(failure) => return responder.complete(Reply::Failed(failure)),
        };
        let router = self.clone();
        tokio::task::spawn_local(async move {
            let reply = flush.finish().await;
            let now = router.engine.context.now();
            router.shared.near_cache.flush(order.delay.deadline(now).unwrap_or(now));
            responder.complete(reply);
        });
    }

    #[inline]
    pub(super) fn read(&self, key: Key, read_for: ReadFor, responder: Responder, now: Timestamp) {
        let recent = &self.recent_reads[key.digest() as usize % RECENT_READS];
        let (tag, (recent_tag, id)) = ((key.digest() >> 32) as u32, recent.get());
        let shared = match tag == recent_tag {
            true => self.engine.share_read(id, &key, responder, now),
            false => Err(responder),
        };
        match shared {
            Ok(()) => self.engine.context.meter.count(Event::CoalescedRead),
            Err(responder) => recent.set((tag, self.engine.read(key, read_for, responder, now))),
        }
    }

    fn read_near(self: &Rc<Self>, key: Key, responder: Responder, now: Timestamp) {
        let generation = match self.shared.near_cache.get(&key, now) {
            Ok(item) => {
                self.engine.context.meter.count(Event::NearCacheHit);
                return responder.complete(Reply::Item(item));
            }
            Err(generation) => generation,
        };
        self.engine.context.meter.count(Event::NearCacheMiss);
        let (router, own) = (self.clone(), key.clone());
        let remember = move |reply: Reply| {
            if let (Reply::Item(item), Some(near)) =
                (&reply, &router.engine.context.peers().view.settings.near_cache)
            {
                let evicted = router.shared.near_cache.insert(own, item, generation, near, now);
                router.engine.context.meter.add(Event::NearCacheEviction, evicted);
            }
            responder.complete(reply);
        };
        self.read(key, ReadFor::Value, Responder::calling(remember), now);
    }

    /// Drops the key from the near cache when the write is done, before its writer hears of that.
    fn invalidating(&self, key: &Key, responder: Responder) -> Responder {
        let (shared, key) = (self.shared.clone(), key.clone());
        Responder::calling(move |reply| {
            shared.near_cache.invalidate(&key);
            responder.complete(reply);
        })
    }

    /// Follows a read with an update if the fetch turns out to win the right to refill the item.
    fn recaching(
        self: &Rc<Self>,
        key: &Key,
        fetch: Fetch,
        near: bool,
        responder: Responder,
    ) -> Responder {
        let (router, key) = (self.clone(), key.clone());
        Responder::calling(move |reply| {
            if needs_update(&fetch, &reply, router.engine.context.now()) {
                router.update(key, fetch, near, responder);
            } else {
                responder.complete(reply);
            }
        })
    }

    fn update(&self, key: Key, fetch: Fetch, near: bool, responder: Responder) {
        let responder = if near { self.invalidating(&key, responder) } else { responder };
        self.engine.change(key, Op::Fetch(fetch), responder, self.engine.context.now());
    }
}
