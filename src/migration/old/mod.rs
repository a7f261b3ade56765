//! Talking to the old servers, which may be any memcached from 1.4 on, or a proxy.

mod answer;
mod command;
mod connection;
mod server;
mod servers;
mod session;

pub use command::{Dialect, UNSPELLABLE};
pub use server::{OldServer, OldServerKind, OwnStats, UNREACHABLE};
pub use servers::{
    Held, OldServers, PLACEHOLDER_TTL, Search, ServerId, is_placeholder, placeholder,
};
pub use session::LOST;
