//! The cluster's time, which all sidecars share whatever their hosts' clocks say.
//!
//! A node's clock counts only whole seconds, but the moment at which it ticks is one that every
//! sidecar can see. So a mark on the node says what the cluster's time was at a recent `tick`.
//! Every few seconds a sidecar watches for the next tick, sets its time by the mark, and renews it.
//! In between, its time runs on the monotonic clock.
//!
//! The first sidecar starts the cluster's time from its host's clock. The nodes' own `clocks` are
//! coarse, and any one can be wrong, but a majority of them refutes a time that is many seconds out.
//!
//! The `keeper` decides, with no I/O, and the `driver` feeds it.

mod clocks;
pub mod driver;
mod keeper;
#[cfg(test)]
mod tests;
mod tick;

pub use clocks::NodeTime;
pub use keeper::ClockReport;
