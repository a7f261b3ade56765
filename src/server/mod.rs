//! Client connections: reading requests, keeping their order, and slowing a client that asks for
//! more than it reads.

mod buffers;
mod connection;
mod hold;
mod order;
mod pipeline;
mod stats;
mod worker;

pub use stats::{Capacity, Statistics};
pub use worker::Worker;
