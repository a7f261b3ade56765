//! The marks by which a writer learns what became of its update, once a plain write has replaced
//! every copy.
//!
//! Whoever disrupts an update leaves the mark on each replica just ahead of its own write there. The
//! update's writer asks a majority, so it is sure to find one.

use smallvec::SmallVec;

use crate::clock::Timestamp;
use crate::consensus::copy::Copy;
use crate::consensus::presence::Presence;
use crate::consensus::provisional::OfferOf;
use crate::consensus::replica_state::ReplicaState;
use crate::consensus::snapshot::Snapshot;
use crate::consensus::version::Ballot;
use crate::timing::CLOCK_SKEW;

/// The graver comes last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Disruption {
    /// This ballot's arbiter was replaced, and the new one may not have built on all of its updates.
    Deposed(Ballot),
    /// Too few replicas held a new update of the key, so it was given up. What came next followed a
    /// miss.
    Lost,
}

impl Disruption {
    /// Those that bear on an update of this ballot. An election marks the promise that it replaces,
    /// which may be a reservation's.
    pub fn of_update(ballot: Ballot) -> [Self; 3] {
        [Self::Deposed(ballot), Self::Deposed(ballot.reservation()), Self::Lost]
    }

    /// What it does to have this replica promise a new `ballot`.
    pub fn by_promise(
        snapshot: &Snapshot,
        state: &ReplicaState,
        ballot: Ballot,
    ) -> SmallVec<[Self; 2]> {
        let (promised, newest) = (state.promised(), snapshot.newest().ballot);
        // An offer that a later write has passed is neither chosen, nor has a rival in this election.
        let is_passed = state.copy.as_ref().and_then(Copy::offer) == Some(OfferOf::Successor)
            && promised.time < newest.time;
        // Elections for a new key each have their own date, and the loser's may still commit.
        let is_in_play = [ballot.time, newest.time].contains(&promised.time)
            || state.awaits_commit() && !is_passed;
        let own = Some(promised).filter(|&promised| is_in_play && promised != newest);
        let deposed = own.into_iter().chain([newest]);
        let deposed = deposed.filter(|&it| it < ballot && it.time != Timestamp::ZERO);
        deposed.map(Self::Deposed).chain(Self::by_miss(snapshot)).collect()
    }

    /// What it does to take the key for absent. An offer that a majority lacks has never counted, and
    /// an item in its last second has merely expired.
    pub fn by_miss(snapshot: &Snapshot) -> Option<Self> {
        let lone = snapshot.lone_update()?;
        let is_idle_offer = lone.is_provisional() && snapshot.presence == Presence::Absent;
        let has_expired = lone.entry.is_in_last_second(snapshot.now + CLOCK_SKEW);
        (!is_idle_offer && !has_expired).then_some(Self::Lost)
    }
}
