//! One set of nodes, with the I/O that drives the rules in [`consensus`](crate::consensus).
//!
//! A [`Pool`] is the whole of it. Each thread that serves requests has an `engine`, whose `context`
//! holds its links to the nodes (`peers`). One `supervisor` runs the background jobs, and publishes
//! a view of the nodes in the `shared` state.
//!
//! | folder | job |
//! |---|---|
//! | `read`, `write`, `update` | the three ways of a request |
//! | `membership` | health, admission, names and resizes |
//! | `marks` | sharing facts with other sidecars |
//! | `missed_writes` | debts, backlogs and replays |
//! | `refill` | sweeps, and the key index |
//! | `flush` | `flush_all` |
//! | `time` | the cluster's time |

pub(crate) mod context;
pub(crate) mod distance;
pub(crate) mod engine;
pub(crate) mod flush;
pub(crate) mod handle;
pub(crate) mod keys;
pub(crate) mod marks;
pub(crate) mod membership;
pub(crate) mod missed_writes;
pub(crate) mod node;
pub(crate) mod peers;
pub(crate) mod read;
pub(crate) mod refill;
pub(crate) mod responder;
pub(crate) mod shared;
pub(crate) mod supervisor;
pub(crate) mod time;
pub(crate) mod update;
pub(crate) mod write;

pub use membership::forget::ForgetError;
