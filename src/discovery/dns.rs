//! Every address of a name is a node, as with a headless Kubernetes service.

use std::net::SocketAddr;

use tokio::net::lookup_host;
use tracing::warn;

use super::Poll;
use crate::config::Family;
use crate::node::{Address, Member};

pub struct Dns {
    name: Address,
    family: Family,
    warned: bool,
}

impl Dns {
    pub fn new(name: Address, family: Family) -> Self {
        Self { name, family, warned: false }
    }
}

impl Poll for Dns {
    async fn members(&mut self) -> Result<Vec<Member>, String> {
        let Address { host, port, .. } = &self.name;
        let found = lookup_host((&**host, *port)).await;
        let found = found.map_err(|error| format!("cannot resolve {host}: {error}"))?;
        let sockets: Vec<_> = found
            .filter(|socket| match self.family {
                Family::Any => true,
                Family::Ipv4 => socket.is_ipv4(),
                Family::Ipv6 => socket.is_ipv6(),
            })
            .collect();
        let mixed =
            sockets.iter().any(SocketAddr::is_ipv4) && sockets.iter().any(SocketAddr::is_ipv6);
        if mixed && !std::mem::replace(&mut self.warned, true) {
            warn!(
                "{host} has both IPv4 and IPv6 addresses, and each counts as a node; \
                 if they lead to the same nodes, set the source's `family`"
            );
        }
        let member = |socket: SocketAddr| Member {
            name: socket.to_string(),
            address: Address { ip: Some(socket.ip()), ..self.name.clone() },
            zone: None,
            is_witness: false,
        };
        Ok(sockets.into_iter().map(member).collect())
    }
}
