//! What each replica still needs, and in which order they are to get it.

use super::{ReplicaIndex, Snapshot};
use crate::clock::Timestamp;
use crate::consensus::copy::Copy;
use crate::consensus::presence::Presence;
use crate::consensus::replica_state::{ReplicaState, voters};
use crate::consensus::version::{Ballot, Version};
use crate::node::Found;
use crate::timing::{FLUSHED_COPY_KEPT, READ_VALIDITY};

/// What a replica needs before an answer may be given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Repair {
    /// The winning copy.
    Write,
    /// To lose a copy that counts for nothing.
    Remove,
    /// A placeholder with this promise, which keeps the key absent.
    Block(Ballot),
    /// Its own copy again, with a new TTL and CAS value.
    Renew,
}

/// The order in which replicas are written, where it matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Turn {
    /// Its set has lost a race. A node that has no room for a write drops its copy, so the winner
    /// could otherwise lose its majority while the loser is still there.
    Loser,
    Usual,
    /// Its copy is to go because the others have none. They may have got one since they were read.
    LastHolder,
    /// If it had a version that another replica lacked, and the one holder of that then failed, the
    /// key could not be served.
    Witness,
}

/// What the replicas must hold before a client is answered.
#[derive(Clone, Copy, Debug)]
pub struct Target {
    /// Every replica must hold this version or a later one.
    pub version: Version,
    /// It is a write of ours, which even an empty replica must take.
    pub is_own_write: bool,
    /// What keeps the key absent, as [`Snapshot::block`] gives it.
    pub block: Option<Ballot>,
}

impl Snapshot {
    /// The replicas whose nodes could drop the winner before its successor reaches them. With no
    /// winner, the same goes for placeholders.
    pub fn expiring(&self) -> Vec<(ReplicaIndex, Repair)> {
        self.renewals(|held, found| held.entry.may_be_dropped_soon(found.ttl))
    }

    /// Has the winner or a placeholder written again, unchanged, where it is such an item.
    pub fn renewals(&self, is_due: impl Fn(&Copy, &Found) -> bool) -> Vec<(ReplicaIndex, Repair)> {
        let is_renewed = |state: &ReplicaState| {
            let Some((held, found)) = state.copy.as_ref().zip(state.found.as_ref()) else {
                return false;
            };
            // A copy that counts for nothing also shows as a placeholder.
            let is_winner = held.version == self.newest()
                && (self.winner.is_some() || found.flags == held.version.fingerprint());
            is_winner && held.can_be_renewed(self.now) && is_due(held, found)
        };
        let replicas = self.iter().filter(|(_, state)| is_renewed(state));
        replicas.map(|(index, _)| (index, Repair::Renew)).collect()
    }

    /// When a replica is to be written.
    pub fn turn(&self, state: &ReplicaState) -> Turn {
        match self.presence {
            _ if state.is_witness && self.winner.is_some() => Turn::Witness,
            Presence::PresumedAbsent if state.is_dropped => Turn::LastHolder,
            _ if state.votes() && self.has_lost_race(state) => Turn::Loser,
            _ => Turn::Usual,
        }
    }

    /// The promise that keeps an absent key absent, if a replica that has not answered may hold it.
    ///
    /// Another sidecar may have just found the key there and on one more replica, and be writing it
    /// to the others. So every replica that answered has to hold the same placeholder, which makes
    /// those writes fail. A read that finds no trace of the key leaves none.
    pub fn block(&self, is_update: bool) -> Option<Ballot> {
        if self.winner.is_some() || !self.lacks_a_voter() {
            return None;
        }
        let highest = self.highest_promise();
        if highest == Ballot::default() {
            return is_update.then(|| self.ballot_of_new_key());
        }
        let is_shared = voters(&self.replicas).all(|state| state.promised() == highest);
        Some(if is_shared || highest.term == 0 { highest } else { highest.past_chain() })
    }

    /// The placeholders that have to be stored before an election replaces a [`Turn::LastHolder`].
    /// The election's own first write does that for its candidate.
    pub fn blocks_before_election(&self) -> Vec<(ReplicaIndex, Repair)> {
        let Some(block) = self.block(true).filter(|_| self.presence == Presence::PresumedAbsent)
        else {
            return Vec::new();
        };
        let is_due = |(index, state): &(ReplicaIndex, &ReplicaState)| {
            state.votes() && !state.is_dropped && *index != self.candidate()
        };
        self.iter().filter(is_due).map(|(index, _)| (index, Repair::Block(block))).collect()
    }

    /// The replicas that fall short of `target`.
    pub fn repairs(&self, target: Target) -> Vec<(ReplicaIndex, Repair)> {
        let repair = |(index, state)| Some((index, self.repair(state, target)?));
        self.iter().filter_map(repair).collect()
    }

    fn repair(&self, state: &ReplicaState, target: Target) -> Option<Repair> {
        let block = target.block.filter(|_| state.votes());
        if let Some(block) = block.filter(|&block| state.promised() < block) {
            return Some(Repair::Block(block));
        }
        let as_good_as_missing = self.winner.as_ref().is_none_or(|winner| {
            !target.is_own_write && (self.in_last_second || winner.entry.is_gone(self.now))
        });
        if state.is_empty() && as_good_as_missing {
            if self.holds_failed_offer(state) {
                return Some(Repair::Block(state.promised()));
            }
            if state.copy.is_some() {
                // With a promise under the winner's date, it counts as a holder of older versions.
                let may_count =
                    self.winner.is_some() && state.promised().time == self.newest().ballot.time;
                return (may_count || self.outvoted(state).is_some()).then_some(Repair::Write);
            }
            let held = Copy::decode(state.found.as_ref()?, self.now);
            return (!self.spares(&held)).then_some(block.map_or(Repair::Remove, Repair::Block));
        }
        let lacks_value = !state.is_witness
            && state.is_header_only()
            && self
                .winner
                .as_ref()
                .is_some_and(|it| it.version == state.version() && !it.is_header_only);
        let is_offer = state.copy.as_ref().is_some_and(Copy::is_provisional);
        (state.version() < target.version || lacks_value || is_offer).then_some(Repair::Write)
    }

    /// Whether a replica of an absent key holds an offer that could count later. A new one is left to
    /// its maker, unless the copies that show it to have failed are about to go.
    fn holds_failed_offer(&self, state: &ReplicaState) -> bool {
        let is_due = |offer: Copy| {
            offer.is_provisional() && !self.spares(self.dropped.as_ref().unwrap_or(&offer))
        };
        self.winner.is_none() && state.copy.is_some() && state.stored().is_some_and(is_due)
    }

    /// Whether copies that too few replicas hold are left where they are for now.
    pub fn spares_dropped(&self) -> bool {
        self.dropped.as_ref().is_some_and(|copy| self.spares(copy))
    }

    /// Whether a copy that counts for nothing is left where it is for now.
    fn spares(&self, copy: &Copy) -> bool {
        if copy.version.ballot.time < self.floor {
            // On an emptied replica, a write could succeed that an update from before the flush
            // sends on the condition that there is no item.
            return self.floor.distance(self.now) < FLUSHED_COPY_KEPT;
        }
        // It may be a write that has yet to reach the others.
        let written = Timestamp(copy.entry.token.0);
        self.presence == Presence::Absent && self.now.distance(written) < READ_VALIDITY
    }
}
