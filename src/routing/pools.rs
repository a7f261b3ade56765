//! The pools of one sidecar, which a reload adds to and removes from.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::{join, join_all};
use futures_util::stream::FuturesUnordered;
use tokio::sync::Notify;
use tokio::sync::futures::Notified;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::clock::Clock;
use crate::config::{Routes, Settings};
use crate::metrics::Meter;
use crate::migration;
use crate::node::Dialer;
use crate::pool::Pool;
use crate::sync::lock;
use crate::timing::MIGRATION_POLL;

/// How long requests keep their old routes while a new pool tries its nodes.
const START_WAIT: Duration = Duration::from_secs(6);
/// A pool that was removed is supervised this much longer, for the requests that are under way.
const LINGER: Duration = Duration::from_secs(10);

/// What a pool is made from. One that exists already keeps its dialer.
pub struct PoolSetup {
    pub settings: Settings,
    pub dialer: Arc<dyn Dialer>,
}

pub struct PoolEntry {
    pub name: String,
    pub pool: Pool,
    pub migration: Arc<migration::Shared>,
    removed: CancellationToken,
}

/// The default pool is the first.
pub struct Table {
    pub routes: Arc<Routes>,
    pub entries: Vec<Arc<PoolEntry>>,
}

pub struct Pools {
    clock: Clock,
    next_seed: AtomicU64,
    configured: Mutex<Arc<Table>>,
    reconfigured: Notify,
    /// It follows `configured` once the pools are ready for that.
    in_use: Mutex<Arc<Table>>,
    /// Grows with each table in use, so that a worker checks for a new one without the lock.
    serial: AtomicU64,
    switched: Notify,
}

impl PoolEntry {
    /// Returns once each of its first members has been tried, it has the cluster's time, and it is
    /// known which side of a migration answers.
    pub async fn started(&self) {
        self.pool.started().await;
        self.migration.has_looked.cancelled().await;
        while self.pool.settings().migration.is_some() && !self.migration.has_started() {
            sleep(MIGRATION_POLL).await;
        }
    }

    async fn supervise(self: Arc<Self>, meter: Arc<Meter>, writes: &impl Fn() -> u64) {
        let engine = self.pool.engine(meter);
        let watching = migration::watch(engine.clone(), self.migration.clone(), &self.pool, writes);
        let lingering = async {
            self.removed.cancelled().await;
            self.pool.begin_stop();
            sleep(LINGER).await;
        };
        tokio::select! {
            biased;
            _ = join(self.pool.supervise(engine), watching) => {}
            () = lingering => {}
        }
    }
}

impl Table {
    pub fn find(&self, name: &str) -> Option<&Arc<PoolEntry>> {
        self.entries.iter().find(|entry| entry.name == name)
    }

    fn has(&self, entry: &Arc<PoolEntry>) -> bool {
        self.entries.iter().any(|own| Arc::ptr_eq(own, entry))
    }
}

impl Pools {
    /// The default pool is the first of the `setups`.
    pub fn new(setups: Vec<PoolSetup>, clock: Clock, seed: u64) -> Self {
        let none = Arc::new(Table { routes: Arc::default(), entries: Vec::new() });
        let pools = Self {
            clock,
            next_seed: seed.into(),
            configured: none.clone().into(),
            reconfigured: Notify::new(),
            in_use: none.into(),
            serial: AtomicU64::new(0),
            switched: Notify::new(),
        };
        pools.reconfigure(setups);
        *lock(&pools.in_use) = pools.configured();
        pools
    }

    pub fn reconfigure(&self, setups: Vec<PoolSetup>) {
        let last = self.configured();
        let routes = setups.first().map(|it| it.settings.routes.clone()).unwrap_or_default();
        let entry = |PoolSetup { settings, dialer }| {
            let (name, settings) = (settings.name.clone(), Arc::new(settings));
            if let Some(entry) = last.find(&name) {
                entry.pool.reconfigure(settings);
                return entry.clone();
            }
            let seed = self.next_seed.fetch_add(1, Ordering::Relaxed);
            let earlier_routes = (!last.entries.is_empty()).then(|| last.routes.clone());
            let pool = Pool::new(settings, earlier_routes, dialer, self.clock.clone(), seed);
            let removed = CancellationToken::new();
            Arc::new(PoolEntry { name, pool, migration: Arc::default(), removed })
        };
        let table = Table { entries: setups.into_iter().map(entry).collect(), routes };
        for entry in &table.entries {
            entry.pool.set_neighbours(table.entries.iter().map(|other| &other.pool));
        }
        // Its nodes are to learn that their prefixes have left.
        for removed in last.entries.iter().filter(|entry| !table.has(entry)) {
            let settings = Settings::clone(&removed.pool.settings());
            removed
                .pool
                .reconfigure(Arc::new(Settings { routes: table.routes.clone(), ..settings }));
        }
        *lock(&self.configured) = Arc::new(table);
        self.reconfigured.notify_one();
    }

    pub fn configured(&self) -> Arc<Table> {
        lock(&self.configured).clone()
    }

    pub(super) fn in_use(&self) -> Arc<Table> {
        lock(&self.in_use).clone()
    }

    #[inline]
    pub(super) fn serial(&self) -> u64 {
        self.serial.load(Ordering::Acquire)
    }

    /// Completes once another table has come into use after this call.
    pub(super) fn next_table(&self) -> Notified<'_> {
        self.switched.notified()
    }

    /// Never returns. `writes` counts the requests to change a key that the sidecar has served, and
    /// `on_switch` is called whenever keys have changed pools.
    pub async fn supervise(
        &self,
        meter: Arc<Meter>,
        writes: impl Fn() -> u64,
        on_switch: impl Fn(),
    ) {
        let mut jobs = FuturesUnordered::new();
        let mut supervised: Vec<Arc<PoolEntry>> = Vec::new();
        loop {
            let table = self.configured();
            for entry in &table.entries {
                if !supervised.iter().any(|known| Arc::ptr_eq(known, entry)) {
                    supervised.push(entry.clone());
                    jobs.push(entry.clone().supervise(meter.clone(), &writes));
                }
            }
            let follow = async {
                if self.switch_to(&table).await {
                    on_switch();
                }
                for entry in supervised.extract_if(.., |entry| !table.has(entry)) {
                    entry.removed.cancel();
                }
                self.reconfigured.notified().await;
            };
            tokio::select! {
                biased;
                () = async { while jobs.next().await.is_some() {} } => {}
                () = follow => {}
            }
        }
    }

    /// A pool that gains keys must first know of that, since it may hold stale copies of them.
    /// Tells whether anything has changed.
    async fn switch_to(&self, table: &Arc<Table>) -> bool {
        let last = self.in_use();
        if last.routes == table.routes && table.entries.iter().all(|entry| last.has(entry)) {
            return false;
        }
        let ready = table.entries.iter().map(async |entry| {
            entry.started().await;
            entry.pool.has_taken_in(&table.routes).await;
        });
        let _ = timeout(START_WAIT, join_all(ready)).await;
        *lock(&self.in_use) = table.clone();
        self.serial.fetch_add(1, Ordering::Release);
        self.switched.notify_waiters();
        true
    }
}
