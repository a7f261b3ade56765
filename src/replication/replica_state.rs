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
    /// It is empty, and may have had its debt paid while it kept refusing the item.
    pub may_have_refused: bool,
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
        Self { replica, trust, found, copy, marks: SeenMarks::default(), may_have_refused: false }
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

    /// Whether it holds a plain write as that was sent, and not as a repair has passed it on.
    pub fn holds_original(&self, write: &Copy) -> bool {
        self.copy.as_ref().is_some_and(|copy| copy.version == write.version && copy.fanout > 0)
    }

    /// A joining replica does not count, since it need not have had the key.
    pub fn is_trusted_and_empty(&self) -> bool {
        self.is_empty() && self.trust.is_trusted() && self.replica.role != Role::Joining
    }

    /// Whether this replica would hold any current copy that `other` holds.
    pub fn outranks(&self, other: &Self) -> bool {
        self.trust.is_trusted()
            && !self.may_have_refused
            && self.replica.role <= other.replica.role
            && self.saw_more(other)
    }

    /// Whether this replica's lack of a copy counts towards a majority against the one on `other`.
    /// Unlike in [`outranks`](Self::outranks), it may be behind, or have refused the item.
    pub fn votes_against(&self, other: &Self) -> bool {
        self.replica.role != Role::Joining && self.saw_more(other)
    }

    /// Whether this replica was sent writes that `other` may have gone without, because `other` is
    /// behind or the key is moving there or away.
    fn saw_more(&self, other: &Self) -> bool {
        self.trust.whole_since.is_some() && self.replica.role < other.replica.role
            || self.trust.was_whole_for_debts_of(other.trust)
    }
}
