//! Which nodes there are, and which of them are in use.
//!
//! The `state` owns the `roster`, and publishes the view and the `report` that follow from it.
//! `rings` says which rings that view has. The `resolver` looks up the nodes' names, the `prober`
//! asks a node whether it can serve, and `admission` takes in those that are new or were down.

pub(crate) mod admission;
pub(crate) mod contents;
mod evictions;
pub(crate) mod forget;
pub(crate) mod health;
pub(crate) mod lookup;
pub(crate) mod node_record;
pub(crate) mod prober;
pub(crate) mod redundancy;
pub(crate) mod report;
pub(crate) mod resolver;
pub(crate) mod rings;
pub(crate) mod roster;
pub(crate) mod state;
pub(crate) mod timeout;
