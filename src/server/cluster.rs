//! The answer to ElastiCache's `config get cluster`, by which its clients discover their nodes.

use std::net::SocketAddr;

use crate::protocol::{Failure, Item, Reply};

/// The list never changes, and so neither does its version.
const VERSION: u32 = 1;

/// Names this sidecar as the only node, at the address that the client has reached. A Unix socket
/// has none.
pub fn describe_cluster(own: Option<SocketAddr>) -> Reply {
    own.map_or(Reply::Failed(Failure::UnknownCommand), |own| {
        let (ip, port) = (own.ip().to_canonical(), own.port());
        let value = format!("{VERSION}\n{ip}|{ip}|{port}\n").into();
        Reply::Item(Item { value, ..Item::default() })
    })
}
