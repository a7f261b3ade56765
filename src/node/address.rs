//! Where a node is.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::str::FromStr;

/// A node's address as it was configured or discovered.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    /// A DNS name or an IP address, without brackets. TLS verifies this name.
    pub host: String,
    pub port: u16,
    /// The IP address, where the source gave one beside the name.
    pub ip: Option<IpAddr>,
}

/// Why some text is not an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadAddress {
    #[error("the host must be a DNS name or an IP address")]
    Host,
    #[error("the port must be a number from 1 to 65535")]
    Port,
}

impl Address {
    pub const DEFAULT_PORT: u16 = 11211;

    /// Spells each host one way, since a node's name, and so its keys, may follow from it.
    pub fn new(host: &str, port: u16) -> Result<Self, BadAddress> {
        let host = match host.parse::<IpAddr>() {
            Ok(ip) => ip.to_string(),
            Err(_) if is_dns_name(host) => host.to_ascii_lowercase(),
            Err(_) => return Err(BadAddress::Host),
        };
        if port == 0 { Err(BadAddress::Port) } else { Ok(Self { host, port, ip: None }) }
    }

    /// Reads `host`, `host:port`, `[ipv6]:port`, or an IPv6 address alone.
    pub fn parse(text: &str, default_port: u16) -> Result<Self, BadAddress> {
        let text = text.trim();
        let (host, port) = if let Some(bracketed) = text.strip_prefix('[') {
            let (host, rest) = bracketed.split_once(']').ok_or(BadAddress::Host)?;
            host.parse::<Ipv6Addr>().map_err(|_| BadAddress::Host)?;
            match rest {
                "" => (host, None),
                _ => (host, Some(rest.strip_prefix(':').ok_or(BadAddress::Port)?)),
            }
        } else if text.parse::<Ipv6Addr>().is_ok() || text.contains('/') {
            (text, None)
        } else {
            text.rsplit_once(':').map_or((text, None), |(host, port)| (host, Some(port)))
        };
        let port = port.map_or(Ok(default_port), str::parse).map_err(|_| BadAddress::Port)?;
        Self::new(host, port)
    }

    /// The socket, where it is known without asking DNS.
    pub fn socket(&self) -> Option<SocketAddr> {
        Some(SocketAddr::new(self.ip.or_else(|| self.host.parse().ok())?, self.port))
    }

    pub fn loopback(port: u16) -> Self {
        Self { host: Ipv4Addr::LOCALHOST.to_string(), port, ip: None }
    }
}

fn is_dns_name(host: &str) -> bool {
    let name = host.strip_suffix('.').unwrap_or(host);
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    // The resolver would take a mistyped `10.0.1`, or a port alone, for some IP address.
    let numeric = name.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
    name.len() <= 253 && name.split('.').all(is_label) && !numeric
}

impl FromStr for Address {
    type Err = BadAddress;

    fn from_str(text: &str) -> Result<Self, BadAddress> {
        Self::parse(text, Self::DEFAULT_PORT)
    }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_address_has_one_spelling() {
        for (text, spelled) in [
            ("cache", "cache:11211"),
            (" Cache_1.Example.com.:1 ", "cache_1.example.com.:1"),
            ("10.0.0.1", "10.0.0.1:11211"),
            ("::1", "[::1]:11211"),
            ("[::1]", "[::1]:11211"),
            ("[2001:DB8:0::1]:65535", "[2001:db8::1]:65535"),
        ] {
            assert_eq!(text.parse::<Address>().unwrap().to_string(), spelled);
        }
    }

    #[test]
    fn malformed_addresses_name_the_part_at_fault() {
        for text in ["", ":1", "11211", "10.0.1", "1.2.3.256", "a b", "a..b", "[a]:1", "tcp://a"] {
            assert_eq!(text.parse::<Address>(), Err(BadAddress::Host), "{text}");
        }
        for text in ["a:", "a:0", "a:65536", "a:x", "[::1]1", "a:1\r\nflush_all"] {
            assert_eq!(text.parse::<Address>(), Err(BadAddress::Port), "{text}");
        }
    }
}
