//! memquorum makes a set of memcached nodes behave as one that does not go down.
//!
//! The product is the binary. This library exists so that tests, fuzz targets and benchmarks
//! can reach the code that ships; it has no stable interface.
#![doc(hidden)]

mod admin;
pub mod cli;
pub mod clock;
pub mod cluster;
pub mod config;
mod daemon;
mod discovery;
pub mod embedded;
pub mod hot;
pub mod metrics;
pub mod node;
pub mod protocol;
pub mod recovery;
pub mod replication;
pub mod server;
pub mod sidecar;
pub mod status;
pub mod sync;
