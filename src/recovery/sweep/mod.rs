//! Sweeps: listing the nodes' keys and checking each on its replicas. One procedure fills an
//! empty node, rids a stale one of what was deleted, moves keys between rings, and frees the memory
//! of what was flushed.
//!
//! The `sweeper` sweeps when the `plan` has work and it gets the `lease`, as often as the
//! `schedule` says. One sweep is a state `machine` with no I/O: events and the time go in, and an
//! action comes out (`io`) for the `driver` to carry out. A *stray* is a copy on a node that is not
//! one of its key's replicas.
//!
//! ```text
//! Announce ─> List ─> NextKeys ─> [Adopt] ─> Check ─> Recheck ─> RemoveStrays
//!             │ ^       │  ^                                          │
//!             │ ├───────┘  └──────────── the next batch ──────────────┘
//!             │ │ the next node
//!             └─┴─ [Empty], if it cannot be listed
//!
//! after the last node: WriteFilled ─> ReadMarks ─> finish
//! ```
//!
//! Its invariants, which debug builds assert:
//!
//! 1. Nothing is recorded until every reachable node has been worked through, with no link closed,
//!    no command lost and no ring changed since the start.
//! 2. Only a node that is behind and cannot be listed is emptied, and then it is filled.
//! 3. A copy is removed as a stray only from a node that is no replica of its key under any ring.
//! 4. Debts are paid and rings retired only after the targets' `filled` marks have been written and
//!    read back, so that an emptied node is never taken for a full one. The order of the phases
//!    gives that, and each phase takes only the event that it waits for.

mod driver;
mod io;
mod lease;
mod machine;
mod plan;
mod schedule;
pub mod sweeper;
#[cfg(test)]
mod tests;
