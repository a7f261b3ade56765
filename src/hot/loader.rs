//! Read-through: a miss is loaded from its origin once, for every client of every sidecar.
//!
//! The lease is a note on the key itself. So any write of the key voids it, and the loaded value
//! is stored only if the note is still there.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Mutex;
use std::time::Duration;

use hashbrown::HashMap;
use tokio::time::{Instant, sleep, timeout_at};
use tracing::warn;

use super::Router;
use super::origin::OriginError;
use crate::config::Loader;
use crate::consensus::update::{Loaded, Update};
use crate::metrics::Event;
use crate::pool::keys::key_on_nodes;
use crate::pool::plain::is_outage;
use crate::pool::read::reader::ReadFor;
use crate::pool::responder::Responder;
use crate::protocol::{Key, Reply, Token};
use crate::sync::lock;

/// A lease outlasts its load by this much, for the write that ends it.
const LEASE_SLACK: Duration = Duration::from_millis(250);
const FIRST_POLL: Duration = Duration::from_millis(2);
const SLOWEST_POLL: Duration = Duration::from_millis(25);
const QUEUE_POLL: Duration = Duration::from_millis(5);
/// The misses that may wait for a turn at the origin, for each that may run.
const QUEUED_PER_LOAD: usize = 16;
const LOG_EVERY: Duration = Duration::from_secs(10);

/// Those who wait for each key that this worker is loading, or watching another load, by
/// loader prefix.
pub(super) type Loads = HashMap<String, HashMap<Key, Vec<Responder>>>;

/// By loader prefix, over all workers.
#[derive(Default)]
pub struct LoadCounts(Mutex<BTreeMap<String, LoadCount>>);

#[derive(Default)]
struct LoadCount {
    running: usize,
    logged_at: Option<Instant>,
}

impl LoadCounts {
    fn with<T>(&self, loader: &Loader, change: impl FnOnce(&mut LoadCount) -> T) -> T {
        change(lock(&self.0).entry(loader.prefix.clone()).or_default())
    }

    fn try_start<'a>(&'a self, loader: &'a Loader) -> Option<Permit<'a>> {
        self.with(loader, |count| {
            (count.running < loader.concurrency).then(|| {
                count.running += 1;
                Permit(self, loader)
            })
        })
    }
}

struct Permit<'a>(&'a LoadCounts, &'a Loader);

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        self.0.with(self.1, |count| count.running -= 1);
    }
}

impl Router {
    /// Turns a miss into a load.
    pub(super) fn loading(
        self: &Rc<Self>,
        key: &Key,
        loader: &Loader,
        responder: Responder,
    ) -> Responder {
        let (router, key, prefix) = (self.clone(), key.clone(), loader.prefix.clone());
        Responder::calling(move |reply| {
            let settings = router.engine.context.peers().view.settings.clone();
            match settings.loaders.iter().find(|loader| loader.prefix == prefix) {
                Some(loader) if reply == Reply::NotFound => {
                    router.await_load(key, loader, responder)
                }
                _ => responder.complete(reply),
            }
        })
    }

    fn await_load(self: &Rc<Self>, key: Key, loader: &Loader, responder: Responder) {
        let mut loads = self.loads.borrow_mut();
        let keys = loads.entry_ref(&loader.prefix).or_default();
        if let Some(waiting) = keys.get_mut(&key) {
            waiting.push(responder);
        } else if keys.len() < loader.concurrency * QUEUED_PER_LOAD {
            keys.insert(key.clone(), vec![responder]);
            tokio::task::spawn_local(self.clone().serve_waiting(key, loader.clone()));
        } else {
            drop(loads);
            self.failed(loader, Event::LoadShed, &OriginError::Crowded);
            responder.complete(Reply::NotFound);
        }
    }

    async fn serve_waiting(self: Rc<Self>, key: Key, loader: Loader) {
        let reply = self.load(&key, &loader).await;
        let waiting =
            self.loads.borrow_mut().get_mut(&loader.prefix).and_then(|keys| keys.remove(&key));
        let mut waiting = waiting.into_iter().flatten();
        let hit = matches!(reply, Reply::Item(_));
        waiting.next().into_iter().for_each(|first| first.complete(reply.clone()));
        for responder in waiting {
            if hit {
                // It may have come after that reply was read, and after a write that replaced it.
                self.read(
                    key_on_nodes(key.clone()),
                    ReadFor::Value,
                    responder,
                    self.engine.context.now(),
                );
            } else {
                responder.complete(reply.clone());
            }
        }
    }

    /// Waits for a lease that a dead sidecar holds to run out, and then for a load of its own.
    async fn load(&self, key: &Key, loader: &Loader) -> Reply {
        let stored_key = key_on_nodes(key.clone());
        let update = |update| self.engine.apply(stored_key.clone(), update);
        let lasts = loader.timeout + LEASE_SLACK;
        let (last_chance, mut pause) = (Instant::now() + lasts + SLOWEST_POLL * 2, FIRST_POLL);
        let mut waited = false;
        let is_plain_cache = self.engine.context.peers().view.settings.is_plain_cache();
        loop {
            match update(Update::BeginLoad { lasts, waited }).await {
                reply if is_outage(&reply) && is_plain_cache => return Reply::NotFound,
                Reply::Stored { token, .. } => {
                    return update(self.fetch(key, loader, token).await).await;
                }
                Reply::Exists if Instant::now() < last_chance => sleep(pause).await,
                Reply::Exists => return Reply::NotFound,
                reply => return reply,
            }
            (waited, pause) = (true, SLOWEST_POLL.min(pause * 2));
        }
    }

    async fn fetch(&self, key: &Key, loader: &Loader, lease: Token) -> Update {
        let deadline = Instant::now() + loader.timeout;
        let max_value = self.engine.max_value(key);
        let permit = async {
            loop {
                match self.shared.loads.try_start(loader) {
                    Some(permit) => return permit,
                    None => sleep(QUEUE_POLL).await,
                }
            }
        };
        let Ok(_permit) = timeout_at(deadline, permit).await else {
            self.failed(loader, Event::LoadShed, &OriginError::Crowded);
            return Update::EndLoad(lease, Loaded::Failed);
        };
        let origins = lock(&self.shared.origins).clone();
        let fetched = timeout_at(deadline, origins.fetch(&loader.url, key, max_value)).await;
        let (event, loaded) = match fetched.unwrap_or(Err(OriginError::Timeout(loader.timeout))) {
            Ok(Some(value)) => (Event::LoadFound, Loaded::Value(value, loader.ttl)),
            Ok(None) => (Event::LoadNotFound, Loaded::NotFound(loader.miss_ttl)),
            Err(error) => {
                self.failed(loader, Event::LoadFailed, &error);
                return Update::EndLoad(lease, Loaded::Failed);
            }
        };
        self.engine.context.meter.count(event);
        Update::EndLoad(lease, loaded)
    }

    fn failed(&self, loader: &Loader, event: Event, error: &OriginError) {
        self.engine.context.meter.count(event);
        let quiet = self.shared.loads.with(loader, |count| {
            count.logged_at.take_if(|at| at.elapsed() >= LOG_EVERY);
            let quiet = count.logged_at.is_some();
            count.logged_at.get_or_insert_with(Instant::now);
            quiet
        });
        if !quiet {
            warn!(prefix = loader.prefix, origin = %loader.url.origin, "a load failed: {error}");
        }
    }
}
