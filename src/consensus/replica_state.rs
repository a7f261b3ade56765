//! What one replica answered to a read phase.

use super::copy::Copy;
use super::version::{Ballot, Version};
use super::view::{Replica, Role, Trust};
use crate::clock::Timestamp;
use crate::node::Found;

#[derive(Clone, Debug)]
pub struct ReplicaState {
    pub replica: Replica,
    pub trust: Trust,
    pub is_witness: bool,
    /// The item as the node has it.
    pub found: Option<Found>,
    /// `None` also when the item was found but counts for nothing.
    pub copy: Option<Copy>,
    /// Its copy counts for nothing because too few replicas hold the key.
    pub is_dropped: bool,
    /// The plain write that the item came from, unless a repair passed it on. It is known even if
    /// the copy counts for nothing.
    pub plain_write: Option<PlainWrite>,
    /// Empty, unless the read phase asked for them.
    pub marks: SeenMarks,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PlainWrite {
    pub ballot: Ballot,
    /// How many replicas it was sent to.
    pub fanout: usize,
}

impl PlainWrite {
    pub fn version(self) -> Version {
        Version { ballot: self.ballot, count: 0 }
    }
}

/// The marks that were read on a replica together with its copy.
#[derive(Clone, Debug, Default)]
pub struct SeenMarks {
    /// Its ledger is known to be the one that the view was made from.
    pub has_same_ledger: bool,
    /// For some writers' nonces, the last of their stamps that has landed here.
    pub landed: Vec<(u32, Timestamp)>,
}

impl ReplicaState {
    pub fn new(replica: Replica, trust: Trust, found: Option<Found>, now: Timestamp) -> Self {
        let copy = found.as_ref().map(|found| Copy::decode(found, now));
        let plain_write = copy
            .as_ref()
            .filter(|copy| copy.fanout > 0)
            .map(|copy| PlainWrite { ballot: copy.version.ballot, fanout: copy.fanout.into() });
        let marks = SeenMarks::default();
        Self {
            replica,
            trust,
            is_witness: false,
            found,
            copy,
            is_dropped: false,
            plain_write,
            marks,
        }
    }

    /// The copy as it was read, whatever it counts for. `None` for a foreign item.
    pub fn stored(&self) -> Option<Copy> {
        self.found.as_ref().and_then(|item| Copy::decode_own(item.flags, item.value.clone()))
    }

    pub fn version(&self) -> Version {
        self.copy.as_ref().map_or(Version::NONE, |copy| copy.version)
    }

    pub fn promised(&self) -> Ballot {
        self.copy.as_ref().map_or(Ballot::default(), |copy| copy.promised)
    }

    /// Whether it has made a promise to an election or a reservation, whose write is yet to come.
    pub fn awaits_commit(&self) -> bool {
        self.promised() > self.version().ballot && self.promised().term > 0
    }

    pub fn is_empty(&self) -> bool {
        self.version() == Version::NONE
    }

    pub fn is_header_only(&self) -> bool {
        self.copy.as_ref().is_some_and(|copy| copy.is_header_only)
    }

    /// Every write has a majority on the ring that holds the keys, so only its replicas are
    /// counted. One that is joining may hold nothing yet, or a copy from long ago.
    pub fn votes(&self) -> bool {
        self.replica.role != Role::Joining
    }

    /// Whether the write is known to have come here from its own sidecar. An update has waited for
    /// the write that it builds on.
    pub fn has_had(&self, write: PlainWrite) -> bool {
        let Ballot { time, nonce, .. } = write.ballot;
        self.plain_write == Some(write)
            || self.version().ballot.time == time && !self.version().is_plain()
            || self.marks.landed.iter().any(|&(writer, until)| writer == nonce && until >= time)
    }

    /// Makes what was first written before this date count for nothing. A later promise counts.
    pub fn drop_before(&mut self, date: Timestamp) {
        if self.promised().time < date {
            self.copy = None;
        } else if self.version().ballot.time < date {
            self.keep_only_promise(Ballot::default());
        }
    }

    /// Leaves a promise just above its date, so that the winner is written over it by an election.
    pub fn outvote(&mut self) {
        self.keep_only_promise(self.version().ballot.past_chain());
    }

    /// Makes its version count for nothing, but not its promise, which becomes at `least` this.
    pub fn keep_only_promise(&mut self, least: Ballot) {
        if let Some(Copy { arbiter, promised, entry, .. }) = self.copy.take() {
            let placeholder = Copy::placeholder(promised.max(least), Timestamp(entry.token.0));
            self.copy = Some(Copy { arbiter: arbiter && promised >= least, ..placeholder });
        }
    }
}

/// Those of the `replicas` that [are counted](ReplicaState::votes).
pub fn voters(replicas: &[ReplicaState]) -> impl Iterator<Item = &ReplicaState> {
    replicas.iter().filter(|state| state.votes())
}
