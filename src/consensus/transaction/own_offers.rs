//! What only the maker of a fast round knows of the copies that it has left on the replicas.

use smallvec::SmallVec;

use super::attempt::Attempt;
use super::io::Env;
use crate::consensus::copy::Copy;
use crate::consensus::presence::holders_needed;
use crate::consensus::replica_state::ReplicaState;
use crate::consensus::snapshot::Snapshot;

/// The offers of a transaction's own round that replicas have taken.
#[derive(Debug)]
pub struct OwnOffers {
    /// The generations of those replicas' routes, each with the offer's CAS value there.
    pub taken: SmallVec<[(u64, u64); 3]>,
    pub arbiter: Option<u64>,
    pub base: Option<Copy>,
    /// The offers can be taken back.
    pub is_failed: bool,
    /// How many of them the last read phase found untouched, and took back.
    pub taken_back: usize,
    /// An answer was lost, so that offer may yet arrive.
    pub may_arrive: bool,
}

impl OwnOffers {
    /// Shows the replicas as they would be without a round that has failed, which only its maker
    /// can know. While the arbiter holds its offer, the rounds of its rivals have failed too.
    pub fn take_back(&mut self, replicas: &mut [ReplicaState], env: &Env) {
        if !self.is_failed {
            return;
        }
        self.taken_back = replicas.iter().filter(|state| self.is_on(state, env)).count();
        let is_arbiter =
            |state: &ReplicaState| env.view[state.replica.node].generation() == self.arbiter;
        let holds_arbiter = replicas.iter().any(|it| is_arbiter(it) && self.is_on(it, env));
        let is_rivals = |state: &ReplicaState| {
            let offers = state.copy.as_ref().zip(self.base.as_ref());
            holds_arbiter && offers.is_some_and(|(copy, base)| copy.is_offered_on(base))
        };
        for state in replicas {
            if self.is_on(state, env) || is_rivals(state) {
                let base = |base: &Copy| Copy { arbiter: is_arbiter(state), ..base.relayed() };
                let base = self.base.as_ref().map(base);
                state.copy = if state.is_witness { base.map(Copy::without_value) } else { base };
            }
        }
    }

    /// Whether it is to go on without waiting for the reservation that the replicas show. That is
    /// its own, or rivals each have too small a part of one, and would wait for each other.
    pub fn goes_first(&self, snapshot: &Snapshot, env: &Env) -> bool {
        let is_split =
            self.base.is_none() && !snapshot.winner.as_ref().is_some_and(Copy::is_provisional);
        (!self.is_failed || is_split) && snapshot.iter().any(|(_, state)| self.is_on(state, env))
    }

    /// Whether no election can choose an offer any more, now that this attempt is about to commit.
    ///
    /// That of a new key needs enough holders, and the attempt's promises have replaced those that it
    /// took back. Any other can be chosen while one replica holds it.
    pub fn are_gone(&self, Attempt { snapshot, absent, skipped, .. }: &Attempt) -> bool {
        let holds_offer = |(_, state): (_, &ReplicaState)| {
            state.stored().iter().chain(&state.copy).any(Copy::is_provisional)
        };
        let are_too_few = self.base.is_none()
            && self.taken.len() - self.taken_back < holders_needed(snapshot.answered());
        let are_all_seen = !self.may_arrive && absent.is_empty() && *skipped == 0;
        are_all_seen && (are_too_few || !snapshot.iter().any(holds_offer))
    }

    /// Whether the replica still holds the very item that the round wrote there.
    fn is_on(&self, state: &ReplicaState, env: &Env) -> bool {
        let route = env.view[state.replica.node].generation();
        route
            .zip(state.found.as_ref())
            .is_some_and(|(it, item)| self.taken.contains(&(it, item.cas)))
    }
}
