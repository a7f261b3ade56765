//! The tables that each pool has its own of. Those at the top of the file are the default pool's.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::fault::{Fault, Place};
use super::file::Config;
use super::routes::{DEFAULT_POOL, Routes};
use super::settings::{Migration, Reads, Replicas, Settings, Writes};
use super::source::{self, Source, SourceTable};
use super::values::{MINUTE, Time, list, pool_name, prefixes, username};
use crate::node::Member;
use crate::node::auth::Auth;
use crate::node::tls::Tls;

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub struct PoolTable {
    #[serde(deserialize_with = "pool_name")]
    pub name: String,
    #[serde(default, deserialize_with = "prefixes")]
    pub prefixes: Vec<String>,
    #[serde(default)]
    pub replication: Replication,
    pub tls: Option<NodeTls>,
    pub auth: Option<NodeAuth>,
    #[serde(default, rename = "source", deserialize_with = "list")]
    pub sources: Vec<SourceTable>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Replication {
    pub replicas: Replicas,
    pub reads: Reads,
    pub writes: Writes,
    /// The operator's choice, if there is one.
    pub require_majority: Option<bool>,
    #[serde(with = "Time::<1, MINUTE>")]
    pub timeout: Duration,
}

impl Default for Replication {
    fn default() -> Self {
        let Settings { replicas, reads, writes, timeout, .. } = Settings::default();
        Self { replicas, reads, writes, require_majority: None, timeout }
    }
}

impl Replication {
    /// One copy has no majority to protect, so that is a plain cache unless the operator objects.
    pub fn requires_majority(&self) -> bool {
        self.require_majority.unwrap_or(self.replicas != Replicas::Count(1))
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct NodeTls {
    pub enabled: bool,
    pub ca_file: Option<PathBuf>,
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
}

impl Default for NodeTls {
    fn default() -> Self {
        Self { enabled: true, ca_file: None, cert_file: None, key_file: None }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub struct NodeAuth {
    #[serde(deserialize_with = "username")]
    pub username: String,
    pub password_file: PathBuf,
}

/// All that it takes to run one pool.
#[derive(Clone, Debug, PartialEq)]
pub struct PoolConfig {
    /// Of real nodes. With none, the embedded nodes run.
    pub sources: Vec<Source>,
    pub tls: Option<Tls>,
    pub auth: Option<Auth>,
    pub settings: Settings,
}

impl PoolConfig {
    pub fn static_members(&self) -> impl Iterator<Item = &Member> {
        self.sources.iter().flat_map(Source::static_members)
    }
}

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
