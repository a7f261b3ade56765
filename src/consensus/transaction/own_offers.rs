//! What only the maker of a fast round knows of the copies that it has left on the replicas.

use smallvec::SmallVec;

use super::attempt::Attempt;
use super::fast_round::FastRound;
use super::io::Env;
use crate::consensus::copy::Copy;
use crate::consensus::presence::holders_needed;
use crate::consensus::replica_state::ReplicaState;
use crate::consensus::snapshot::Snapshot;
use crate::node::Answer;

/// The offers of a transaction's own round that replicas have taken.
#[derive(Debug)]
pub struct OwnOffers {
    /// The generations of those replicas' routes, each with the offer's CAS value there.
    taken: SmallVec<[(u64, u64); 3]>,
    arbiter: Option<u64>,
    base: Option<Copy>,
    /// The offers can be taken back.
    is_failed: bool,
    /// How many of them the last read phase found untouched, and took back.
    taken_back: usize,
    /// An answer was lost, so that offer may yet arrive.
    may_arrive: bool,
}

impl OwnOffers {
    /// `has_reserved` is whether the round has reserved the key, or was decided.
    pub fn new(round: &FastRound, answers: &[Answer], has_reserved: bool, env: &Env) -> Self {
        let taken = round.offers(answers).filter_map(|(node, answer)| match answer {
            Answer::Done(item) => Some((env.view[node].generation()?, item.cas)),
            _ => None,
        });
        let may_arrive = round.offers(answers).any(|(_, answer)| *answer == Answer::Lost);
        // Taken back, the offer of a new key could leave too few copies to tell that a rival has
        // chosen it on a replica that is away. Or it could leave a rival's half the winner.
        let must_stand = round.base.is_none()
            && round.may_count(answers, env)
            && (may_arrive || round.takers(answers) * 2 == env.view.layout().copies);
        Self {
            taken: taken.collect(),
            arbiter: round.offers(answers).next().and_then(|(node, _)| env.view[node].generation()),
            base: round.base.clone(),
            is_failed: !has_reserved && !must_stand,
            taken_back: 0,
            may_arrive,
        }
    }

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
