//! What each pool runs with, as it follows from the file's tables.

use std::collections::HashSet;
use std::sync::Arc;

use super::fault::{Fault, Place};
use super::file::Config;
use super::pool::{PoolConfig, PoolTable, Replication};
use super::routes::{DEFAULT_POOL, Routes};
use super::settings::{Migration, Replicas, Settings};
use super::source::{self, Source};
use crate::node::auth::Auth;
use crate::node::tls::Tls;

impl Config {
    /// Each pool's tables, and where they stand in the file. The default pool is the first.
    pub(super) fn tables_of_pools(&self) -> Vec<(Place, PoolTable)> {
        let default = PoolTable {
            name: DEFAULT_POOL.into(),
            prefixes: Vec::new(),
            replication: self.replication.clone(),
            tls: self.tls.clone(),
            auth: self.auth.clone(),
            sources: self.sources.clone(),
        };
        let named = Place::default().key("pool").items(&self.pool_tables);
        let named = named.map(|(place, table)| (place, table.clone()));
        [(Place::default(), default)].into_iter().chain(named).collect()
    }

    pub(super) fn derive_pools(&self) -> Result<Vec<PoolConfig>, Fault> {
        let prefixes = self.pool_tables.iter().flat_map(|pool| {
            pool.prefixes.iter().map(|prefix| (prefix.clone(), pool.name.clone()))
        });
        let routes = Arc::new(Routes::new(prefixes.collect()));
        let derive = |(place, table): (Place, PoolTable)| {
            let sources = source::read_all(&place.key("source"), &table.sources)?;
            let settings = self.settings_of(&table, &sources, routes.clone());
            let tls = table.tls.filter(|tls| tls.enabled);
            let tls =
                tls.map(|it| Tls { ca_file: it.ca_file, identity: it.cert_file.zip(it.key_file) });
            let auth = table
                .auth
                .map(|it| Auth { username: it.username, password_file: it.password_file });
            Ok(PoolConfig { sources, tls, auth, settings })
        };
        self.tables_of_pools().into_iter().map(derive).collect()
    }

    fn settings_of(&self, table: &PoolTable, sources: &[Source], routes: Arc<Routes>) -> Settings {
        let Replication { replicas, reads, writes, timeout, .. } = table.replication;
        Settings {
            name: table.name.clone(),
            routes,
            zone: self.zone.clone(),
            replicas,
            reads,
            writes,
            require_majority: table.replication.requires_majority(),
            intended_copies: intended_copies(sources, replicas),
            timeout,
            health_interval: self.health.interval,
            discovery_interval: self.discovery.interval,
            sweep_keys_per_second: self.recovery.keys_per_second,
            sweep_bytes_per_second: self.recovery.bytes_per_second,
            list_keys: self.clients.list_keys,
            allows_flush: self.clients.flush,
            client_memory: self.clients.max_memory,
            near_cache: self.near_cache.clone(),
            loaders: self.loaders.clone(),
            origin_ca_file: self.tls.as_ref().and_then(|tls| tls.ca_file.clone()),
            migration: self.migration.clone().map(|it| Migration { to: table.name.clone(), ..it }),
        }
    }
}

fn intended_copies(sources: &[Source], replicas: Replicas) -> Option<usize> {
    let wanted = match replicas {
        Replicas::All => None,
        Replicas::Count(count) => Some(count),
    };
    // A static node has one name and one address, so the addresses count them as discovery does.
    let mut nodes = HashSet::new();
    for source in sources {
        let Source::Static(members) = source else { return wanted };
        nodes.extend(members.iter().map(|member| &member.address));
    }
    (!nodes.is_empty()).then(|| nodes.len().min(wanted.unwrap_or(usize::MAX)))
}
