//! Keeping a time that can be defended, when the host's clock is wrong or jumps.
//!
//! A sidecar's time runs on the monotonic clock, so a step of the host's clock changes nothing by
//! itself. Two kinds of evidence say which time is right:
//!
//! - The `clocks` are the host's clock and the `time` in each node's `stats`. They are coarse,
//!   and any one can be wrong, but a majority of them refutes a time that is many seconds out.
//! - A `beacon` is another sidecar's time, left in a mark a moment ago. It is fine enough to order
//!   writes by, and counts only where the clocks allow it.
//!
//! The `keeper` decides, with no I/O. The `state` sets the clock by it, and the `driver` feeds it.

mod beacon;
mod clocks;
pub mod driver;
mod keeper;
mod state;
#[cfg(test)]
mod tests;

pub use clocks::NodeTime;
pub use state::{ClockReport, TimeState};
