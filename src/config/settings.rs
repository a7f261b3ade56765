//! The settings that decide how requests are served. All of them can change on a reload.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use super::routes::{DEFAULT_POOL, Routes};
use super::values::{
    HOUR, MINUTE, SECOND, Size, THIRTY_DAYS, Time, as_choice, count, list, number, prefix,
    prefixes, seconds,
};
use crate::node::Address;

/// Those of one pool, together with the ones that all pools share.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// The pool's.
    pub name: String,
    pub routes: Arc<Routes>,
    pub zone: Option<String>,
    pub replicas: Replicas,
    pub reads: Reads,
    pub writes: Writes,
    pub require_majority: bool,
    /// How many copies of each key the config asks for. `None` if only discovery can tell.
    pub intended_copies: Option<usize>,
    pub timeout: Duration,
    pub health_interval: Duration,
    /// How often sources are polled and nodes' names are looked up.
    pub discovery_interval: Duration,
    /// The most keys that a sweep checks in a second.
    pub sweep_keys_per_second: u32,
    /// The most value bytes that a sweep copies in a second.
    pub sweep_bytes_per_second: u64,
    /// Whether clients may list every key.
    pub list_keys: bool,
    pub allows_flush: bool,
    /// The bytes that the requests and replies of all clients together may hold.
    pub client_memory: usize,
    pub near_cache: Option<NearCache>,
    pub loaders: Vec<Loader>,
    /// Certificates that loaders trust beside the system's.
    pub origin_ca_file: Option<PathBuf>,
    pub migration: Option<Migration>,
}

impl Settings {
    /// Whether keys have one copy, and are misses while that is away. In a migration a miss would
    /// bring back the old servers' value.
    #[inline]
    pub fn is_plain_cache(&self) -> bool {
        self.replicas == Replicas::Count(1) && !self.require_majority && self.migration.is_none()
    }

    /// Whether this pool is the one for a client's key.
    pub fn serves(&self, key: &[u8]) -> bool {
        self.routes.pool_of(key) == self.name
    }

    /// The pool's name, for messages. The default pool goes without one.
    pub fn log_name(&self) -> Option<&str> {
        Some(self.name.as_str()).filter(|&name| name != DEFAULT_POOL)
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            name: DEFAULT_POOL.into(),
            routes: Arc::default(),
            zone: None,
            replicas: Replicas::All,
            reads: Reads::Majority,
            writes: Writes::All,
            require_majority: true,
            intended_copies: None,
            timeout: Duration::from_millis(100),
            health_interval: Duration::from_secs(5),
            discovery_interval: Duration::from_secs(10),
            sweep_keys_per_second: 100_000,
            sweep_bytes_per_second: 64 << 20,
            list_keys: true,
            allows_flush: true,
            client_memory: 64 << 20,
            near_cache: None,
            loaders: Vec::new(),
            origin_ca_file: None,
            migration: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Replicas {
    All,
    /// At least one.
    Count(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Reads {
    Majority,
    One,
}

/// Which replicas a write waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Writes {
    All,
    Majority,
}

as_choice!(Reads);
as_choice!(Writes);

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub struct Migration {
    /// The pool. Each has a migration of its own, from the same old servers.
    #[serde(skip)]
    pub to: String,
    /// The old servers: at least one, and none twice.
    #[serde(default, deserialize_with = "list")]
    pub from: Vec<Address>,
    /// Whether they are reached over TLS, as the nodes are.
    #[serde(default)]
    pub tls: bool,
    /// The TTL of a key whose old server cannot tell how long it has left.
    #[serde(
        default = "Migration::default_assumed_ttl",
        with = "Time::<{ 2 * SECOND }, THIRTY_DAYS>"
    )]
    pub assumed_ttl: Duration,
}

impl Migration {
    pub const MAX_SERVERS: usize = 64;
    pub const DEFAULT_ASSUMED_TTL: Duration = Duration::from_secs(24 * 60 * 60);

    fn default_assumed_ttl() -> Duration {
        Self::DEFAULT_ASSUMED_TTL
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub struct NearCache {
    #[serde(default, deserialize_with = "prefixes")]
    pub prefixes: Vec<String>,
    #[serde(default = "seconds::<1>", with = "Time::<1, HOUR>")]
    pub ttl: Duration,
    /// In bytes.
    #[serde(default = "number::<{ 64 << 20 }>", with = "Size::<64>")]
    pub max_size: usize,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub struct Loader {
    #[serde(deserialize_with = "prefix")]
    pub prefix: String,
    pub url: UrlTemplate,
    /// Of a loaded value; zero is for ever.
    #[serde(default = "seconds::<300>", with = "Time::<SECOND, THIRTY_DAYS, true>")]
    pub ttl: Duration,
    /// How long a 404 is remembered.
    #[serde(default = "seconds::<5>", with = "Time::<SECOND, HOUR>")]
    pub miss_ttl: Duration,
    /// For one whole load.
    #[serde(default = "seconds::<1>", with = "Time::<1, MINUTE>")]
    pub timeout: Duration,
    /// The most loads that this sidecar runs at once.
    #[serde(default = "number::<64>", deserialize_with = "count::<4096, _, _>")]
    pub concurrency: usize,
}

/// An `http` or `https` URL with one place for the key, in its path or query.
#[derive(Clone, Debug, PartialEq)]
pub struct UrlTemplate {
    /// The scheme, host and port.
    pub origin: String,
    /// The path and query before `{key}`, starting with `/`.
    pub before: String,
    pub after: String,
}
