//! The settings of the process around the engine.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::num::NonZero;
use std::path::PathBuf;
use std::str::FromStr;
use std::thread::available_parallelism;
use std::time::Duration;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use super::values::{Choice, HOUR, Time, admin_address, count, hosts, later};
use super::{Settings, Source};
use crate::node::Address;
use crate::node::auth::Auth;
use crate::node::tls::Tls;

const LOCALHOST: &str = "localhost";

/// Read it with [`super::Draft`]: the derived `Deserialize` is only the first step of that.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default)]
pub struct Config {
    pub listen: Vec<Listen>,
    #[serde(deserialize_with = "count::<{ Config::MAX_THREADS as u32 }, _, _>")]
    pub threads: usize,
    #[serde(deserialize_with = "count::<1_000_000, _, _>")]
    pub max_connections: usize,
    #[serde(with = "Time::<0, HOUR>")]
    pub drain_timeout: Duration,
    pub admin: Admin,
    pub log: Log,
    #[serde(deserialize_with = "later", skip_serializing)]
    pub tls: Option<Tls>,
    #[serde(deserialize_with = "later", skip_serializing)]
    pub auth: Option<Auth>,
    /// Of real nodes. With none, the embedded nodes run.
    #[serde(rename = "source", deserialize_with = "later", skip_serializing_if = "Vec::is_empty")]
    pub sources: Vec<Source>,
    #[serde(rename = "*", skip_serializing)]
    pub engine: Settings,
}

impl Config {
    pub const MAX_THREADS: u16 = 256;

    pub fn has_embedded_nodes(&self) -> bool {
        self.sources.is_empty()
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: vec![Listen::Tcp(Address {
                host: LOCALHOST.into(),
                port: Address::DEFAULT_PORT,
                ip: None,
            })],
            threads: available_parallelism().map_or(1, NonZero::get).min(4),
            max_connections: 65_536,
            drain_timeout: Duration::from_secs(10),
            admin: Admin::default(),
            log: Log::default(),
            tls: None,
            auth: None,
            sources: Vec::new(),
            engine: Settings::default(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Listen {
    Tcp(Address),
    Unix(PathBuf),
}

impl Listen {
    /// What an address means without DNS. `localhost` means both loopback addresses, whatever this
    /// host's files say, since a client's may say otherwise.
    pub fn known_ips(address: &Address) -> Vec<IpAddr> {
        match &*address.host {
            LOCALHOST => vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()],
            _ => Vec::from_iter(address.socket().map(|socket| socket.ip())),
        }
    }

    /// Whether a connection to this address would arrive here, as far as that shows without DNS.
    pub(super) fn is_reached_at(&self, address: &Address) -> bool {
        let Self::Tcp(own) = self else { return false };
        let is_reached = |own: IpAddr, ip: IpAddr| {
            own == ip || own.is_unspecified() && ip.is_loopback() && own.is_ipv4() == ip.is_ipv4()
        };
        let reaches = |ip| Self::known_ips(own).into_iter().any(|own| is_reached(own, ip));
        let is_same_host =
            own.host == address.host || Self::known_ips(address).into_iter().any(reaches);
        is_same_host && own.port == address.port
    }
}

impl FromStr for Listen {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().strip_prefix("unix:") {
            Some("") => Err("the socket's path is missing".into()),
            Some(path) => Ok(Self::Unix(path.into())),
            None => local_address(text, Address::DEFAULT_PORT).map(Self::Tcp),
        }
    }
}

impl fmt::Display for Listen {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

/// A port alone means that port on loopback.
fn local_address(text: &str, default_port: u16) -> Result<Address, String> {
    match text.trim().parse::<NonZero<u16>>() {
        Ok(port) => Ok(Address::loopback(port.get())),
        Err(_) => Address::parse(text, default_port).map_err(|error| error.to_string()),
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default)]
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
#[serde(default)]
pub struct Log {
    #[serde(with = "Choice")]
    pub format: LogFormat,
    #[serde(with = "Choice")]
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
