//! One set of nodes, with the I/O that drives the rules in [`consensus`](crate::consensus).
//!
//! A [`Pool`] is the whole of it. Each thread that serves requests has an `engine`, whose `context`
//! holds its links to the nodes (`peers`). One `supervisor` runs the background jobs, and publishes
//! a view of the nodes in the `shared` state.
//!
//! | folder | job |
//! |---|---|
//! | `read`, `write`, `update` | the three ways of a request |
//! | `plain` | doing without a node, where keys have one copy |
//! | `membership` | health, admission, names and resizes |
//! | `marks` | sharing facts with other sidecars |
//! | `missed_writes` | debts, backlogs and replays |
//! | `refill` | sweeps, and the key index |
//! | `flush` | `flush_all` |
//! | `time` | the cluster's time |

pub(crate) mod context;
pub(crate) mod distance;
pub(crate) mod engine;
pub(crate) mod flush;
mod handle;
pub(crate) mod keys;
pub(crate) mod live_view;
pub(crate) mod marks;
pub(crate) mod membership;
pub(crate) mod missed_writes;
pub(crate) mod node;
pub(crate) mod peers;
pub(crate) mod plain;
pub(crate) mod read;
pub(crate) mod refill;
pub(crate) mod responder;
pub(crate) mod shared;
mod supervisor;
pub(crate) mod time;
pub(crate) mod update;
pub(crate) mod waits;
pub(crate) mod write;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use xxhash_rust::xxh3::xxh3_64;

pub use membership::forget::ForgetError;

use crate::clock::{Clock, Timestamp};
use crate::config::{Routes, Settings};
use crate::consensus::view::View;
use crate::metrics::Meter;
use crate::node::{Dialer, Member};
use crate::status::ClusterStatus;
use crate::sync::lock;
use engine::Engine;
use handle::SupervisorHandle;
use membership::contents::Contents;
use shared::{Shared, Signal};
use supervisor::Supervisor;

/// One set of nodes, as any thread may use it. It knows nothing of clients or listeners.
#[derive(Clone)]
pub struct Pool {
    shared: Arc<Shared>,
    supervisor: Arc<SupervisorHandle>,
    next_seed: Arc<AtomicU64>,
}

impl Pool {
    /// It has `earlier_routes` if a reload adds it.
    pub fn new(
        settings: Arc<Settings>,
        earlier_routes: Option<Arc<Routes>>,
        dialer: Arc<dyn Dialer>,
        clock: Clock,
        seed: u64,
    ) -> Self {
        let supervisor = SupervisorHandle {
            settings: Mutex::new(settings.clone()),
            earlier_routes,
            ..Default::default()
        };
        Self {
            shared: Arc::new(Shared::new(View::empty(settings), dialer, clock)),
            supervisor: Arc::new(supervisor),
            next_seed: Arc::new(AtomicU64::new(xxh3_64(&seed.to_le_bytes()))),
        }
    }

    /// To be called at the start, even with no members, and on each change.
    pub fn set_members(&self, members: Vec<Member>) {
        *lock(&self.supervisor.members) = Some(members.into());
        self.shared.signal(Signal::NodesChanged);
    }

    pub fn reconfigure(&self, settings: Arc<Settings>) {
        *lock(&self.supervisor.settings) = settings;
        self.shared.signal(Signal::NodesChanged);
    }

    /// Returns once requests go by settings that have these routes.
    pub async fn has_taken_in(&self, routes: &Routes) {
        loop {
            let changed = self.shared.next_view();
            if *self.settings().routes == *routes {
                return;
            }
            changed.await;
        }
    }

    /// It takes in no node that one of these pools uses. It may be among them itself.
    pub fn set_neighbours<'a>(&self, pools: impl Iterator<Item = &'a Self>) {
        let others = pools.filter(|pool| !Arc::ptr_eq(&pool.shared, &self.shared));
        *lock(&self.supervisor.neighbours) = others.map(|it| Arc::downgrade(&it.shared)).collect();
    }

    /// Those that requests go by.
    pub fn settings(&self) -> Arc<Settings> {
        self.shared.view().settings.clone()
    }

    /// A way to the nodes for the calling thread, on which `spawn_local` has to work.
    pub fn engine(&self, meter: Arc<Meter>) -> Engine {
        Engine::new(self.shared.clone(), meter, self.next_seed.fetch_add(1, Ordering::Relaxed))
    }

    /// Runs health checks and repairs for ever, on an engine that no client shares. Call it once.
    pub async fn supervise(&self, engine: Engine) {
        Supervisor::new(engine, self.supervisor.clone()).run().await;
    }

    /// Returns once each of the first members has been tried, and the pool has the cluster's time.
    pub async fn started(&self) {
        self.supervisor.started.cancelled().await;
    }

    /// Leaves any sweep, and the care of the key index, for another sidecar to go on with.
    pub fn begin_stop(&self) {
        self.supervisor.stopping.cancel();
    }

    /// Returns once [`begin_stop`](Self::begin_stop) has been called.
    pub async fn stopping(&self) {
        self.supervisor.stopping.cancelled().await;
    }

    /// Whether the stop is done, and the key index has every key that was written here.
    pub fn has_handed_over(&self) -> bool {
        self.supervisor.has_left_leases.is_cancelled()
            && (self.shared.view().lists_keys || self.shared.new_keys().are_all_stored())
    }

    /// Whether some replica has yet to confirm a write that was answered.
    pub fn has_trailing_writes(&self) -> bool {
        self.shared.has_trailing_writes()
    }

    pub fn status(&self) -> ClusterStatus {
        lock(&self.supervisor.report).status()
    }

    pub fn now(&self) -> Timestamp {
        self.shared.clock().now()
    }

    pub fn contents(&self) -> Contents {
        lock(&self.supervisor.report).contents
    }
}
