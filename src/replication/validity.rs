//! Which of a key's copies count, before the highest of them is taken for the winner.

use std::time::Duration;

use smallvec::SmallVec;

use super::copy::Copy;
use super::replica_state::ReplicaState;
use super::version::{Ballot, Version};
use crate::clock::Timestamp;
use crate::cluster::{Role, UnfinishedWrite};
use crate::timing::{
    BACKDATE, CLOCK_SKEW, TOMBSTONE_TTL, WRITE_LASTS, YOUNG_COPY, YOUNG_MOVING_COPY,
};

/// What the copies are judged against.
#[derive(Clone, Copy, Debug)]
pub struct Criteria<'a> {
    pub now: Timestamp,
    /// Whatever was first written before this has been flushed.
    pub floor: Timestamp,
    /// Later dates were made by a wrong clock.
    pub horizon: Timestamp,
    /// Under `require_majority`, how many of the oldest ring's replicas take each write.
    pub write_quorum: Option<usize>,
    /// How many replicas the key has on the oldest ring, whether or not they answered.
    pub copies: usize,
    /// How many rings are in use.
    pub rings: usize,
    /// Replicas that take no part, because they have refused the item. They only vote, and any item
    /// on them counts as a copy, even a flushed or fenced one.
    pub refusers: &'a [ReplicaState],
    /// A write of the key that its sidecar may have sent to only some replicas.
    pub unfinished: Option<UnfinishedWrite>,
}

/// What the judgement of the copies rests on, besides what has long been known.
#[derive(Clone, Copy, Debug)]
pub struct Basis {
    /// The marks, which must therefore be as this sidecar last read them.
    pub marks: bool,
    /// The versions alone do not settle it, so it takes a replica that can show up stale copies.
    pub needs_witness: bool,
    /// That too few replicas hold the value, so none that can be asked may be left out.
    pub minority: bool,
    /// That this copy, on a replica that is behind, is no write that is still under way.
    pub youngest_dropped: Option<DroppedCopy>,
}

#[derive(Clone, Copy, Debug)]
pub struct DroppedCopy {
    pub version: Version,
    pub age: Duration,
}

/// Takes the copies that count for nothing out of `replicas`.
pub fn drop_invalid(replicas: &mut [ReplicaState], criteria: Criteria) -> Basis {
    let Criteria { now, floor, horizon, .. } = criteria;
    let has_misdated =
        replicas.iter().flat_map(|state| &state.copy).any(|c| c.is_misdated(horizon));
    drop_flushed(replicas, floor);
    let empty = replicas.iter().filter(|state| state.is_empty()).count();
    drop_misdated(replicas, horizon);
    let youngest_dropped = drop_possibly_deleted(replicas, criteria);
    let has_dropped_replaced = drop_replaced(replicas, criteria);
    cap_misdated_expiry(replicas, now, horizon);
    // A debt for a new copy's own write may still be unread.
    let marks = has_misdated || youngest_dropped.is_some_and(|copy| copy.age < TOMBSTONE_TTL);
    let needs_witness =
        has_misdated || youngest_dropped.is_some() || (1..replicas.len()).contains(&empty);
    Basis { marks, needs_witness, minority: has_dropped_replaced, youngest_dropped }
}

/// A flushed copy counts for nothing, but a promise on it that was made after the flush does.
fn drop_flushed(replicas: &mut [ReplicaState], floor: Timestamp) {
    for state in replicas.iter_mut().filter(|state| state.version().ballot.time < floor) {
        let promising = state.copy.take().filter(|copy| copy.promised.time >= floor);
        state.copy = promising.map(|Copy { arbiter, promised, entry, .. }| Copy {
            arbiter,
            ..placeholder(promised, floor, Timestamp(entry.token.0))
        });
    }
}

/// A date far ahead says nothing of when a copy was written, and would beat every later write
/// and flush. So such a copy yields to a sound one on a replica that is not outranked, and to a
/// flush mark that its node stored after it.
fn drop_misdated(replicas: &mut [ReplicaState], horizon: Timestamp) {
    let is_misdated =
        |state: &ReplicaState| state.copy.as_ref().is_some_and(|c| c.is_misdated(horizon));
    let prevails = |state: &ReplicaState| match is_misdated(state) {
        true => state.found.as_ref().is_some_and(|found| found.cas < state.marks.flush_cas),
        false => !state.is_empty() && !is_outranked(replicas, state),
    };
    if replicas.iter().any(prevails) {
        replicas.iter_mut().filter(|state| is_misdated(state)).for_each(|s| s.copy = None);
    }
}

/// A misdated copy's expiry is as far out as its date, but its node counts the true TTL.
fn cap_misdated_expiry(replicas: &mut [ReplicaState], now: Timestamp, horizon: Timestamp) {
    for ReplicaState { copy, found, .. } in replicas {
        if let Some(copy) = copy.as_mut().filter(|copy| copy.is_misdated(horizon))
            && let Some(left) = found.as_ref().and_then(|found| found.ttl)
        {
            let on_node = now + Duration::from_secs(left.into());
            copy.entry.expires = copy.entry.expires.map(|expires| expires.min(on_node));
        }
    }
}

fn is_outranked(replicas: &[ReplicaState], state: &ReplicaState) -> bool {
    replicas.iter().any(|witness| witness.outranks(state))
}

/// Whether only a minority has a copy, while a majority has none and would have this replica's,
/// were it not for their debts. Every replica can have a debt at once, since refusing one write is
/// enough. The copy is then stale, unless a node has evicted or refused it, or two have failed.
fn is_outvoted(replicas: &[ReplicaState], state: &ReplicaState, criteria: Criteria) -> bool {
    let all = || replicas.iter().chain(criteria.refusers);
    let against = all().filter(|other| other.is_empty() && other.votes_against(state)).count();
    against * 2 > criteria.copies
        && all().filter(|other| !other.is_empty()).count() * 2 < criteria.copies
}

/// Whether an update has found the key absent since this replica's copy was written. If a majority
/// holds that copy, it has landed on them after the update.
fn was_found_absent(replicas: &[ReplicaState], state: &ReplicaState, criteria: Criteria) -> bool {
    let Some(copy) = &state.copy else { return false };
    let copies = || replicas.iter().flat_map(|other| &other.copy);
    copies().any(|other| starts_again_after(other, copy))
        && copies().filter(|other| other.version == copy.version).count() * 2 < criteria.copies
}

/// Whether, on each of the two rings of a move, a replica without a debt holds this version.
/// A delete would have reached one of them, whichever ring its sidecar used.
fn is_on_both_rings(replicas: &[ReplicaState], state: &ReplicaState, criteria: Criteria) -> bool {
    let is_held_by = |role: Role| {
        replicas.iter().any(|other| {
            other.replica.role == role
                && other.trust.behind_since.is_none()
                && other.version() == state.version()
        })
    };
    criteria.rings == 2
        && !state.is_empty()
        && is_held_by(Role::Leaving)
        && is_held_by(Role::Joining)
}

/// Whether more replicas hold this version than a write can have missed, so that none replaced it.
fn is_too_common_to_be_stale(
    replicas: &[ReplicaState],
    state: &ReplicaState,
    criteria: Criteria,
) -> bool {
    let holders = on_oldest_ring(replicas).filter(|other| other.version() == state.version());
    !state.is_empty()
        && criteria.write_quorum.is_some_and(|quorum| holders.count() + quorum > criteria.copies)
}

fn on_oldest_ring(replicas: &[ReplicaState]) -> impl Iterator<Item = &ReplicaState> {
    replicas.iter().filter(|state| state.replica.role != Role::Joining)
}

/// A copy that only outranked or outvoted replicas hold may be one whose tombstone has expired.
/// Returns the youngest that it dropped.
///
/// Under `require_majority` it takes no witness to doubt a replica that is behind. It is enough
/// that those not seen to have a copy could have been the majority of a write that it missed. And
/// since every write has a majority on the oldest ring, a joining replica's copy proves nothing.
fn drop_possibly_deleted(replicas: &mut [ReplicaState], criteria: Criteria) -> Option<DroppedCopy> {
    let holders = || replicas.iter().filter(|state| !state.is_empty());
    let held = on_oldest_ring(replicas).filter(|state| !state.is_empty()).count();
    let could_be_replaced =
        criteria.write_quorum.is_some_and(|quorum| held + quorum <= criteria.copies);
    let has_authority = criteria.write_quorum.is_some() && on_oldest_ring(replicas).count() > 0;
    let may_be_stale = |state: &ReplicaState| {
        has_authority && state.replica.role == Role::Joining
            || is_outranked(replicas, state)
            || is_outvoted(replicas, state, criteria)
            || state.trust.behind_since.is_some()
                && (could_be_replaced || was_found_absent(replicas, state, criteria))
    };
    let is_doubted = |state: &ReplicaState| {
        may_be_stale(state)
            && !is_on_both_rings(replicas, state, criteria)
            && !is_too_common_to_be_stale(replicas, state, criteria)
    };
    let is_dropped = |state: &ReplicaState| {
        let Some(copy) = state.copy.as_ref().filter(|_| is_doubted(state)) else { return false };
        let sound = || holders().filter(|other| !is_doubted(other)).flat_map(|other| &other.copy);
        match sound().next() {
            Some(_) => sound().all(|other| starts_again_after(other, copy)),
            // A young placeholder holds no value that could be stale, and an update relies on it.
            None if state.is_empty() => copy.entry.age(criteria.now) >= YOUNG_COPY,
            None => !may_be_landing(copy, state, criteria),
        }
    };
    let dropped: SmallVec<[bool; 8]> = replicas.iter().map(is_dropped).collect();
    let copies = replicas.iter_mut().zip(dropped).filter(|(_, is_dropped)| *is_dropped);
    copies
        .filter_map(|(state, _)| state.copy.take())
        .map(|copy| DroppedCopy { version: copy.version, age: copy.entry.age(criteria.now) })
        .min_by_key(|copy| copy.age)
}

/// Whether `copy` may come from an update that found no key after `older` was written. Such an
/// update is dated back, so its version can be the lower.
fn starts_again_after(copy: &Copy, older: &Copy) -> bool {
    let (Ballot { time, term, .. }, older_time) = (copy.version.ballot, older.version.ballot.time);
    term > 0
        && (time..time + BACKDATE).contains(&older_time)
        && time != older_time
        && copy.entry.token.0 > older.entry.token.0
}

/// Whether it may be a write that has yet to reach the others, from a sidecar that uses another
/// ring. A tombstone for it would still be there, unless nodes have dropped that in refusing a
/// write, which `require_majority` allows for.
///
/// A replica that is behind gets no such credit. Two refusals would be enough to bring back
/// what it has failed to replace, and a write that is under way will reach the others by itself.
fn may_be_landing(copy: &Copy, holder: &ReplicaState, criteria: Criteria) -> bool {
    let written = Timestamp(copy.entry.token.0);
    holder.replica.role != Role::Steady
        && holder.trust.behind_since.is_none()
        && criteria.write_quorum.is_none()
        && criteria.now.since(written) < YOUNG_MOVING_COPY
        && written <= criteria.horizon
}

/// Whether a majority could have shown readers a later write than all of these copies, which has
/// since expired or been evicted there. Only the journal of that write's sidecar would tell.
pub fn may_have_been_replaced(replicas: &[ReplicaState], copies: usize, now: Timestamp) -> bool {
    let holders = || replicas.iter().filter(|state| !state.is_empty());
    replicas.iter().any(ReplicaState::is_trusted_and_empty)
        && holders().filter(|state| state.replica.role != Role::Joining).count() * 2 < copies
        && holders().flat_map(|state| &state.copy).all(|copy| copy.entry.age(now) >= WRITE_LASTS)
}

/// The copies that an unfinished write was to replace must stay gone, if it may have been seen. A
/// version can be lower than the write's and yet be later, so the time of the copy's last change
/// counts too. Returns whether it dropped any.
fn drop_replaced(replicas: &mut [ReplicaState], criteria: Criteria) -> bool {
    let Some(write) = criteria.unfinished else { return false };
    let is_earlier = |copy: &Copy| {
        copy.version.as_journaled() < write.version
            && Timestamp(copy.entry.token.0) <= write.journaled_at + CLOCK_SKEW
    };
    let holders = || replicas.iter().filter(|state| !state.is_empty());
    let is_replaced = holders().next().is_some()
        && may_have_been_replaced(replicas, criteria.copies, criteria.now)
        && holders().flat_map(|state| &state.copy).all(is_earlier);
    if is_replaced {
        for state in replicas.iter_mut().filter(|state| !state.is_empty()) {
            state.copy = None;
        }
    }
    is_replaced
}

/// Holds a promise on a replica that has no copy.
pub fn placeholder(promised: Ballot, floor: Timestamp, now: Timestamp) -> Copy {
    match promised.time == floor {
        true => Copy::flush_placeholder(promised, now),
        false => Copy::placeholder(promised, now),
    }
}
