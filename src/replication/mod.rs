//! Reads, writes and updates of one key across its replicas.
//!
//! A read that a majority agrees on (`read`) and a plain `set` (`write`) take one round trip.
//! All else goes through `settle`, a loop around three pure decisions: which copy wins
//! (`survey`), what an update does to it (`apply`), and whether an earlier attempt took effect
//! (`fate`).

mod adopt;
mod apply;
mod copy;
mod engine;
mod fate;
mod inspect;
mod lanes;
mod outline;
mod peek;
mod peers;
mod read;
mod reserved;
mod round;
mod settle;
mod survey;
mod ticket;
mod version;
mod write;

pub use apply::{Loaded, Update, needs_update};
pub use copy::Copy;
pub use engine::{Engine, NO_MAJORITY, NO_NODE};
pub use outline::{Outline, by_size};
pub use peers::{Peer, Peers};
pub use read::ReadId;
pub use reserved::{Mark, client_key, key_on_nodes};
pub use settle::Reconciled;
pub use ticket::{Sink, Ticket};
