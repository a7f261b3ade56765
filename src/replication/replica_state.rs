//! What one replica answered to a read phase.

use super::copy::Copy;
use super::version::{Ballot, Version};
use crate::clock::Timestamp;
use crate::cluster::{Replica, Role, Trust};
use crate::node::Found;

#[derive(Clone, Debug)]
pub struct ReplicaState {
    pub replica: Replica,
    pub trust: Trust,
    /// The item as the node has it.
    pub found: Option<Found>,
    /// `None` also when the item was found but counts for nothing.
    pub copy: Option<Copy>,
    /// Empty, unless the read phase asked for them.
    pub marks: SeenMarks,
}

/// The marks that were read on a replica together with its copy.
#[derive(Clone, Debug, Default)]
pub struct SeenMarks {
    /// Its ledger is known to be the one that the view was made from.
    pub has_same_ledger: bool,
    /// An item with a lower CAS value was stored before the node had the last flush's mark.
    pub flush_cas: u64,
    /// For some writers' nonces, the last of their stamps that has landed here.
    pub landed: Vec<(u32, Timestamp)>,
}

impl SeenMarks {
    pub fn has_landed(&self, write: Ballot) -> bool {
        self.landed.iter().any(|&(nonce, until)| nonce == write.nonce && until >= write.time)
    }
}

impl ReplicaState {
    pub fn new(replica: Replica, trust: Trust, found: Option<Found>, now: Timestamp) -> Self {
        let copy = found.as_ref().map(|found| Copy::decode(found, now));
        Self { replica, trust, found, copy, marks: SeenMarks::default() }
    }

    pub fn version(&self) -> Version {
        self.copy.as_ref().map_or(Version::NONE, |copy| copy.version)
    }

    pub fn promised(&self) -> Ballot {
        self.copy.as_ref().map_or(Ballot::default(), |copy| copy.promised)
    }

    pub fn is_empty(&self) -> bool {
        self.version() == Version::NONE
    }

    /// A joining replica does not count, since it need not have had the key.
    pub fn is_trusted_and_empty(&self) -> bool {
        self.is_empty() && self.trust.is_trusted() && self.replica.role != Role::Joining
    }

    /// Whether this replica would hold any current copy that `other` holds.
    pub fn outranks(&self, other: &Self) -> bool {
        let (own, others) = (self.replica.role, other.replica.role);
        self.trust.is_trusted() && own < others || own == others && self.trust.outranks(other.trust)
    }

    /// Whether this replica's lack of a copy counts towards a majority against the one on `other`.
    /// Unlike in [`outranks`](Self::outranks), it may be behind.
    pub fn votes_against(&self, other: &Self) -> bool {
        let (role, filled) = (self.replica.role, self.trust.whole_since);
        role != Role::Joining
            && filled.is_some()
            && (role < other.replica.role || filled < other.trust.behind_since)
    }
}
