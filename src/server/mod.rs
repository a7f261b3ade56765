//! Client connections: logins, reading requests, keeping their order, and holding all clients
//! together to one budget of memory.

mod account;
mod budget;
mod buffers;
mod client;
mod cluster;
mod connection;
mod hold;
mod input;
mod login;
mod order;
mod pipeline;
mod slow_log;
mod stall;
mod stats;
mod worker;

pub use budget::{Budget, MemoryUse};
pub use client::{Client, Ending, Progress};
pub use stats::{Capacity, Statistics};
pub use worker::Worker;
