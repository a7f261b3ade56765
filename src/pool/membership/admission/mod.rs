//! Taking in nodes that are new or were down, as a state machine with no I/O.
//!
//! To *dial* a node is to try a handshake at each of its addresses. The results of dials, the
//! roster and the time go into the `machine`; nodes to dial, a wait or a batch of results come out.
//! `intake` decides what becomes of each node in a batch, and the `driver` does the I/O.
//!
//! ```text
//! Dialing ── a dial ends ──> Holding ── `may_conclude` ──> the batch is taken in
//!    ^                                                              │
//!    └──────────────────────────────────────────────────────────────┘
//! ```
//!
//! Its invariants, which debug builds assert:
//!
//! 1. A node has one dial at a time, and none while it is up.
//! 2. A sidecar that has no node takes none in while another dial is under way.
//! 3. Results are held back only while the sidecar has no node, and one has answered.
//! 4. The ledgers of a whole batch are merged before any of its nodes is judged.

pub mod driver;
mod intake;
mod machine;
#[cfg(test)]
mod tests;
