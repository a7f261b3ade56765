//! The rules that sidecars agree by. `docs/architecture.md` explains them, starting from the
//! invariants.
//!
//! Nothing here does I/O, reads a clock, takes a lock or counts an event. Facts go in as values, and
//! decisions come out. `tests/layers.rs` keeps it so.
//!
//! | part | decides |
//! |---|---|
//! | `ring`, `view`, `quorum` | which replicas a key has, and which of them a request must reach |
//! | `version`, `copy` | what a replica stores, and the order of copies |
//! | `presence` | whether a key exists, by counting its copies |
//! | `winner`, `snapshot` | which copy wins, and what each replica still needs |
//! | `provisional` | what the copies of a fast round count for |
//! | `tally`, `replaced` | whether a read or a `set` is over after one round trip |
//! | `update`, `import` | what a command does to a value |
//! | `transaction` | the phases of an update or a repair |
//! | `flushes`, `gain`, `fence` | which copies are too old to count |
//! | `ledger` | how facts about the cluster merge: `debt`s, `claim`s and `filled` marks |

pub(crate) mod claim;
pub(crate) mod copy;
pub(crate) mod debt;
pub(crate) mod fence;
pub(crate) mod fence_record;
pub(crate) mod filled;
#[cfg(test)]
pub(crate) mod fixtures;
pub(crate) mod flushes;
pub(crate) mod gain;
pub(crate) mod import;
pub(crate) mod ledger;
mod outvoted;
pub(crate) mod presence;
pub(crate) mod provisional;
pub(crate) mod quorum;
pub(crate) mod replaced;
pub(crate) mod replica_state;
pub(crate) mod ring;
pub(crate) mod snapshot;
pub(crate) mod tally;
pub(crate) mod transaction;
pub(crate) mod update;
pub(crate) mod version;
pub(crate) mod view;
pub(crate) mod winner;

pub use copy::Copy;
pub use flushes::Flushes;
pub use ledger::Ledger;
pub use ring::{Layout, Ring};
