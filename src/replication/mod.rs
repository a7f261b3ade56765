//! Reads, writes and updates of one key across its replicas. `docs/glossary.md` defines the words.
//!
//! An [`Engine`] is one thread's way to the nodes. It has three parts:
//!
//! - `read`: a read that a majority agrees on, in one round trip; `distance` and `read_choice` say
//!   which replicas it asks
//! - `write`: a plain `set`, in one round trip
//! - `update_queue`: the updates of each key, in order; `recent` lets them skip a round trip
//!
//! Everything that takes more than one round trip is a `transaction`: a state machine with no I/O,
//! which `driver` connects to the nodes. It rests on three pure decisions: which copy wins
//! (`validity`, `snapshot`), what an update does to it (`update`), and whether an earlier write
//! took effect. Every write is first named in the `journal`, in case the sidecar dies half-way.
//! Replicas that miss it get `debts` before it is acknowledged.

mod adopt;
mod audit;
mod context;
mod copy;
mod debts;
mod distance;
mod driver;
mod engine;
mod flush_check;
mod import;
mod inspect;
mod keys;
mod outline;
mod peek;
mod peers;
mod presence;
mod read;
mod read_choice;
mod recent;
mod replaced;
mod replica_state;
mod requests;
mod responder;
mod shared_repairs;
mod snapshot;
mod stamps;
mod tally;
mod transaction;
mod update;
mod update_queue;
mod version;
mod winner;
mod write;

pub use adopt::adopt;
pub use context::Context;
pub use copy::{Copy, ttl_of, ttl_to_keep};
pub use driver::{Reconciled, reconcile};
pub use engine::Engine;
pub use import::{Expiry, Import};
pub use inspect::inspect;
pub use keys::{Mark, client_key, key_on_nodes};
pub use outline::{Outline, by_size, outline};
pub use peek::peek;
pub use peers::{Peer, Peers};
pub use read::{ReadFor, ReadId};
pub use responder::{Responder, Sink};
pub use transaction::{NO_MAJORITY, NO_NODE, UNKNOWN};
pub use update::{Loaded, Update, needs_update, parse_counter};
