//! Talking to one memcached.

mod address;
mod dialer;
mod tcp;
pub mod tls;

pub use address::{Address, Endpoint};
pub use dialer::{Dialer, Stream};
pub use tcp::TcpDialer;
