//! Which pool serves a key.
//!
//! [`Pools`] is the list that all threads share, and supervises each pool in it. A worker has a
//! [`Lane`] to each. Pools share no connection, queue or clock, so one holds up another only
//! during a flush.

mod lanes;
mod pools;
mod status;

pub use lanes::{Lane, Lanes, LatestLanes};
pub use pools::{PoolEntry, PoolSetup, Pools};
