//! What a transaction is for.

use super::guess::Guess;
use crate::consensus::update::Update;
use crate::consensus::view::Joining;

/// Each task also repairs the replicas that it reaches.
#[derive(Debug)]
pub enum Task {
    /// A client's read, after the replicas that it asked have disagreed.
    Resolve,
    /// Updates, to be applied in this order and as one write.
    Update(Vec<Update>, Guess),
    /// A client's write that was late, or that a replica has refused.
    Secure,
    /// Only the repair, for a replay or a sweep.
    Reconcile(Joining),
}

impl Task {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Resolve => "resolve",
            Self::Update(..) => "update",
            Self::Secure => "secure",
            Self::Reconcile(_) => "reconcile",
        }
    }
}
