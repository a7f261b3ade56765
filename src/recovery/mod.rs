//! Keeping track of the nodes, and making them whole again.
//!
//! One [`Supervisor`] in each sidecar runs a few loops over one `roster`: it follows the nodes'
//! names (`names`, `claim`), checks nodes and takes them in (`probe`, `admit`), exchanges facts
//! with other sidecars (`marks`, `ledger`), replays what a node missed (`replay`), and, if it holds
//! the `lease`, carries out what `plan` finds left to do (`sweep`).

mod admit;
mod check;
mod claim;
mod flush;
mod lease;
mod ledger;
mod lookup;
mod marks;
mod names;
mod plan;
mod probe;
mod replay;
mod report;
mod roster;
mod supervisor;
mod sweep;
mod watched;

pub use flush::flush;
pub use ledger::Ledger;
pub use report::{Contents, Report};
pub use supervisor::{Desk, Supervisor};
