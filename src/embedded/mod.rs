//! A small in-process node, for a first try and for the simulation.
//!
//! It answers the commands that a sidecar sends as memcached 1.6.18 does, and no others.

mod command;
mod connection;
mod node;
mod nodes;
mod store;

pub use connection::Connection;
pub use node::{Crawler, Node};
pub use nodes::Nodes;
