//! The commit and the repair of an update whose replicas are in [`Agreement`].
//!
//! It sends the very requests that the general phases would, as a test makes sure. If one of them
//! fails, the next attempt goes the general way.

use super::Transaction;
use super::agreement::Agreement;
use super::commit::Commit;
use super::fate::WriteId;
use super::finish::Ending;
use super::io::{Action, Env, UNKNOWN};
use super::phase::{Phase, Purpose};
use super::proposal::successor;
use super::read_phase::ReadPhase;
use super::retry::Retry;
use super::writes::WriteOutcome;
use crate::consensus::view::NodeId;
use crate::node::Answer;
use crate::protocol::{Failure, Reply};

impl Transaction {
    /// Decides and commits, if the replicas agree. Otherwise it changes nothing.
    pub(super) fn try_agreement(
        &mut self,
        phase: &ReadPhase,
        answers: &[Answer],
        env: &Env,
    ) -> Option<Action> {
        let mut agreement = Box::new(Agreement::find(&self.key, phase, answers, env)?);
        let current = Some(&agreement.copy);
        let (replies, changed) = env.apply(&self.key, &self.updates, current, phase.started());
        self.note_rivals(current, env);
        let Some(entry) = changed else {
            return Some(self.finish_agreed(*agreement, Ok(replies), env));
        };
        let ballot = agreement.copy.version.ballot;
        agreement.copy = successor(entry, Some(&agreement.copy), ballot, &mut self.rng);
        let batch = agreement.writes(&agreement.replicas[..agreement.committed], env);
        Some(self.send(Phase::AgreedCommit(agreement, Purpose::Update(replies)), batch, env))
    }

    pub(super) fn after_agreed_commit(
        &mut self,
        mut agreement: Box<Agreement>,
        purpose: Purpose,
        answers: &[Answer],
        env: &Env,
    ) -> Action {
        let outcome = self.outcome_of(&mut agreement.replicas, answers, env);
        let holders = answers.iter().filter(|answer| matches!(answer, Answer::Done(_))).count();
        let commit = Commit {
            write: WriteId::of(&agreement.copy, holders > 0),
            read_at: agreement.read_at,
            outcome,
            holders,
        };
        if let Err(retry) = self.note_commit(commit, purpose, env) {
            return self.retry_agreed(*agreement, retry, env);
        }
        let others = &agreement.replicas[agreement.committed..];
        if !others.is_empty() && !agreement.is_valid(env) {
            return self.retry_agreed(*agreement, Retry::ReadAgain, env);
        }
        // One for a link that has closed since is answered as lost.
        let batch = agreement.writes(others, env);
        self.send(Phase::AgreedRepair(agreement), batch, env)
    }

    pub(super) fn after_agreed_repair(
        &mut self,
        mut agreement: Agreement,
        answers: &[Answer],
        env: &Env,
    ) -> Action {
        let others = &mut agreement.replicas[agreement.committed..];
        if self.outcome_of(others, answers, env) != WriteOutcome::Stored || !agreement.is_whole {
            return self.retry_agreed(agreement, Retry::ReadAgain, env);
        }
        let replies = self.decisions.take_replies().ok_or(UNKNOWN);
        self.finish_agreed(agreement, replies, env)
    }

    /// The worst outcome of the writes to these replicas, whose CAS values it brings up to date.
    fn outcome_of(
        &mut self,
        replicas: &mut [(NodeId, u64)],
        answers: &[Answer],
        env: &Env,
    ) -> WriteOutcome {
        let outcome = |((node, cas), answer): (&mut (NodeId, u64), &Answer)| {
            if let Answer::Done(stored) = answer {
                *cas = stored.cas;
            }
            WriteOutcome::of(answer, *node, &mut self.options.refusals, &mut self.incidents, env)
        };
        replicas.iter_mut().zip(answers).map(outcome).max().unwrap_or(WriteOutcome::Stored)
    }

    fn retry_agreed(&mut self, agreement: Agreement, retry: Retry, env: &Env) -> Action {
        self.next_attempt(retry, env)
            .unwrap_or_else(|failure| self.finish_agreed(agreement, Err(failure), env))
    }

    pub(super) fn finish_agreed(
        &mut self,
        mut agreement: Agreement,
        replies: Result<Vec<Reply>, Failure>,
        env: &Env,
    ) -> Action {
        self.conclusive = true;
        let (missed, newest) = (std::mem::take(&mut agreement.absent), agreement.copy.version);
        let ending = Ending { replies, missed, newest, recalled: agreement.recall(env.view) };
        Action::Finish(self.outcome(ending, env))
    }
}
