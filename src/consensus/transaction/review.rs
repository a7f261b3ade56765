//! Finding out whether an earlier attempt has done the work already.

use super::Transaction;
use super::attempt::Attempt;
use super::decisions::Review;
use super::disruption::Disruption;
use super::evidence::{Disruptions, Evidence, Question};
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
        disruptions: Disruptions,
        env: &Env,
    ) -> Action {
        let evidence = Evidence {
            snapshot: &attempt.snapshot,
            disruptions: &disruptions,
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
            Err(Question::Disruptions(ballot)) => {
                let reads = Disruption::of_update(ballot).map(Request::ReadDisruption);
                let batch = reads.iter().flat_map(|read| attempt.to_each(read)).collect();
                self.send(Phase::CheckDisruptions(attempt, ballot, disruptions), batch, env)
            }
        }
    }

    pub(super) fn after_disruptions(
        &mut self,
        attempt: Box<Attempt>,
        ballot: Ballot,
        mut known: Disruptions,
        answers: &[Answer],
        env: &Env,
    ) -> Action {
        if !answers.iter().all(|answer| matches!(answer, Answer::Done(_) | Answer::No)) {
            return self.retry(attempt, Retry::BackOff, env);
        }
        let by_mark = answers.chunks(attempt.snapshot.answered());
        let marks = Disruption::of_update(ballot).into_iter().zip(by_mark);
        let found = marks.filter(|(_, answers)| answers.iter().any(|it| *it != Answer::No));
        known.insert(ballot, found.map(|(mark, _)| mark).max());
        self.review(attempt, known, env)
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
            return self.review(attempt, Disruptions::new(), env);
        }
        let waited = self.retries.origin.so_far(Version { ballot, count: 0 }, env.elapsed);
        match waited < patience(env.view.settings.timeout) {
            true => self.retry(attempt, Retry::BackOff, env),
            false => self.finish(attempt, Err(UNKNOWN), env),
        }
    }
}
