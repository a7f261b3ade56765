//! An address on which the sidecar listens.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::num::NonZero;
use std::path::PathBuf;
use std::str::FromStr;

use crate::node::Address;

const LOCALHOST: &str = "localhost";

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
pub(super) fn local_address(text: &str, default_port: u16) -> Result<Address, String> {
    match text.trim().parse::<NonZero<u16>>() {
        Ok(port) => Ok(Address::loopback(port.get())),
        Err(_) => Address::parse(text, default_port).map_err(|error| error.to_string()),
    }
}

impl Default for Listen {
    fn default() -> Self {
        Self::Tcp(Address { host: LOCALHOST.into(), port: Address::DEFAULT_PORT, ip: None })
    }
}
