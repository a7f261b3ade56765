//! memquorum makes a set of memcached nodes behave as one that does not go down.
//!
//! The product is the binary. This library exists so that tests, fuzz targets and benchmarks
//! can reach the code that ships; it has no stable interface.
//!
//! A request passes these, and imports point the same way:
//!
//! - [`server`]: client connections, their order and their limits
//! - [`routing`]: which pool serves a key
//! - [`migration`]: the old servers, while an application moves off them
//! - [`hot`]: coalescing, the near cache and loaders
//! - [`pool`]: one set of nodes: reads, writes and updates across them, and their upkeep
//! - [`consensus`]: the rules that a pool follows, with no I/O
//! - [`node`]: the pipelined connection to one memcached
//!
//! Beside them:
//!
//! - [`listing`]: the live keys, for clients that ask for all of them; `sorter` sorts such lists
//! - [`protocol`]: requests and replies, and their three encodings
//! - [`timing`]: the spans of time that sidecars assume of each other
//! - [`sidecar`]: all of the above as one, with its [`clock`], [`metrics`] and [`status`]
//! - [`embedded`]: a node in the process, for a first try and for the simulation
//! - [`cli`], [`config`], `daemon`, `sources`, `discovery`, [`users`] and `admin`: the process around
//!   a sidecar
#![doc(hidden)]

mod admin;
mod causes;
pub mod cli;
pub mod clock;
pub mod config;
pub mod consensus;
mod daemon;
mod discovery;
pub mod embedded;
pub mod failpoint;
pub mod hot;
pub mod listing;
pub mod metrics;
pub mod migration;
pub mod node;
pub mod pool;
pub mod protocol;
pub mod routing;
pub mod server;
pub mod sidecar;
mod sorter;
mod sources;
pub mod status;
pub mod sync;
pub mod timing;
pub mod users;
