//! What clients ask and are told, and its text, meta and binary encodings. No I/O.

mod binary;
mod decoder;
mod encoder;
mod head;
mod key;
pub mod login;
mod meta;
mod output;
mod reply;
mod request;
mod style;
#[cfg(test)]
mod tests;
mod text;
mod token;
mod words;

pub use decoder::{Decoder, Position};
pub use encoder::Encoder;
pub use key::Key;
pub use output::{Output, SHARE_FROM};
pub use reply::{Failure, Item, Listed, Recache, Reply};
pub use request::{
    Action, Arithmetic, Delete, Direction, Fetch, Mode, Op, Request, StatsGroup, Step, Steps,
    Store, Ttl,
};
pub use style::Style;
pub use token::Token;

/// Clients choose features by this number. 1.6.26 is the last memcached without the meta
/// protocol's `E` flag, which is refused here. Strict parsers take nothing but three numbers.
pub const MEMCACHED_VERSION: &str = "1.6.26";
