//! Which of a key's copies count. The highest of those is the winner.

use smallvec::SmallVec;

use super::copy::Copy;
use super::outvoted::discount_outvoted;
use super::presence::{Electorate, Presence, Vote};
use super::provisional::discount_spent_offers;
use super::replica_state::{ReplicaState, voters};
use super::version::Ballot;
use crate::clock::Timestamp;
use crate::failpoint::Failpoint;

/// What the copies are judged against.
#[derive(Clone, Copy, Debug)]
pub struct Criteria {
    pub now: Timestamp,
    /// Whatever was first written before this has been flushed.
    pub floor: Timestamp,
    /// A version of an earlier date does not count on every replica, since the key has moved.
    pub earliest: Timestamp,
    /// Later dates were made by a wrong clock.
    pub horizon: Timestamp,
    pub electorate: Electorate,
}

#[derive(Debug)]
pub struct Judgement {
    pub presence: Presence,
    /// The newest value, if too few replicas hold the key.
    pub dropped: Option<Copy>,
    /// The newest copy, if no replica that answered has its value.
    pub bare_header: Option<Copy>,
}

/// Takes the copies that count for nothing out of `replicas`.
pub fn judge(replicas: &mut [ReplicaState], criteria: Criteria) -> Judgement {
    for state in replicas.iter_mut() {
        // A date far ahead would beat every later write and flush.
        state.copy.take_if(|copy| copy.is_misdated(criteria.horizon));
        state.drop_before(criteria.floor);
    }
    discount_spent_offers(replicas);
    discount_outvoted(replicas, criteria.electorate);
    let bare_header = newest_bare_header(replicas, criteria.now).cloned();
    let have_all_answered = voters(replicas).count() >= criteria.electorate.remaining();
    if have_all_answered {
        outvote_bare_headers(replicas, criteria);
    }
    let mut judgement = Judgement { presence: Presence::Absent, dropped: None, bare_header };
    // A copy that says "gone" needs no majority to be believed, unless it was made on a guess.
    let needs_majority = |copy: &&Copy| !copy.entry.is_gone(criteria.now) || copy.is_provisional();
    let Some(newest) = newest(replicas).filter(needs_majority) else {
        return judgement;
    };
    // An update is written to its arbiter first, so a new key is there alone for a moment. A
    // replica that has made a promise under its date is about to get the key. But one that has
    // promised a rival may have dropped a later copy, which a replica that is away still holds.
    let is_expected = |state: &ReplicaState| {
        let (promised, ballot) = (state.promised(), newest.version.ballot);
        newest.is_new_update(criteria.now)
            && !newest.is_provisional()
            && promised.time == ballot.time
            && (have_all_answered || promised <= ballot || promised == ballot.reservation())
    };
    let vote = |state: &ReplicaState| Vote {
        has_copy: !state.is_empty() || is_expected(state),
        is_foreign: state.copy.as_ref().is_some_and(Copy::is_foreign),
        trust: state.trust,
    };
    let votes: SmallVec<[Vote; 5]> = voters(replicas).map(vote).collect();
    judgement.presence = match Failpoint::MinorityServed.is_chosen() {
        true => Presence::Present,
        false => match criteria.electorate.presence(&votes) {
            // The value has been evicted, or is on a replica that is away. No older one may stand in.
            Presence::Present if newest.is_header_only && have_all_answered => Presence::Absent,
            Presence::Present if newest.is_header_only => Presence::Unknown,
            presence => presence,
        },
    };
    if judgement.presence != Presence::Present {
        judgement.dropped = Some(newest.clone());
        for state in replicas.iter_mut().filter(|state| !state.is_empty()) {
            state.is_dropped = true;
            // A fast round that has only just begun is waited for.
            let is_new = |copy: &Copy| copy.is_provisional() && copy.is_new_update(criteria.now);
            if judgement.presence == Presence::Absent && state.copy.as_ref().is_some_and(is_new) {
                state.keep_only_promise(Ballot::default());
            } else {
                state.copy = None;
            }
        }
    }
    judgement
}

pub fn newest(replicas: &[ReplicaState]) -> Option<&Copy> {
    let copies = || replicas.iter().filter(|state| !state.is_empty()).flat_map(|it| &it.copy);
    if !copies().any(Copy::is_provisional) {
        return copies().max_by_key(|copy| (copy.version, !copy.is_header_only));
    }
    let standing = || copies().filter(|copy| !copies().any(|other| copy.gives_way_to(other)));
    let latest = standing().filter(|copy| !standing().any(|other| other.follows(copy)));
    latest.max_by_key(|copy| (copy.version, !copy.is_header_only))
}

fn newest_bare_header(replicas: &[ReplicaState], now: Timestamp) -> Option<&Copy> {
    newest(replicas).filter(|copy| copy.is_header_only && !copy.entry.is_gone(now))
}

/// Every majority includes a replica that stores values. So if all replicas hold some version, and
/// one version is only on witnesses, that has never had a majority.
fn outvote_bare_headers(replicas: &mut [ReplicaState], criteria: Criteria) {
    if voters(replicas).any(ReplicaState::is_empty) {
        return;
    }
    while let Some(version) = newest_bare_header(replicas, criteria.now).map(|copy| copy.version) {
        let holders = voters(replicas).filter(|state| state.version() == version);
        if criteria.electorate.is_majority(holders.count()) {
            return;
        }
        for state in replicas.iter_mut().filter(|state| state.version() == version) {
            state.outvote();
        }
    }
}
