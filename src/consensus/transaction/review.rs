//! Finding out whether an earlier attempt has done the work already.

use super::Transaction;
use super::attempt::Attempt;
use super::decisions::Review;
use super::evidence::{Arbiter, Arbiters, Evidence, Question};
use super::fate::WriteId;
use super::io::{Action, Env, Request, UNKNOWN};
use super::phase::Phase;
use super::retry::Retry;
use crate::consensus::copy::Copy;
use crate::consensus::version::{Ballot, Version};
use crate::node::Answer;
use crate::timing::patience;

impl Transaction {
    pub(super) fn review(
        &mut self,
        attempt: Box<Attempt>,
        arbiters: Arbiters,
        env: &Env,
    ) -> Action {
        let evidence = Evidence {
            snapshot: &attempt.snapshot,
            arbiters: &arbiters,
            origins: &self.origins,
            may_vanish: self.options.refusals.of_at_least(env.view.majority()).is_some(),
            elapsed: env.elapsed,
        };
        match self.decisions.review(&evidence) {
            Ok(Review::Unknown) => self.finish(attempt, Err(UNKNOWN), env),
            // A reply must not rest on such a winner. Nor may it be copied back to the replicas
            // that have dropped it, as the winner is that follows a write of this transaction.
            Ok(review) if attempt.snapshot.expiry_is_unsettled && self.is_for_client() => {
                // The tombstone keeps the winner's tag, but may push out this transaction's.
                if let (Review::Stands, Some(winner)) = (review, &attempt.snapshot.winner) {
                    self.decisions.rebase_last(WriteId::of(winner, true));
                }
                self.expire(attempt, env)
            }
            Ok(Review::Stands) => self.replicate(attempt, env),
            Ok(Review::NoneStands) => self.decide(attempt, env),
            Err(Question::Origin(ballot)) => {
                let batch = attempt.to_each(&Request::ReadOrigin(ballot)).collect();
                self.send(Phase::CheckOrigin(attempt, ballot), batch, env)
            }
            Err(Question::Deposed(ballot)) => {
                // An election marks the promise that it replaces, which may be a reservation's.
                let reads = [ballot, ballot.reservation()].map(Request::ReadDeposed);
                let batch = reads.iter().flat_map(|read| attempt.to_each(read)).collect();
                self.send(Phase::CheckDeposed(attempt, ballot, arbiters), batch, env)
            }
        }
    }

    /// The mark follows its ballot's first commit, so it may still be on its way.
    pub(super) fn after_origin(
        &mut self,
        attempt: Box<Attempt>,
        ballot: Ballot,
        answers: &mut Vec<Answer>,
        env: &Env,
    ) -> Action {
        let origin = answers.drain(..).find_map(|answer| match answer {
            Answer::Done(mark) => Copy::decode_own(mark.flags, mark.value),
            _ => None,
        });
        if let Some(origin) = origin.filter(|origin| origin.version.ballot < ballot) {
            self.origins.insert(ballot, origin);
            return self.review(attempt, Arbiters::new(), env);
        }
        let waited = self.retries.origin.so_far(Version { ballot, count: 0 }, env.elapsed);
        match waited < patience(env.view.settings.timeout) {
            true => self.retry(attempt, Retry::BackOff, env),
            false => self.finish(attempt, Err(UNKNOWN), env),
        }
    }
}

/// What the replicas' answers about a `deposed` mark say.
pub fn arbiter_from(answers: &[Answer]) -> Arbiter {
    let is_marked = answers.iter().any(|answer| matches!(answer, Answer::Done(_)));
    if !is_marked && answers.contains(&Answer::No) { Arbiter::InOffice } else { Arbiter::Deposed }
}
