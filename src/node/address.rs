//! Where a node is.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

/// A node's address as it was configured or discovered.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    /// A DNS name or an IP address, without brackets. TLS verifies this name.
    pub host: String,
    pub port: u16,
    /// The IP address, where the source gave one beside the name.
    pub ip: Option<IpAddr>,
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port, .. } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

/// One of the sockets that an address resolved to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub host: String,
    pub socket: SocketAddr,
}
