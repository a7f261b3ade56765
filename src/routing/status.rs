//! The status of all pools, as one.

use super::pools::{PoolEntry, Pools};
use crate::status::{ClusterStatus, PoolStatus};

impl Pools {
    /// What is not in a list is about the default pool. But the sidecar is ready while any pool is.
    pub fn status(&self) -> ClusterStatus {
        let mut whole = ClusterStatus::default();
        for (index, entry) in self.configured().entries.iter().enumerate() {
            let (own, pool) = entry.status();
            if index == 0 {
                whole = own;
            } else {
                whole.ready |= own.ready;
                whole.clock_in_doubt |= own.clock_in_doubt;
                whole.nodes.extend(own.nodes);
                whole
                    .warnings
                    .extend(own.warnings.iter().map(|it| format!("pool {}: {it}", pool.name)));
            }
            whole.pools.push(pool);
        }
        let unready = whole.pools.iter().filter(|pool| whole.ready && !pool.ready);
        let warning =
            |pool: &PoolStatus| format!("pool {}: too few of its nodes answer", pool.name);
        whole.warnings.extend(Vec::from_iter(unready.map(warning)));
        whole
    }
}

impl PoolEntry {
    fn status(&self) -> (ClusterStatus, PoolStatus) {
        let (mut status, settings) = (self.pool.status(), self.pool.settings());
        let migration = self.migration.summary(&settings);
        status.migration = migration.status;
        status.warnings.extend(migration.warnings);
        status.ready = migration.is_ready.unwrap_or(status.ready);
        let routes = settings.routes.iter().filter(|&(_, pool)| pool == self.name);
        let pool = PoolStatus {
            name: self.name.clone(),
            prefixes: routes.map(|(prefix, _)| prefix.into()).collect(),
            ready: status.ready,
            is_plain_cache: settings.is_plain_cache(),
            replicas: status.replicas,
            ring: status.ring.clone(),
            sweep: status.sweep.clone(),
            migration: status.migration.clone(),
        };
        (status, pool)
    }
}
