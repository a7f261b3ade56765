//! The settings that decide how requests are served. All of them can change on a reload.

use std::path::PathBuf;
use std::time::Duration;

use clap::ValueEnum;

use crate::node::Address;

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub zone: Option<String>,
    pub replicas: Replicas,
    pub reads: Reads,
    pub writes: Writes,
    pub require_majority: bool,
    pub timeout: Duration,
    pub tombstone_ttl: Duration,
    pub health_interval: Duration,
    /// How often sources are polled and nodes' names are looked up.
    pub discovery_interval: Duration,
    /// The most keys that a sweep checks in a second.
    pub sweep_keys_per_second: u32,
    /// The most value bytes that a sweep copies in a second.
    pub sweep_bytes_per_second: u64,
    /// Whether the hottest keys are counted.
    pub count_keys: bool,
    /// Whether clients may list every key.
    pub list_keys: bool,
    /// Whether clients are given CAS tokens as they are stored, which may not fit a double.
    pub long_cas_tokens: bool,
    pub near_cache: Option<NearCache>,
    pub loaders: Vec<Loader>,
    /// Certificates that loaders trust beside the system's.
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
            require_majority: false,
            timeout: Duration::from_millis(100),
            tombstone_ttl: Duration::from_secs(600),
            health_interval: Duration::from_secs(5),
            discovery_interval: Duration::from_secs(10),
            sweep_keys_per_second: 100_000,
            sweep_bytes_per_second: 64 << 20,
            count_keys: false,
            list_keys: true,
            long_cas_tokens: false,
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

#[derive(Clone, Debug, PartialEq)]
pub struct Migration {
    /// The old servers: at least one, and none twice.
    pub from: Vec<Address>,
    /// Whether they are reached over TLS, as the nodes are.
    pub tls: bool,
    /// The TTL of a key whose old server cannot tell how long it has left.
    pub assumed_ttl: Duration,
}

impl Migration {
    pub const MAX_SERVERS: usize = 64;
    pub const DEFAULT_ASSUMED_TTL: Duration = Duration::from_secs(24 * 60 * 60);
}

#[derive(Clone, Debug, PartialEq)]
pub struct NearCache {
    pub prefixes: Vec<String>,
    pub ttl: Duration,
    /// In bytes.
    pub max_size: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Loader {
    pub prefix: String,
    pub url: UrlTemplate,
    /// Of a loaded value; zero is for ever.
    pub ttl: Duration,
    /// How long a 404 is remembered.
    pub miss_ttl: Duration,
    /// For one whole load.
    pub timeout: Duration,
    /// The most loads that this sidecar runs at once.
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
