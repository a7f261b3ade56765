//! Talking to one memcached.

mod address;
mod dialer;

pub use address::{Address, Endpoint};
pub use dialer::{Dialer, Stream};
