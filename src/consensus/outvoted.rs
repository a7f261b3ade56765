//! Copies that lose although their versions are the highest.
//!
//! Where a majority holds one write, a newer one on the others has not happened yet, or has lost a
//! race between plain writes. Reads that asked only that majority have said so.

use super::presence::{Electorate, holders_needed};
use super::provisional::OfferOf;
use super::replica_state::{ReplicaState, voters};
use super::version::Version;
use crate::clock::Timestamp;

/// Which write a replica counts as holding.
type Holding = fn(&ReplicaState) -> Version;

/// Leaves only a promise of each copy in `replicas` that is outvoted.
pub fn discount_outvoted(replicas: &mut [ReplicaState], electorate: Electorate) {
    let with_majority = |holding: Holding| {
        let is_common = |&write: &Version| {
            let holders = voters(replicas).filter(|state| holding(state) == write);
            write != Version::NONE && electorate.is_majority(holders.count())
        };
        Some((holding, replicas.iter().map(holding).find(is_common)?))
    };
    if let Some((holding, common)) =
        with_majority(ReplicaState::version).or_else(|| with_majority(chain))
        && !may_be_replaced(common, holding, replicas, electorate)
    {
        for state in replicas.iter_mut().filter(|state| holding(state) > common) {
            state.outvote();
        }
    }
    if !replicas.iter().all(ReplicaState::votes) {
        discount_joining(replicas, electorate);
    }
}

/// A write counts as one with the updates that are built on it, which have its date.
fn chain(state: &ReplicaState) -> Version {
    match &state.copy {
        Some(copy) if copy.is_foreign() || copy.offer() == Some(OfferOf::NewKey) => copy.version,
        _ => Version::plain(state.version().ballot.time, 0),
    }
}

/// Whether a newer write counts although a majority holds the `common` one. That is so for an
/// update that the majority has promised to take. It is also so for a write that one of them may
/// have missed, while a plain write that was held up has landed on another.
fn may_be_replaced(
    common: Version,
    holding: Holding,
    replicas: &[ReplicaState],
    electorate: Electorate,
) -> bool {
    let holders = || voters(replicas).filter(|state| holding(state) == common);
    let newer = || replicas.iter().filter(|state| holding(state) > common);
    let is_promised = |newer: Version| {
        !newer.is_plain() && holders().any(|state| state.promised().time == newer.ballot.time)
    };
    // An offer hides the version that it follows.
    let may_be_late = |state: &ReplicaState| {
        state.copy.as_ref().is_some_and(|copy| copy.version.is_plain() || copy.is_provisional())
    };
    let is_credible = |state: &ReplicaState| {
        state.votes()
            && (!electorate.requires_majority
                || state.trust.is_trusted() && holders().any(may_be_late))
    };
    newer().any(|state| is_promised(state.version()))
        || holders().any(|state| !state.trust.is_trusted()) && newer().any(is_credible)
}

/// Every write has a majority of the voters. So one that only a joining replica knows of has not
/// happened yet, or was replaced by a sidecar that had not heard of that replica.
fn discount_joining(replicas: &mut [ReplicaState], electorate: Electorate) {
    let trusted = voters(replicas).filter(|state| state.trust.is_trusted()).count();
    let known = voters(replicas).map(|state| state.promised().time).max().unwrap_or_default();
    // Of a key that too few hold, every copy is removed.
    let holders = voters(replicas).filter(|state| !state.is_empty()).count();
    let is_held = holders >= holders_needed(electorate.size);
    if electorate.is_majority(trusted) && is_held && known != Timestamp::ZERO {
        for state in replicas.iter_mut().filter(|state| state.version().ballot.time > known) {
            state.outvote();
        }
    }
}
