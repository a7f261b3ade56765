//! Keeping track of the nodes, and making them whole again.
//!
//! One [`Supervisor`] in each sidecar builds the parts below and runs their loops. They share the
//! `state`, which owns the `roster` and publishes the view and the `report` that follow from it.
//! `membership` says which rings that view has. The rest of the process reaches them through the
//! `handle`.
//!
//! | part | what it does |
//! |---|---|
//! | `resolver` | looks up the nodes' names (`lookup`) |
//! | `prober` | asks a node whether it can serve |
//! | `admission` | takes in nodes that are new or were down, if their `claim` allows |
//! | `exchange` | shares the `marks` and the `ledger` with other sidecars |
//! | `debt_recorder` | records that a node has missed writes |
//! | `debtors` | tells which debts still have a sidecar to pay them |
//! | `replayer` | replays what a node missed |
//! | `sweep` | fills nodes, pays abandoned debts and moves keys between rings |
//! | `index` | keeps the names of the keys, for nodes that do not list them |
//! | `time` | keeps a time that can be defended |
//! | `key_checker` | repairs a batch of keys, for replays and sweeps |

mod admission;
mod claim;
mod contents;
mod debt_recorder;
mod debtors;
mod exchange;
mod fence_record;
mod filled;
#[cfg(test)]
pub mod fixtures;
mod flush;
mod forget;
mod handle;
mod index;
mod key_checker;
mod lease;
mod ledger;
mod lookup;
mod marks;
mod membership;
mod node_record;
mod prober;
mod redundancy;
mod replayer;
mod report;
mod resolver;
mod roster;
mod state;
mod supervisor;
mod sweep;
mod time;

pub use contents::Contents;
pub use flush::{Flush, expect_flush};
pub use forget::{ForgetError, forget};
pub use handle::SupervisorHandle;
pub use lease::Lease;
pub use ledger::Ledger;
pub use report::Report;
pub use supervisor::Supervisor;
