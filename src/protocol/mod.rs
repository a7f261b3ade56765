//! What clients ask and are told, and its text, meta and binary encodings. No I/O.

mod key;
mod output;
mod reply;
mod request;

pub use key::Key;
pub use output::Output;
pub use reply::{Failure, Item, Recache, Reply};
pub use request::{
    Action, Arithmetic, Delete, Direction, Fetch, Mode, Op, StatsGroup, Store, Token, Ttl,
};
