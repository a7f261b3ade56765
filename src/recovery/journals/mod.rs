//! Finishing the writes of sidecars that died half-way through them.
//!
//! Every sidecar names its writes in a journal on the nodes (`replication::journal`), is listed in
//! the `directory`, and keeps a `heartbeat` there. In each `round`, the `watcher` looks for
//! sidecars that are `overdue`, and reads their `pages`. The `finisher` repairs the keys in those.
//!
//! An overdue sidecar may only be slow. Its keys are then checked for nothing, which does no harm.

mod directory;
mod finisher;
mod gaps;
mod heartbeat;
mod overdue;
mod pages;
mod round;
mod watcher;

pub use watcher::JournalWatcher;
