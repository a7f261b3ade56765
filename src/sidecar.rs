//! A sidecar without its threads, sockets and signals. It gets time, randomness and its
//! connections to nodes from its caller, so the daemon and the simulation run the same code.

use std::sync::Arc;

use futures_util::future::join_all;

use crate::clock::{Clock, Timestamp};
use crate::hot;
use crate::listing::Lister;
use crate::metrics::{Meter, Totals};
use crate::migration::{self, Switch, SwitchError, Switched};
use crate::node::Member;
use crate::pool::Pool;
use crate::pool::membership::forget::{ForgetError, forget};
use crate::protocol::Key;
use crate::routing::{LatestLanes, PoolEntry, PoolSetup, Pools};
use crate::server::{Budget, Capacity, MemoryUse, Statistics, Worker};
use crate::status::{ClusterStatus, HotKey};
use crate::sync::lock;

#[derive(Clone)]
pub struct Sidecar {
    pools: Arc<Pools>,
    /// Its settings include those that all pools share.
    default_pool: Pool,
    hot: Arc<hot::Shared>,
    lister: Arc<Lister>,
    statistics: Arc<Statistics>,
    budget: Arc<Budget>,
}

impl Sidecar {
    /// The default pool has to be the first of the `setups`.
    pub fn new(setups: Vec<PoolSetup>, clock: Clock, seed: u64) -> Self {
        let pools = Arc::new(Pools::new(setups, clock, seed));
        let default_pool = pools.configured().entries[0].pool.clone();
        let (settings, hot) = (default_pool.settings(), Arc::<hot::Shared>::default());
        hot.set_origins(&settings);
        Self {
            budget: Arc::new(Budget::new(settings.client_memory)),
            statistics: Arc::default(),
            pools,
            default_pool,
            hot,
            lister: Arc::default(),
        }
    }

    /// To be called for each pool at its start, even with no members, and on each change.
    pub fn set_members(&self, pool: &str, members: Vec<Member>) {
        if let Some(entry) = self.pools.configured().find(pool) {
            entry.pool.set_members(members);
        }
    }

    /// Adds, changes and removes pools. The default pool has to be the first.
    pub fn reconfigure(&self, setups: Vec<PoolSetup>) {
        let (last, settings) = (self.default_pool.settings(), setups[0].settings.clone());
        self.pools.reconfigure(setups);
        self.hot.set_origins(&settings);
        self.budget.set_limit(settings.client_memory);
        if (&last.near_cache, &last.migration) != (&settings.near_cache, &settings.migration) {
            self.hot.forget();
        }
    }

    /// Sets what `stats` says of the process.
    pub fn set_capacity(&self, capacity: Capacity) {
        *lock(&self.statistics.capacity) = capacity;
    }

    /// Runs health checks and refills, for ever. Call it once, where `spawn_local` works.
    pub async fn supervise(&self) {
        self.pools.supervise(self.meter(), || self.totals().writes(), || self.hot.forget()).await;
    }

    /// Returns once every pool has [started](PoolEntry::started). Until then requests may fail.
    pub async fn started(&self) {
        join_all(self.pools().iter().map(|entry| entry.started())).await;
    }

    pub fn pools(&self) -> Vec<Arc<PoolEntry>> {
        self.pools.configured().entries.clone()
    }

    /// Switches every sidecar in one pool's migration. This one must be supervised meanwhile.
    pub async fn switch(
        &self,
        entry: &PoolEntry,
        to: Switch,
        force: bool,
    ) -> Result<Switched, SwitchError> {
        migration::switch(entry.pool.engine(self.meter()), entry.migration.clone(), to, force).await
    }

    /// Tells every sidecar that these nodes are gone for good. This one must be supervised.
    pub async fn forget(&self, entry: &PoolEntry, names: &[String]) -> Result<(), ForgetError> {
        forget(&entry.pool.engine(self.meter()).context, names).await
    }

    /// Whether some replica has yet to confirm a write that was answered, or an old server one
    /// whose client has left.
    pub fn has_trailing_writes(&self) -> bool {
        let mut pools = self.pools().into_iter();
        pools.any(|it| it.pool.has_trailing_writes() || it.migration.has_requests_under_way())
    }

    /// Leaves any sweep, and the care of the key index, for another sidecar to go on with.
    pub fn begin_stop(&self) {
        self.pools().iter().for_each(|entry| entry.pool.begin_stop());
    }

    /// Whether that is done, and the key index has every key that was written here.
    pub fn has_handed_over(&self) -> bool {
        self.pools().iter().all(|entry| entry.pool.has_handed_over())
    }

    /// Call it once on each thread that serves requests, where `spawn_local` works.
    pub fn worker(&self) -> Worker {
        let lanes = LatestLanes::new(self.pools.clone(), self.hot.clone(), self.meter());
        Worker::new(lanes, self.lister.clone(), self.statistics.clone(), self.budget.clone())
    }

    /// Counters of its own for one thread, which are part of the totals.
    pub fn meter(&self) -> Arc<Meter> {
        self.statistics.new_meter()
    }

    pub fn status(&self) -> ClusterStatus {
        self.pools.status()
    }

    /// The default pool's time, as this sidecar has it.
    pub fn now(&self) -> Timestamp {
        self.default_pool.now()
    }

    pub fn totals(&self) -> Totals {
        self.statistics.totals()
    }

    pub fn client_memory(&self) -> MemoryUse {
        self.budget.memory_use()
    }

    /// `name` spells a key.
    pub fn hot_keys(&self, name: impl Fn(&Key) -> String) -> Vec<HotKey> {
        self.statistics.popular.hottest(self.now(), name)
    }
}
