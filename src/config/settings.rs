//! The settings that decide how requests are served. All of them can change on a reload.

use std::path::PathBuf;
use std::time::Duration;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use super::values::{
    Choice, HOUR, MINUTE, SECOND, Size, THIRTY_DAYS, Time, count, name, number, prefix, prefixes,
    seconds,
};
use crate::node::Address;

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default)]
pub struct Settings {
    #[serde(deserialize_with = "name")]
    pub zone: Option<String>,
    #[serde(rename = "replication.replicas")]
    pub replicas: Replicas,
    #[serde(rename = "replication.reads", with = "Choice")]
    pub reads: Reads,
    #[serde(rename = "replication.writes", with = "Choice")]
    pub writes: Writes,
    #[serde(rename = "replication.require_majority")]
    pub require_majority: bool,
    /// How many copies of each key the config asks for. `None` if only discovery can tell.
    #[serde(skip)]
    pub intended_copies: Option<usize>,
    #[serde(rename = "replication.timeout", with = "Time::<1, MINUTE>")]
    pub timeout: Duration,
    #[serde(rename = "health.interval", with = "Time::<10, HOUR>")]
    pub health_interval: Duration,
    /// How often sources are polled and nodes' names are looked up.
    #[serde(rename = "discovery.interval", with = "Time::<10, HOUR>")]
    pub discovery_interval: Duration,
    /// The most keys that a sweep checks in a second.
    #[serde(rename = "recovery.keys_per_second", deserialize_with = "count::<100_000_000, _, _>")]
    pub sweep_keys_per_second: u32,
    /// The most value bytes that a sweep copies in a second.
    #[serde(rename = "recovery.bytes_per_second", with = "Size::<1024>")]
    pub sweep_bytes_per_second: u64,
    /// Whether clients may list every key.
    #[serde(rename = "clients.list_keys")]
    pub list_keys: bool,
    /// The bytes that the requests and replies of all clients together may hold.
    #[serde(rename = "clients.max_memory", with = "Size::<64>")]
    pub client_memory: usize,
    pub near_cache: Option<NearCache>,
    #[serde(rename = "loader", skip_serializing_if = "Vec::is_empty")]
    pub loaders: Vec<Loader>,
    /// Certificates that loaders trust beside the system's.
    #[serde(skip)]
    pub origin_ca_file: Option<PathBuf>,
    pub migration: Option<Migration>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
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

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Migration {
    /// The old servers: at least one, and none twice.
    #[serde(default)]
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
