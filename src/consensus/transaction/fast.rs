//! How a transaction goes through its [`FastRound`], and on from there.

use std::time::Duration;

use smallvec::SmallVec;

use super::Transaction;
use super::attempt::Attempt;
use super::decisions::Decision;
use super::fast_round::{FastRound, Offer};
use super::fate::WriteId;
use super::guess::Guess;
use super::io::{Action, Env, UNKNOWN};
use super::phase::{Phase, Purpose};
use crate::consensus::copy::Copy;
use crate::consensus::replica_state::ReplicaState;
use crate::consensus::snapshot::Snapshot;
use crate::consensus::view::NodeId;
use crate::node::Answer;
use crate::protocol::Reply;
use crate::timing::write_answered_within;

impl Transaction {
    /// If these answers decide its fast round, the replicas that have missed it. Once they have their
    /// debts, the client can be [answered early](Self::answer_early). An answer that has yet to come
    /// is given as lost.
    pub fn decided_without(&self, answers: &[Answer], env: &Env) -> Option<&[NodeId]> {
        let Phase::Fast(round) = &self.phase else { return None };
        let is_due = self.decisions.is_empty() && round.is_decided(&self.key, answers, env);
        is_due.then_some(&round.absent)
    }

    /// Takes the replies of a decided round. All that is left is to bring the replicas into line.
    pub fn answer_early(&mut self, env: &Env) -> Vec<Reply> {
        let Phase::Fast(round) = &mut self.phase else { return Vec::new() };
        let decision = Decision::own(Vec::new(), WriteId::of(&round.successor, true), env.elapsed);
        self.decisions.push(Decision { is_final: true, ..decision });
        round.absent.clear();
        std::mem::take(&mut round.replies)
    }

    pub fn is_in_fast_round(&self) -> bool {
        matches!(self.phase, Phase::Fast(_))
    }

    pub(super) fn after_fast_round(
        &mut self,
        mut round: FastRound,
        answers: &[Answer],
        env: &Env,
    ) -> Action {
        let offers = || round.offers(answers).map(|(_, answer)| answer);
        self.lessons.was_refused = offers().any(|answer| matches!(answer, Answer::Refused(_)));
        let takers = offers().filter(|it| !matches!(it, Answer::No | Answer::Refused(_))).count();
        let agreement = round.agreement(&self.key, answers, env);
        let is_answered = !self.decisions.is_empty();
        let is_void = round.date < env.flushes.floor(round.started);
        // The offer of a new key counts only if enough replicas hold it.
        let has_enough =
            takers > 0 && (round.base.is_some() || takers * 2 >= env.view.layout().copies);
        let may_count = has_enough && round.offer != Offer::Placeholder && !is_void;
        if !is_answered && (may_count || agreement.is_some()) {
            let is_provisional = round.offer != Offer::Successor;
            let is_stored = !is_provisional && matches!(answers, [Answer::Done(_)]);
            let write = WriteId { is_provisional, ..WriteId::of(&round.successor, is_stored) };
            let replies = std::mem::take(&mut round.replies);
            let due = write_answered_within(env.view.settings.timeout);
            let overdue_at = round.base.is_none().then_some(due);
            self.decisions
                .push(Decision { overdue_at, ..Decision::own(replies, write, Duration::ZERO) });
        }
        self.owns_write = !self.decisions.is_empty();
        if takers > 0 && round.offer != Offer::Successor {
            // Rivals would choose the offer of a new key that has a majority, so it has to stand.
            let stands = is_answered || agreement.is_some() || may_count && round.base.is_none();
            self.own_offers = Some(Box::new(OwnOffers::new(&round, answers, !stands, env)));
        }
        let Some(agreement) = agreement else {
            self.lessons.was_contended = round.base.is_some();
            self.seeks_agreement = takers == 0;
            return self.begin_reading(env);
        };
        (self.guess, self.seeks_agreement, self.options.glances) = (Guess::None, false, false);
        self.lessons.was_reserved = true;
        if round.offer == Offer::Successor {
            self.last_commit = agreement.copy.version;
            let replies = self.decisions.take_replies().ok_or(UNKNOWN);
            return self.finish_agreed(agreement, replies, env);
        }
        let batch = agreement.writes(&agreement.replicas[..agreement.committed], env);
        self.send(Phase::AgreedCommit(Box::new(agreement), Purpose::Confirm), batch, env)
    }
}

/// The offers of a transaction's own round that replicas have taken.
#[derive(Debug)]
pub struct OwnOffers {
    /// The generations of those replicas' routes, each with the offer's CAS value there.
    taken: SmallVec<[(u64, u64); 3]>,
    arbiter: Option<u64>,
    base: Option<Copy>,
    is_failed: bool,
    /// An answer was lost, so that offer may yet arrive.
    may_arrive: bool,
}

impl OwnOffers {
    fn new(round: &FastRound, answers: &[Answer], is_failed: bool, env: &Env) -> Self {
        let taken = round.offers(answers).filter_map(|(node, answer)| match answer {
            Answer::Done(item) => Some((env.view[node].generation()?, item.cas)),
            _ => None,
        });
        let arbiter = round.offers(answers).next().and_then(|(id, _)| env.view[id].generation());
        Self {
            taken: taken.collect(),
            arbiter,
            base: round.base.clone(),
            is_failed,
            may_arrive: answers.contains(&Answer::Lost),
        }
    }

    /// Shows the replicas as they would be without a round that has failed, which only its maker can
    /// know. While the arbiter holds its offer, the rounds of its rivals have failed too.
    pub fn take_back(&self, replicas: &mut [ReplicaState], env: &Env) {
        let is_arbiter =
            |state: &ReplicaState| env.view[state.replica.node].generation() == self.arbiter;
        let holds_arbiter = replicas.iter().any(|it| is_arbiter(it) && self.is_on(it, env));
        let is_rivals = |state: &ReplicaState| {
            let offers = state.copy.as_ref().zip(self.base.as_ref());
            holds_arbiter && offers.is_some_and(|(copy, base)| copy.is_offered_on(base))
        };
        for state in replicas.iter_mut().filter(|_| self.is_failed) {
            if self.is_on(state, env) || is_rivals(state) {
                let base = |base: &Copy| Copy { arbiter: is_arbiter(state), ..base.relayed() };
                let base = self.base.as_ref().map(base);
                state.copy = if state.is_witness { base.map(Copy::without_value) } else { base };
            }
        }
    }

    /// Whether it is to go on without waiting for the reservation that the replicas show. That is its
    /// own, or rivals each have too small a part of one, and would wait for each other.
    pub fn goes_first(&self, snapshot: &Snapshot, env: &Env) -> bool {
        let is_split =
            self.base.is_none() && !snapshot.winner.as_ref().is_some_and(Copy::is_provisional);
        (!self.is_failed || is_split) && snapshot.iter().any(|(_, state)| self.is_on(state, env))
    }

    /// Whether no replica holds an offer any more, be it one that counts for nothing.
    pub fn are_gone(&self, Attempt { snapshot, absent, skipped, .. }: &Attempt) -> bool {
        let holds_offer = |state: &ReplicaState| {
            let item = state.found.as_ref();
            let stored = item.and_then(|item| Copy::decode_own(item.flags, item.value.clone()));
            stored.iter().chain(&state.copy).any(Copy::is_provisional)
        };
        !self.may_arrive
            && absent.is_empty()
            && *skipped == 0
            && !snapshot.iter().any(|(_, state)| holds_offer(state))
    }

    /// Whether the replica still holds the very item that the round wrote there.
    fn is_on(&self, state: &ReplicaState, env: &Env) -> bool {
        let route = env.view[state.replica.node].generation();
        route
            .zip(state.found.as_ref())
            .is_some_and(|(it, item)| self.taken.contains(&(it, item.cas)))
    }
}
