//! What the replicas of one key hold, and which copy wins.

mod repairs;
#[cfg(test)]
mod tests;

use std::ops::{Index, IndexMut};
use std::time::Duration;

pub use repairs::{Repair, Target};

use super::copy::Copy;
use super::presence::{Electorate, Presence};
use super::replica_state::{PlainWrite, ReplicaState, voters};
use super::version::{Ballot, Version};
use super::view::NodeId;
use super::winner::{Criteria, Judgement, judge, newest};
use crate::clock::Timestamp;
use crate::node::Found;

/// A replica's place in one [`Snapshot`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReplicaIndex(usize);

/// The copies of one key, as one read phase found them.
#[derive(Debug)]
pub struct Snapshot {
    /// In ring order.
    replicas: Vec<ReplicaState>,
    pub winner: Option<Copy>,
    pub presence: Presence,
    /// The newest value, if too few replicas hold the key.
    pub dropped: Option<Copy>,
    /// The newest copy, if no replica that answered has its value.
    pub bare_header: Option<Copy>,
    pub now: Timestamp,
    floor: Timestamp,
    earliest: Timestamp,
    electorate: Electorate,
    /// A ballot above any that a replica which has not answered may hold, if the others do not show
    /// that. It counts as promised.
    unseen_promise: Option<Ballot>,
    /// The winner is in its last second, when replicas that have no item are left alone.
    in_last_second: bool,
    /// The winner has expired here, but perhaps not on another clock or node, or for an update
    /// that is under way. A tombstone has to settle that before a client is told.
    pub expiry_is_unsettled: bool,
}

impl Snapshot {
    pub fn new(mut replicas: Vec<ReplicaState>, criteria: Criteria) -> Self {
        let Judgement { presence, dropped, bare_header } = judge(&mut replicas, criteria);
        let mut snapshot = Self {
            winner: newest(&replicas).cloned(),
            replicas,
            presence,
            dropped,
            bare_header,
            now: criteria.now,
            floor: criteria.floor,
            earliest: criteria.earliest,
            electorate: criteria.electorate,
            unseen_promise: None,
            in_last_second: false,
            expiry_is_unsettled: false,
        };
        snapshot.follow_expiry();
        snapshot.allow_for_unseen_promise();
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

    /// Once a replica has dropped an item, a read may have missed it, so it must stay gone.
    fn follow_expiry(&mut self) {
        let Some(winner) = &mut self.winner else { return };
        let (entry, now) = (&winner.entry, self.now);
        self.in_last_second = entry.is_in_last_second(now);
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

    /// A replica that has lost the item has also lost its promise, and one that is away may have
    /// gone on under that. So unless a majority has kept its promises, the key gets a later date.
    fn allow_for_unseen_promise(&mut self) {
        let dropped = self.dropped.as_ref().map(|copy| copy.promised);
        let seen = self.highest_promise().max(dropped.unwrap_or_default());
        let remembers = |state: &&ReplicaState| {
            !state.is_empty()
                || state.copy.is_some() && state.promised().time >= self.newest().ballot.time
        };
        let may_have_forgotten = self.electorate.requires_majority
            && seen.time != Timestamp::ZERO
            && voters(&self.replicas).filter(remembers).count() * 2 <= self.electorate.remaining();
        if self.lacks_a_voter() && (dropped.is_some() || may_have_forgotten) {
            self.unseen_promise = Some(seen.past_chain().max(self.ballot_of_new_key()));
        }
    }

    fn lacks_a_voter(&self) -> bool {
        voters(&self.replicas).count() < self.electorate.remaining()
    }

    /// The winner, unless a replica that is away may hold one that has shut it out.
    pub fn certain_winner(&self) -> Option<&Copy> {
        self.winner.as_ref().filter(|_| self.unseen_promise.is_none())
    }

    pub fn newest(&self) -> Version {
        self.winner.as_ref().map_or(Version::NONE, |winner| winner.version)
    }

    /// The highest ballot that any replica has promised.
    pub fn highest_promise(&self) -> Ballot {
        let seen = self.replicas.iter().map(ReplicaState::promised);
        seen.chain(self.unseen_promise).max().unwrap_or_default()
    }

    /// Whether an arbiter is being chosen. Until it has written, no copy may be passed on.
    pub fn is_contested(&self) -> bool {
        self.highest_promise() > self.newest().ballot
    }

    /// Whether the winner has to be written again with a later date, for a replica that has gained
    /// the key.
    pub fn winner_predates_move(&self) -> bool {
        self.winner.as_ref().is_some_and(|winner| {
            !winner.entry.is_gone(self.now) && winner.version.ballot.time < self.earliest
        })
    }

    /// Whether a successor needs a ballot with such a date.
    pub fn ballot_predates_move(&self) -> bool {
        self.highest_promise().time < self.earliest
    }

    /// Whether there is a winner that no majority is seen to hold.
    pub fn winner_lacks_majority(&self) -> bool {
        let version = self.newest();
        let holders = voters(&self.replicas).filter(|state| state.version() == version);
        self.winner.is_some() && !self.electorate.is_majority(holders.count())
    }

    /// Whether a sidecar that reaches the replicas that are away could find that the winner has lost
    /// a race, and replace it.
    pub fn may_have_lost_race(&self) -> bool {
        let date = self.newest().ballot.time;
        self.newest().is_plain()
            && self.lacks_a_voter()
            && self.winner_lacks_majority()
            && voters(&self.replicas).any(|state| !state.is_empty() && state.promised().time < date)
    }

    /// A new update that too few replicas show. The others may only have been read before it began.
    pub fn lone_update(&self) -> Option<&Copy> {
        self.dropped.as_ref().filter(|copy| copy.is_new_update(self.now))
    }

    /// Whether some replica's copy does not stem from the same write as the winner.
    pub fn has_other_write(&self) -> bool {
        let date = self.newest().ballot.time;
        self.replicas.iter().any(|state| !state.is_empty() && state.version().ballot.time != date)
    }

    /// Whether a replica that was not asked could change which copy wins.
    pub fn is_close_call(&self) -> bool {
        let chain = self.newest().ballot.time;
        matches!(self.presence, Presence::PresumedAbsent | Presence::Unknown)
            || self.winner_lacks_majority()
                && self.replicas.iter().any(|state| state.version().ballot.time != chain)
    }

    /// The arbiter of the highest ballot, if it has answered and still has the item.
    pub fn arbiter(&self) -> Option<ReplicaIndex> {
        let highest_promise = self.highest_promise();
        let is_arbiter = |state: &ReplicaState| {
            !state.is_witness && state.copy.as_ref().is_some_and(|copy| copy.arbiter)
        };
        self.replicas
            .iter()
            .position(|state| is_arbiter(state) && state.promised() == highest_promise)
            .map(ReplicaIndex)
    }

    /// The replica that an election makes the arbiter. A commit has to leave the value somewhere.
    pub fn candidate(&self) -> ReplicaIndex {
        let first = self.iter().min_by_key(|(_, state)| (state.is_witness, self.turn(state)));
        first.map_or(ReplicaIndex(0), |(replica, _)| replica)
    }

    /// The promise of the update that has reserved the key, while that is still to come.
    pub fn reservation(&self) -> Option<Ballot> {
        let copies = self.replicas.iter().flat_map(|state| &state.copy);
        let highest = copies.max_by_key(|copy| copy.promised)?;
        (highest.is_reserved() && self.arbiter().is_none()).then_some(highest.promised)
    }

    pub fn next_ballot(&self, nonce: u32) -> Ballot {
        let highest_promise = self.highest_promise();
        let is_new = highest_promise.time == Timestamp::ZERO;
        let time = if is_new { self.ballot_of_new_key().time } else { highest_promise.time };
        Ballot {
            time: time.max(self.earliest),
            term: highest_promise.term.saturating_add(1),
            nonce,
        }
    }

    fn ballot_of_new_key(&self) -> Ballot {
        Ballot::of_new_key(self.now, self.floor.max(self.earliest))
    }

    /// Whatever was first written before this has been flushed.
    pub fn floor(&self) -> Timestamp {
        self.floor
    }

    /// The plain writes that some replica may yet get. `window` says for how long one can be on its
    /// way, given whether a majority has had it.
    pub fn landing_writes(&self, window: impl Fn(bool) -> Duration) -> Vec<(PlainWrite, Duration)> {
        let landing = |write: PlainWrite| {
            let reached = self.replicas.iter().filter(|state| state.has_had(write)).count();
            let window = window(self.electorate.is_majority(reached));
            let is_young = self.now.since(write.ballot.time) < window;
            (is_young && reached < write.fanout.min(self.answered())).then_some((write, window))
        };
        let writes = self.replicas.iter().filter_map(|state| state.plain_write);
        let mut writes: Vec<_> = writes.filter_map(landing).collect();
        writes.sort_unstable();
        writes.dedup();
        writes
    }

    /// Whether the winner says that the key is gone, and could still lose to a replica that is away.
    pub fn is_gone_in_doubt(&self) -> bool {
        let is_gone = self.winner.as_ref().is_some_and(|winner| winner.entry.is_gone(self.now));
        is_gone && self.unseen_promise.is_some_and(|unseen| unseen > self.newest().ballot)
    }

    /// What a replica holds of which only the promise counts, since a majority has outvoted it.
    pub fn outvoted(&self, state: &ReplicaState) -> Option<Copy> {
        let held = (state.is_empty() && state.copy.is_some()).then(|| state.stored())??;
        (held.version > self.winner.as_ref()?.version).then_some(held)
    }

    /// Whether a replica holds a plain write, as it was sent, that a majority has outvoted. Once that
    /// has landed, the winner can take its place at once. Any other copy may have reached a majority
    /// since the first replica was read, which only that majority's promises rule out.
    pub fn has_lost_race(&self, state: &ReplicaState) -> bool {
        state.plain_write.is_some()
            && self.outvoted(state).is_some()
            && !self.winner_lacks_majority()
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
