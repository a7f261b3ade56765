//! A sidecar without its threads, sockets and signals. It gets time, randomness and its
//! connections to nodes from its caller, so the daemon and the simulation run the same code.

use std::sync::Arc;

use futures_util::future::join;
use tokio::time::sleep;

use crate::clock::{Clock, Timestamp};
use crate::config::Settings;
use crate::hot::{self, Router};
use crate::listing::Lister;
use crate::metrics::{Meter, Totals};
use crate::migration::{self, Migrator, Switch, SwitchError, Switched};
use crate::node::{Dialer, Member};
use crate::pool::Pool;
use crate::pool::engine::Engine;
use crate::pool::membership::forget::{ForgetError, forget};
use crate::protocol::Key;
use crate::server::{Budget, Capacity, MemoryUse, Statistics, Worker};
use crate::status::{ClusterStatus, HotKey};
use crate::sync::lock;
use crate::timing::MIGRATION_POLL;

#[derive(Clone)]
pub struct Sidecar {
    pool: Pool,
    hot: Arc<hot::Shared>,
    migration: Arc<migration::Shared>,
    lister: Arc<Lister>,
    statistics: Arc<Statistics>,
    budget: Arc<Budget>,
}

impl Sidecar {
    pub fn new(settings: Settings, dialer: Arc<dyn Dialer>, clock: Clock, seed: u64) -> Self {
        let (settings, hot) = (Arc::new(settings), Arc::<hot::Shared>::default());
        hot.set_origins(&settings);
        let pool = Pool::new(settings.clone(), dialer, clock, seed);
        Self {
            budget: Arc::new(Budget::new(settings.client_memory)),
            statistics: Arc::new(Statistics::new(pool.clone())),
            pool,
            hot,
            migration: Arc::default(),
            lister: Arc::default(),
        }
    }

    /// To be called at the start, even with no members, and on each change.
    pub fn set_members(&self, members: Vec<Member>) {
        self.pool.set_members(members);
    }

    pub fn reconfigure(&self, settings: Settings) {
        let last = self.pool.reconfigure(Arc::new(settings.clone()));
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
        let engine = self.engine();
        let writes = || self.totals().writes();
        let watching = migration::watch(engine.clone(), self.migration.clone(), &self.pool, writes);
        join(self.pool.supervise(engine), watching).await;
    }

    /// Returns once each of the first members has been tried, the sidecar has the cluster's time,
    /// and it is known which side of a migration answers. Until then requests may fail.
    pub async fn started(&self) {
        self.pool.started().await;
        self.migration.has_looked.cancelled().await;
        while self.pool.settings().migration.is_some() && !self.migration.has_started() {
            sleep(MIGRATION_POLL).await;
        }
    }

    /// Switches every sidecar of a migration. This one must be supervised meanwhile.
    pub async fn switch(&self, to: Switch, force: bool) -> Result<Switched, SwitchError> {
        migration::switch(self.engine(), self.migration.clone(), to, force).await
    }

    /// Tells every sidecar that these nodes are gone for good. This one must be supervised.
    pub async fn forget(&self, names: &[String]) -> Result<(), ForgetError> {
        forget(&self.engine().context, names).await
    }

    /// Whether some replica has yet to confirm a write that was answered, or an old server one
    /// whose client has left.
    pub fn has_trailing_writes(&self) -> bool {
        self.pool.has_trailing_writes() || self.migration.has_requests_under_way()
    }

    /// Leaves any sweep, and the care of the key index, for another sidecar to go on with.
    pub fn begin_stop(&self) {
        self.pool.begin_stop();
    }

    /// Whether that is done, and the key index has every key that was written here.
    pub fn has_handed_over(&self) -> bool {
        self.pool.has_handed_over()
    }

    /// Call it once on each thread that serves requests, where `spawn_local` works.
    pub fn worker(&self) -> Worker {
        let engine = self.engine();
        engine.context.stay_connected();
        Worker::new(
            engine.context.clone(),
            Migrator::new(Router::new(engine, self.hot.clone()), self.migration.clone()),
            self.lister.clone(),
            self.statistics.clone(),
            self.budget.clone(),
        )
    }

    fn engine(&self) -> Engine {
        self.pool.engine(self.meter())
    }

    /// Counters of its own for one thread, which are part of the totals.
    pub fn meter(&self) -> Arc<Meter> {
        self.statistics.new_meter()
    }

    pub fn status(&self) -> ClusterStatus {
        let mut status = self.pool.status();
        let migration = self.migration.summary(&self.pool.settings());
        status.migration = migration.status;
        status.warnings.extend(migration.warnings);
        status.ready = migration.is_ready.unwrap_or(status.ready);
        status
    }

    /// The cluster's time, as this sidecar has it.
    pub fn now(&self) -> Timestamp {
        self.pool.now()
    }

    pub fn totals(&self) -> Totals {
        self.statistics.totals()
    }

    pub fn client_memory(&self) -> MemoryUse {
        self.budget.memory_use()
    }

    /// `name` spells a key.
    pub fn hot_keys(&self, name: impl Fn(&Key) -> String) -> Vec<HotKey> {
        self.statistics.popular.hottest(self.pool.now(), name)
    }
}
