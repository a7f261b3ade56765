//! Which of a key's copies count. The highest of those is the winner.

use smallvec::SmallVec;

use super::copy::Copy;
use super::presence::{Electorate, Presence, Vote};
use super::provisional::{OfferOf, discount_spent_offers};
use super::replica_state::ReplicaState;
use super::version::{Ballot, Version};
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
    outvote(replicas, criteria.electorate);
    let bare_header = newest_bare_header(replicas, criteria.now).cloned();
    let have_all_answered =
        replicas.iter().filter(|state| state.votes()).count() >= criteria.electorate.remaining();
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
    // replica that has made a promise under its date, be it to a rival, is about to get the key.
    let is_expected = |state: &ReplicaState| {
        newest.is_new_update(criteria.now)
            && !newest.is_provisional()
            && state.promised().time == newest.version.ballot.time
    };
    let vote = |state: &ReplicaState| Vote {
        has_copy: !state.is_empty() || is_expected(state),
        is_foreign: state.copy.as_ref().is_some_and(Copy::is_foreign),
        trust: state.trust,
    };
    let votes: SmallVec<[Vote; 5]> = replicas.iter().filter(|s| s.votes()).map(vote).collect();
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
    if replicas.iter().any(|state| state.votes() && state.is_empty()) {
        return;
    }
    while let Some(version) = newest_bare_header(replicas, criteria.now).map(|copy| copy.version) {
        let holders = replicas.iter().filter(|state| state.votes() && state.version() == version);
        if criteria.electorate.is_majority(holders.count()) {
            return;
        }
        for state in replicas.iter_mut().filter(|state| state.version() == version) {
            state.keep_only_promise(version.ballot.past_chain());
        }
    }
}

/// Where a majority holds one version, a newer one on the others has not happened yet, or has lost
/// a race between plain writes. Reads that asked only that majority have said so. There are two
/// exceptions: an update that the majority has promised to take, and a write that one of them may
/// have missed, while a plain write that was held up has landed on another.
///
/// The loser leaves a promise just above its own date. So the winner is written over it by an
/// election, and no replica's version ever goes back.
fn outvote(replicas: &mut [ReplicaState], electorate: Electorate) {
    // An offer hides the version that it follows, so all of its date then count as one.
    let mut copies = replicas.iter().flat_map(|state| &state.copy);
    let offer = copies.find(|copy| copy.offer() == Some(OfferOf::Successor));
    let offered_on = offer.map(|offer| offer.version.ballot.time);
    let counted = |state: &ReplicaState| match offered_on {
        Some(date) if date == state.version().ballot.time => Version::plain(date, 0),
        _ => state.version(),
    };
    let holders = |version: Version| {
        let voters = replicas.iter().filter(|state| state.votes());
        voters.filter(move |state| counted(state) == version)
    };
    let is_common = |&version: &Version| {
        version != Version::NONE && electorate.is_majority(holders(version).count())
    };
    let versions = || replicas.iter().map(counted);
    let Some(common) = versions().find(is_common) else { return };
    let is_promised = |newer: Version| {
        !newer.is_plain() && holders(common).any(|state| state.promised().time == newer.ballot.time)
    };
    let newer = || replicas.iter().filter(|state| counted(state) > common);
    let is_credible = |state: &ReplicaState| {
        state.votes()
            && (!electorate.requires_majority || common.is_plain() && state.trust.is_trusted())
    };
    let may_have_missed_it =
        holders(common).any(|state| !state.trust.is_trusted()) && newer().any(is_credible);
    if may_have_missed_it || newer().any(|state| is_promised(state.version())) {
        return;
    }
    for state in replicas.iter_mut().filter(|state| counted(state) > common) {
        state.keep_only_promise(state.version().ballot.past_chain());
    }
}
