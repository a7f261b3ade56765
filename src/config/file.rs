//! The tables of the config file.

use std::fmt;
use std::num::NonZero;
use std::path::PathBuf;
use std::thread::available_parallelism;
use std::time::Duration;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use super::listen::{Listen, local_address};
use super::pool::{NodeAuth, NodeTls, PoolConfig, PoolTable, Replication};
use super::settings::{Loader, Migration, NearCache, Settings};
use super::source::SourceTable;
use super::values::{HOUR, Mode, Size, Time, admin_address, as_choice, count, hosts, list, name};
use crate::node::Address;

/// Read it with [`super::Draft`], which makes the checks that serde cannot.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    #[serde(deserialize_with = "list")]
    pub listen: Vec<Listen>,
    #[serde(deserialize_with = "count::<{ Config::MAX_THREADS as u32 }, _, _>")]
    pub threads: usize,
    #[serde(deserialize_with = "name")]
    pub zone: Option<String>,
    #[serde(deserialize_with = "count::<1_000_000, _, _>")]
    pub max_connections: usize,
    #[serde(with = "Time::<0, HOUR>")]
    pub drain_timeout: Duration,
    pub admin: Admin,
    pub log: Log,
    pub clients: Clients,
    pub replication: Replication,
    pub health: Health,
    pub discovery: Discovery,
    pub recovery: Recovery,
    pub tls: Option<NodeTls>,
    pub auth: Option<NodeAuth>,
    pub near_cache: Option<NearCache>,
    pub migration: Option<Migration>,
    #[serde(rename = "source", deserialize_with = "list")]
    pub sources: Vec<SourceTable>,
    #[serde(rename = "pool", deserialize_with = "list", skip_serializing_if = "Vec::is_empty")]
    pub pool_tables: Vec<PoolTable>,
    #[serde(rename = "loader", deserialize_with = "list", skip_serializing_if = "Vec::is_empty")]
    pub loaders: Vec<Loader>,
    /// What follows from the tables above. The default pool is the first.
    #[serde(skip)]
    pub pools: Vec<PoolConfig>,
}

impl Config {
    pub const MAX_THREADS: u16 = 256;

    pub fn has_embedded_nodes(&self) -> bool {
        self.sources.iter().any(SourceTable::is_embedded)
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: vec![Listen::default()],
            threads: available_parallelism().map_or(1, NonZero::get).min(4),
            zone: None,
            max_connections: 65_536,
            drain_timeout: Duration::from_secs(10),
            admin: Admin::default(),
            log: Log::default(),
            clients: Clients::default(),
            replication: Replication::default(),
            health: Health::default(),
            discovery: Discovery::default(),
            recovery: Recovery::default(),
            tls: None,
            auth: None,
            near_cache: None,
            migration: None,
            sources: Vec::new(),
            pool_tables: Vec::new(),
            loaders: Vec::new(),
            pools: Vec::new(),
        }
    }
}

/// The effective settings, as a file that reads back the same.
impl fmt::Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&toml::to_string(self).map_err(|_| fmt::Error)?)
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Admin {
    #[serde(deserialize_with = "admin_address")]
    pub listen: Address,
    pub serve_keys: bool,
    pub show_key_names: bool,
    /// DNS names by which the routes about keys may be asked for.
    #[serde(deserialize_with = "hosts")]
    pub allowed_hosts: Vec<String>,
}

impl Default for Admin {
    fn default() -> Self {
        let listen = Address::loopback(Self::DEFAULT_PORT);
        Self { listen, serve_keys: false, show_key_names: false, allowed_hosts: Vec::new() }
    }
}

impl Admin {
    pub const DEFAULT_PORT: u16 = 11280;

    pub fn shows_key_names(&self) -> bool {
        self.show_key_names || self.serve_keys
    }

    pub fn address(text: &str) -> Result<Address, String> {
        local_address(text, Self::DEFAULT_PORT)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Log {
    pub format: LogFormat,
    pub level: LogLevel,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
    Trace,
}

as_choice!(LogFormat);
as_choice!(LogLevel);

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Clients {
    #[serde(with = "Size::<64>")]
    pub max_memory: usize,
    pub list_keys: bool,
    pub flush: bool,
    /// The permissions of a Unix socket, and the name or number of its group.
    pub socket_mode: Option<Mode>,
    #[serde(deserialize_with = "name")]
    pub socket_group: Option<String>,
    pub tls: Option<ClientTls>,
    pub auth: Option<ClientAuth>,
}

impl Default for Clients {
    fn default() -> Self {
        let settings = Settings::default();
        Self {
            max_memory: settings.client_memory,
            list_keys: settings.list_keys,
            flush: settings.allows_flush,
            socket_mode: None,
            socket_group: None,
            tls: None,
            auth: None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub struct ClientTls {
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
    /// With it, every client needs a certificate.
    pub ca_file: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub struct ClientAuth {
    pub users_file: PathBuf,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Health {
    #[serde(with = "Time::<10, HOUR>")]
    pub interval: Duration,
}

impl Default for Health {
    fn default() -> Self {
        Self { interval: Settings::default().health_interval }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Discovery {
    #[serde(with = "Time::<10, HOUR>")]
    pub interval: Duration,
}

impl Default for Discovery {
    fn default() -> Self {
        Self { interval: Settings::default().discovery_interval }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Recovery {
    #[serde(deserialize_with = "count::<100_000_000, _, _>")]
    pub keys_per_second: u32,
    #[serde(with = "Size::<1024>")]
    pub bytes_per_second: u64,
}

impl Default for Recovery {
    fn default() -> Self {
        let settings = Settings::default();
        Self {
            keys_per_second: settings.sweep_keys_per_second,
            bytes_per_second: settings.sweep_bytes_per_second,
        }
    }
}
