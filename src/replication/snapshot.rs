//! What the replicas of one key hold, which copy wins, and what each replica still needs.

use std::ops::{Index, IndexMut};
use std::time::Duration;

use super::copy::Copy;
use super::version::{Ballot, Version};
use crate::clock::Timestamp;
use crate::cluster::{NodeId, Replica, Role, Trust};
use crate::node::Found;
use crate::timing::{BACKDATE, NODE_TICK, YOUNG_COPY};

/// A replica's place in one [`Snapshot`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReplicaIndex(usize);

impl ReplicaIndex {
    pub const FIRST: Self = Self(0);
}

/// What one replica answered.
#[derive(Clone, Debug)]
pub struct ReplicaState {
    pub replica: Replica,
    pub trust: Trust,
    /// The item as the node has it.
    pub found: Option<Found>,
    /// `None` also when the item was found but counts for nothing.
    pub copy: Option<Copy>,
}

impl ReplicaState {
    pub fn new(replica: Replica, trust: Trust, found: Option<Found>, now: Timestamp) -> Self {
        let copy = found.as_ref().map(|found| Copy::decode(found, now));
        Self { replica, trust, found, copy }
    }

    pub fn version(&self) -> Version {
        self.copy.as_ref().map_or(Version::NONE, |copy| copy.version)
    }

    pub fn promised(&self) -> Ballot {
        self.copy.as_ref().map_or(Ballot::default(), |copy| copy.promised)
    }

    fn is_empty(&self) -> bool {
        self.version() == Version::NONE
    }

    /// Whether this replica would hold any current copy that `other` holds.
    fn outranks(&self, other: &Self) -> bool {
        let (own, others) = (self.replica.role, other.replica.role);
        self.trust.is_trusted() && own < others || own == others && self.trust.outranks(other.trust)
    }
}

/// What a replica needs before an answer may be given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Repair {
    /// The winning copy.
    Write,
    /// To lose a copy that counts for nothing.
    Remove,
    /// To keep its copy for longer: while it is updated, or until a replica that missed it is
    /// known to be behind.
    Extend,
}

/// What the replicas must hold before a client is answered.
#[derive(Clone, Copy, Debug)]
pub struct Target {
    /// Every replica must hold this version or a later one.
    pub version: Version,
    /// It is a write of ours, which even an empty replica must take.
    pub is_own_write: bool,
    /// A replica missed that write, so the others must keep it this long.
    pub retention: Option<Duration>,
}

/// The copies of one key, as one read phase found them.
#[derive(Debug)]
pub struct Snapshot {
    /// In ring order.
    replicas: Vec<ReplicaState>,
    pub winner: Option<Copy>,
    pub now: Timestamp,
    floor: Timestamp,
    /// The winner is in its last second, when replicas that lack it are left alone.
    in_last_second: bool,
    /// The winner has expired here, but perhaps not on another clock or node, or for an update
    /// that is under way. A tombstone has to settle that before a client is told.
    pub expiry_is_unsettled: bool,
}

impl Snapshot {
    pub fn new(replicas: Vec<ReplicaState>, floor: Timestamp, now: Timestamp) -> Self {
        let mut snapshot = Self {
            replicas,
            winner: None,
            now,
            floor,
            in_last_second: false,
            expiry_is_unsettled: false,
        };
        snapshot.drop_flushed();
        snapshot.drop_unconfirmed();
        let holders = snapshot.replicas.iter().filter(|state| !state.is_empty());
        snapshot.winner = holders.max_by_key(|state| state.version()).and_then(|s| s.copy.clone());
        snapshot.follow_expiry();
        snapshot
    }

    pub fn iter(&self) -> impl Iterator<Item = (ReplicaIndex, &ReplicaState)> {
        self.replicas.iter().enumerate().map(|(index, state)| (ReplicaIndex(index), state))
    }

    /// How many replicas answered.
    pub fn answered(&self) -> usize {
        self.replicas.len()
    }

    /// How many of those are trusted.
    pub fn trusted(&self) -> usize {
        self.replicas.iter().filter(|state| state.trust.is_trusted()).count()
    }

    pub fn has(&self, node: NodeId) -> bool {
        self.replicas.iter().any(|state| state.replica.node == node)
    }

    /// The winner as a node has it, if it is a foreign value that has no header yet.
    pub fn foreign_item(&self) -> Option<&Found> {
        let winner = self.winner.as_ref().filter(|winner| winner.is_foreign())?;
        let holders = self.replicas.iter().filter(|state| state.version() == winner.version);
        let mut items = holders.filter_map(|state| state.found.as_ref());
        items.find(|item| Copy::decode_own(item.flags, item.value.clone()).is_none())
    }

    /// A flushed copy counts for nothing, but a promise on it that was made after the flush does.
    fn drop_flushed(&mut self) {
        for state in
            self.replicas.iter_mut().filter(|state| state.version().ballot.time < self.floor)
        {
            state.copy =
                state.copy.take().filter(|copy| copy.promised.time >= self.floor).map(|c| Copy {
                    arbiter: c.arbiter,
                    ..Copy::placeholder(c.promised, Timestamp(c.entry.token.0))
                });
        }
    }

    /// A copy that only doubtful replicas hold may be one whose tombstone has expired.
    fn drop_unconfirmed(&mut self) {
        let doubted =
            |state: &ReplicaState| self.replicas.iter().any(|witness| witness.outranks(state));
        if self.replicas.iter().any(|state| !state.is_empty() && !doubted(state)) {
            return;
        }
        let doubts: Vec<bool> = self.replicas.iter().map(doubted).collect();
        for (state, doubted) in self.replicas.iter_mut().zip(doubts) {
            state.copy.take_if(|copy| doubted && copy.entry.age(self.now) >= YOUNG_COPY);
        }
    }

    /// Once a replica has dropped an item, a read may have missed it, so it must stay gone.
    fn follow_expiry(&mut self) {
        let Some(winner) = &mut self.winner else { return };
        let (entry, now) = (&winner.entry, self.now);
        self.in_last_second = entry.age(now) >= NODE_TICK
            && entry.expires.is_some_and(|expires| expires.since(now) <= NODE_TICK);
        let dropped = self.in_last_second
            && !entry.is_gone(now)
            && self.replicas.iter().any(ReplicaState::is_empty);
        if !winner.is_foreign() {
            self.expiry_is_unsettled = dropped || entry.has_just_expired(now);
        } else if dropped {
            // It may have no room for a promise, so only this look takes it for gone.
            winner.entry.expires = Some(now);
        }
    }

    /// The replicas whose nodes could drop the winner before its successor reaches them.
    pub fn expiring(&self) -> Vec<(ReplicaIndex, Repair)> {
        let is_expiring = |state: &ReplicaState| {
            state.version() == self.newest()
                && state.found.as_ref().is_some_and(|found| found.ttl.is_some_and(|left| left <= 1))
                && state.copy.as_ref().is_some_and(|c| c.entry.is_live(self.now) && !c.is_foreign())
        };
        let replicas = self.iter().filter(|(_, state)| is_expiring(state));
        replicas.map(|(index, _)| (index, Repair::Extend)).collect()
    }

    pub fn newest(&self) -> Version {
        self.winner.as_ref().map_or(Version::NONE, |winner| winner.version)
    }

    /// The highest ballot that any replica has promised.
    pub fn highest_promise(&self) -> Ballot {
        self.replicas.iter().map(ReplicaState::promised).max().unwrap_or_default()
    }

    /// Whether an arbiter is being chosen. Until it has written, no copy may be passed on.
    pub fn is_contested(&self) -> bool {
        self.highest_promise() > self.newest().ballot
    }

    /// The arbiter of the highest ballot, if it has answered and still has the item.
    pub fn arbiter(&self) -> Option<ReplicaIndex> {
        let highest_promise = self.highest_promise();
        let is_arbiter =
            |state: &ReplicaState| state.copy.as_ref().is_some_and(|copy| copy.arbiter);
        self.replicas
            .iter()
            .position(|state| is_arbiter(state) && state.promised() == highest_promise)
            .map(ReplicaIndex)
    }

    pub fn next_ballot(&self, nonce: u32) -> Ballot {
        let highest_promise = self.highest_promise();
        let first = (self.now - BACKDATE).max(self.floor);
        let time =
            if highest_promise.time == Timestamp::ZERO { first } else { highest_promise.time };
        Ballot { time, term: highest_promise.term.saturating_add(1), nonce }
    }

    /// Whether the winner is a plain write younger than `window` that has yet to reach some
    /// replica. It would land there on top of any update.
    pub fn awaits_plain_write(&self, window: Duration) -> bool {
        let newest = self.newest();
        let copies = || self.replicas.iter().filter_map(|state| state.copy.as_ref());
        let originals = || copies().filter(|copy| copy.version == newest && copy.fanout > 0);
        let sent = originals().map(|copy| usize::from(copy.fanout)).max().unwrap_or(0);
        self.now.since(newest.ballot.time) < window
            && originals().count() < sent.min(self.replicas.len())
    }

    /// Whether the winner is a value that some replica knows nothing of.
    pub fn would_revive(&self) -> bool {
        self.winner.as_ref().is_some_and(|winner| !winner.entry.is_gone(self.now))
            && self.replicas.iter().any(ReplicaState::is_empty)
    }

    /// Whether a flush may have happened that this thread has not yet read of: a ballot is dated
    /// after the winner, or the tombstones that hid the winner may have been flushed.
    pub fn hints_at_flush(&self) -> bool {
        self.winner.is_some() && self.highest_promise().time != self.newest().ballot.time
            || self.may_have_been_emptied()
    }

    /// Whether the winner is a value, and a replica that has been filled looks as a flush would
    /// leave it: empty, or with a key that an `add` has started again, dated back.
    fn may_have_been_emptied(&self) -> bool {
        let looks_emptied = |state: &ReplicaState| {
            let Ballot { time, term, .. } = state.promised();
            state.trust.whole_since.is_some()
                && state.replica.role != Role::Joining
                && (state.is_empty() || term > 0 && time < self.newest().ballot.time)
        };
        self.winner.as_ref().is_some_and(|winner| !winner.entry.is_gone(self.now))
            && self.replicas.iter().any(looks_emptied)
    }

    /// The replicas that fall short of `target`.
    pub fn repairs(&self, target: Target) -> Vec<(ReplicaIndex, Repair)> {
        let repair = |(index, state)| Some((index, self.repair(state, target)?));
        self.iter().filter_map(repair).collect()
    }

    fn repair(&self, state: &ReplicaState, target: Target) -> Option<Repair> {
        let as_good_as_missing = self.winner.as_ref().is_none_or(|winner| {
            !target.is_own_write && (self.in_last_second || winner.entry.is_gone(self.now))
        });
        if state.is_empty() && as_good_as_missing {
            return (state.found.is_some() && state.copy.is_none()).then_some(Repair::Remove);
        }
        if state.version() < target.version {
            return Some(Repair::Write);
        }
        let left = Duration::from_secs(state.found.as_ref()?.ttl?.into());
        (state.version() == target.version && left + YOUNG_COPY < target.retention?)
            .then_some(Repair::Extend)
    }
}

impl Index<ReplicaIndex> for Snapshot {
    type Output = ReplicaState;

    fn index(&self, replica: ReplicaIndex) -> &ReplicaState {
        &self.replicas[replica.0]
    }
}

impl IndexMut<ReplicaIndex> for Snapshot {
    fn index_mut(&mut self, replica: ReplicaIndex) -> &mut ReplicaState {
        &mut self.replicas[replica.0]
    }
}

#[cfg(test)]
#[path = "snapshot_tests.rs"]
mod tests;
