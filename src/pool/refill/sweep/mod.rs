//! Sweeps: going through the keys and checking each on its replicas. One procedure fills an empty
//! node, rids a stale one of what was deleted, moves keys between rings, and frees the memory of
//! what was flushed.
//!
//! The `sweeper` sweeps when the `plan` has work and it gets the lease, as often as the `schedule`
//! says. One sweep is a state `machine` with no I/O: events and the time go in, and an action comes
//! out (`io`) for the `driver` to carry out. Its `keys` come from the nodes' lists, or are
//! `indexed`, and a `checkpoint` says how far it has come. A *stray* is a copy on a node that is not one
//! of its key's replicas.
//!
//! ```text
//! List each node ─> [ReadIndex ─> Recount ─> RecordGains] ─> Sort
//!   ┌──────────────────────────────────────────────────────────┘
//!   └─> NextKeys ─> Adopt ─> Check ─> Recheck ─> Remove
//!         │  ^                                     │
//!         │  └────────── the next batch ───────────┘
//!         └─> WriteFilled ─> ReadMarks ─> finish
//! ```
//!
//! Its invariants:
//!
//! 1. The checkpoint passes a batch only if no link has closed, no command was lost and no ring has
//!    changed since this sidecar took up the sweep.
//! 2. The gains of a node that gives no list are recorded before any key moves to it, so each key
//!    is given a date that counts there.
//! 3. A copy is removed as a stray only from a node that is no replica of its key under any ring.
//! 4. Debts are settled and rings retired only after the targets' `filled` marks have been written
//!    and read back. The order of the phases gives that, and each phase takes only the event that
//!    it waits for.

mod checkpoint;
mod driver;
mod estimates;
mod indexed;
mod io;
mod keys;
mod machine;
mod plan;
mod schedule;
pub mod sweeper;
#[cfg(test)]
mod tests;
