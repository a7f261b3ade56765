//! What the replicas of one key hold, which copy wins, and what each replica still needs.

use std::ops::{Index, IndexMut};
use std::time::Duration;

use super::copy::Copy;
use super::replica_state::ReplicaState;
use super::validity::{Basis, Criteria, drop_invalid, may_have_been_replaced, placeholder};
use super::version::{Ballot, Version};
use crate::clock::Timestamp;
use crate::cluster::{NodeId, Role};
use crate::node::Found;
use crate::timing::{BACKDATE, FLUSHED_COPY_KEPT, MISSED_WRITE_TTL, NODE_TICK, YOUNG_COPY};

/// A replica's place in one [`Snapshot`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReplicaIndex(usize);

impl ReplicaIndex {
    pub const FIRST: Self = Self(0);
}

/// What a replica needs before an answer may be given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Repair {
    /// The winning copy.
    Write,
    /// To lose a copy that counts for nothing.
    Remove,
    /// A placeholder that tells of a flush, in place of a copy that the flush has voided.
    Cover,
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
    copies: usize,
    pub basis: Basis,
    /// The winner is in its last second, when replicas that lack it are left alone.
    in_last_second: bool,
    /// The winner has expired here, but perhaps not on another clock or node, or for an update
    /// that is under way. A tombstone has to settle that before a client is told.
    pub expiry_is_unsettled: bool,
    /// Another sidecar may have left a write of the key on only some replicas.
    pub has_unfinished_write: bool,
}

impl Snapshot {
    pub fn new(mut replicas: Vec<ReplicaState>, criteria: Criteria) -> Self {
        let copies = replicas.iter().filter_map(|state| state.copy.as_ref());
        let sound = copies.filter(|copy| !copy.is_misdated(criteria.horizon));
        let floor = sound.filter_map(Copy::flush_floor).fold(criteria.floor, Ord::max);
        let mut snapshot = Self {
            basis: drop_invalid(&mut replicas, Criteria { floor, ..criteria }),
            replicas,
            winner: None,
            now: criteria.now,
            floor,
            copies: criteria.copies,
            in_last_second: false,
            expiry_is_unsettled: false,
            has_unfinished_write: criteria.unfinished.is_some(),
        };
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

    pub fn may_have_refused(&self, node: NodeId) -> bool {
        self.replicas.iter().any(|state| state.replica.node == node && state.may_have_refused)
    }

    /// The winner as a node has it, if it is a foreign value that has no header yet.
    pub fn foreign_item(&self) -> Option<&Found> {
        let winner = self.winner.as_ref().filter(|winner| winner.is_foreign())?;
        let holders = self.replicas.iter().filter(|state| state.version() == winner.version);
        let mut items = holders.filter_map(|state| state.found.as_ref());
        items.find(|item| Copy::decode_own(item.flags, item.value.clone()).is_none())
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
            // It may have no room for a promise, so it is taken for gone without a tombstone.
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

    /// Whether the winner is a tombstone whose writer may have died before every replica had it.
    /// One that was not read could then hold the old value, with no debt to say so.
    pub fn delete_is_unsettled(&self) -> bool {
        self.winner.as_ref().is_some_and(|winner| winner.entry.is_fresh_tombstone(self.now))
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

    /// Whether the key is waiting for the update that has reserved it.
    pub fn is_reserved(&self) -> bool {
        let highest_promise = self.highest_promise();
        let mut copies = self.replicas.iter().flat_map(|state| &state.copy);
        copies.any(|copy| copy.is_reserved() && copy.promised == highest_promise)
            && self.arbiter().is_none()
    }

    pub fn next_ballot(&self, nonce: u32) -> Ballot {
        let highest_promise = self.highest_promise();
        let first = (self.now - BACKDATE).max(self.floor);
        let time =
            if highest_promise.time == Timestamp::ZERO { first } else { highest_promise.time };
        Ballot { time, term: highest_promise.term.saturating_add(1), nonce }
    }

    /// Holds a promise on a replica that has no copy.
    pub fn placeholder(&self, promised: Ballot) -> Copy {
        placeholder(promised, self.floor, self.now)
    }

    /// Whatever was first written before this has been flushed.
    pub fn floor(&self) -> Timestamp {
        self.floor
    }

    /// The plain writes, younger than `window`, that may yet land on a replica on top of an update.
    /// Once the winner has landed everywhere, an older write is no longer looked for.
    pub fn landing_writes(&self, window: Duration) -> Vec<Ballot> {
        let originals = || {
            let copies = self.replicas.iter().filter_map(|state| state.copy.as_ref());
            copies
                .filter(|copy| copy.fanout > 0 && self.now.since(copy.version.ballot.time) < window)
        };
        let sent = |write: &Copy| usize::from(write.fanout).min(self.replicas.len());
        let winner = originals().find(|copy| copy.version == self.newest());
        if winner.is_none_or(|winner| self.holders_of_original(winner) >= sent(winner)) {
            return Vec::new();
        }
        let landing = originals().filter(|write| self.landed_on(write) < sent(write));
        let mut writes: Vec<Ballot> = landing.map(|write| write.version.ballot).collect();
        writes.sort_unstable();
        writes.dedup();
        writes
    }

    /// How many replicas are known to have had a plain write from its own sidecar.
    pub fn landed_on(&self, write: &Copy) -> usize {
        let has_had = |state: &&ReplicaState| {
            state.holds_original(write) || state.marks.has_landed(write.version.ballot)
        };
        self.replicas.iter().filter(has_had).count()
    }

    fn holders_of_original(&self, write: &Copy) -> usize {
        self.replicas.iter().filter(|state| state.holds_original(write)).count()
    }

    /// Whether the winner is a value that some replica knows nothing of.
    pub fn would_revive(&self) -> bool {
        self.winner.as_ref().is_some_and(|winner| !winner.entry.is_gone(self.now))
            && self.replicas.iter().any(ReplicaState::is_empty)
    }

    /// Whether the winner could be one that an unfinished write has replaced, of which this sidecar
    /// has yet to read.
    pub fn needs_journals(&self) -> bool {
        self.would_revive() && may_have_been_replaced(&self.replicas, self.copies, self.now)
    }

    /// Whether the winner could be one that a flush or a debt rules out, of which this sidecar has
    /// yet to read. The marks must then be read together with the copies.
    pub fn needs_marks(&self) -> bool {
        self.winner.is_some() && self.highest_promise().time != self.newest().ballot.time
            || self.basis.marks
            || self.filled_without_trace().next().is_some()
    }

    /// Whether a ledger that could speak against the winner has changed since it was read.
    pub fn has_unread_ledger(&self) -> bool {
        let is_unread = |state: &ReplicaState| !state.marks.has_same_ledger;
        self.filled_without_trace().any(is_unread)
            || self.basis.marks && self.replicas.iter().any(is_unread)
    }

    /// The filled replicas that show no trace of a live winner: they are empty, or an `add` has
    /// started the key again on them. They may have had a tombstone for it, and lost that early.
    fn filled_without_trace(&self) -> impl Iterator<Item = &ReplicaState> {
        let is_live = self.winner.as_ref().is_some_and(|winner| !winner.entry.is_gone(self.now));
        self.replicas.iter().filter(move |state| {
            let Ballot { time, term, .. } = state.promised();
            is_live
                && state.trust.whole_since.is_some()
                && state.replica.role != Role::Joining
                && (state.is_empty() || term > 0 && time < self.newest().ballot.time)
        })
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
            return match state.found.is_some() && state.copy.is_none() {
                false => None,
                // Sidecars that have yet to hear of the flush must not see what we have replaced.
                true if self.keeps_flushed(state) => target.is_own_write.then_some(Repair::Cover),
                true => Some(Repair::Remove),
            };
        }
        if state.version() < target.version {
            return Some(Repair::Write);
        }
        let left = Duration::from_secs(state.found.as_ref()?.ttl?.into());
        let needed = target.retention?.saturating_sub(YOUNG_COPY).max(MISSED_WRITE_TTL);
        (state.version() == target.version && left < needed).then_some(Repair::Extend)
    }

    /// Flushed copies stay for now. On an emptied replica, a write could succeed that an update
    /// from before the flush sends on the condition that there is no item.
    fn keeps_flushed(&self, state: &ReplicaState) -> bool {
        let is_flushed = |found| Copy::decode(found, self.now).version.ballot.time < self.floor;
        self.floor.distance(self.now) < FLUSHED_COPY_KEPT
            && state.found.as_ref().is_some_and(is_flushed)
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
