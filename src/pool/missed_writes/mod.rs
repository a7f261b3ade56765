//! Repairing a node that has missed writes, before it is called up.
//!
//! A write notes its key in the node's `backlog`, and waits until the `recorder` has put a debt in
//! the ledger (`debts`). The `replayer` pays the debt when the node returns. `debtors` tells which
//! debts have no sidecar left to pay them, and need a sweep.

pub(crate) mod backlog;
pub(crate) mod debtors;
pub(crate) mod debts;
pub(crate) mod recorder;
pub(crate) mod replayer;
