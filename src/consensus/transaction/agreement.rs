//! The usual case of an update: every replica is trusted, and all hold the same live value.
//!
//! There is then no winner to choose, nobody to wait for and nothing to elect, so the update needs
//! no [`Snapshot`](crate::replication::snapshot::Snapshot), whose upkeep is most of what one costs.
//! It sends the very requests that the general phases would, as a test makes sure. If one of them
//! fails, the next attempt goes the general way.

use smallvec::SmallVec;

use super::Transaction;
use super::commit::Commit;
use super::fate::WriteId;
use super::finish::Ending;
use super::io::{Action, ArbitersCopy, Batch, Env, Request, UNKNOWN};
use super::phase::{Phase, Purpose};
use super::proposal::successor;
use super::read_phase::ReadPhase;
use super::retry::Retry;
use super::writes::WriteOutcome;
use crate::clock::Timestamp;
use crate::consensus::copy::{Copy, is_arbiters, is_same_copy, max_value};
use crate::consensus::update::Draft;
use crate::consensus::view::NodeId;
use crate::failpoint::Failpoint;
use crate::node::{Answer, Condition, Found};
use crate::protocol::{Failure, Key, Reply};
use crate::timing::{LEDGER_SPREAD, READ_VALIDITY};

#[derive(Debug)]
pub struct Agreement {
    /// Each replica, with the CAS value of its item. The arbiter is the first.
    replicas: SmallVec<[(NodeId, u64); 3]>,
    /// What the arbiter holds; from the commit on, its successor.
    copy: Copy,
    read_at: Timestamp,
    is_reserved: bool,
}

impl Agreement {
    /// Takes the answers to a first read phase. `None` if anything about them needs a closer look.
    fn find(key: &Key, phase: &ReadPhase, answers: &[Answer], env: &Env) -> Option<Self> {
        let view = env.view;
        if !phase.absent().is_empty() || view.rings.len() > 1 || !view.has_quorum(key, |_| true) {
            return None;
        }
        if phase.started().since(env.ledger_read_at) > LEDGER_SPREAD {
            return None;
        }
        let (mut replicas, mut arbiters_item) = (SmallVec::new(), None);
        let Answer::Done(first) = answers.first()? else { return None };
        for (node, answer) in phase.asked().zip(answers) {
            let Answer::Done(item) = answer else { return None };
            let is_sound = view[node].trust.is_trusted()
                && item.cas >= view[node].fence.limit(key)
                && item.ttl.is_none_or(|left| left > 1)
                && env.is_open(node);
            let is_same = is_same_copy(item, first) || Failpoint::AgreementAssumed.is_chosen();
            if !is_sound || !is_same {
                return None;
            }
            replicas.push((node, item.cas));
            if arbiters_item.is_none() && is_arbiters(item) {
                arbiters_item = Some(item);
                replicas.rotate_right(1);
            }
        }
        let Found { flags, value, .. } = arbiters_item?;
        let (copy, read_at) = (Copy::decode_own(*flags, value.clone())?, phase.started());
        let written_at = copy.version.ballot.time;
        let is_settled = copy.promised == copy.version.ballot
            && copy.entry.is_live(read_at)
            && !copy.is_foreign()
            && !copy.is_misdated(env.horizon)
            && env.flushes.floor(read_at) <= written_at
            && env.flushes.under_way_until(read_at).is_none();
        let agreement = Self { replicas, copy, read_at, is_reserved: false };
        (is_settled && agreement.is_valid(env)).then_some(agreement)
    }

    fn is_valid(&self, env: &Env) -> bool {
        env.now.since(self.read_at) < READ_VALIDITY
    }

    /// How many replicas the commit goes to. The repair goes to the others.
    fn committed(&self) -> usize {
        if self.is_reserved { self.replicas.len() } else { 1 }
    }

    /// Writes the copy to these replicas, if they are as they were read.
    fn writes(&self, to: &[(NodeId, u64)]) -> Batch {
        let (header, flags) = (self.copy.header(), self.copy.version.fingerprint());
        let ttl = self.copy.entry.node_ttl(self.read_at);
        let write = |&(node, cas): &(NodeId, u64)| {
            let (mut header, body) = (header.clone(), self.copy.entry.value.clone());
            header.set_arbiter(node == self.replicas[0].0);
            let condition = Condition::Unchanged(cas);
            (node, Request::Store { condition, flags, ttl, header: Some(header), body })
        };
        to.iter().map(write).collect()
    }
}

impl Transaction {
    /// Decides and commits, if the replicas agree. Otherwise it changes nothing.
    pub(super) fn try_agreement(
        &mut self,
        phase: &ReadPhase,
        answers: &[Answer],
        env: &Env,
    ) -> Option<Action> {
        let mut agreement = Box::new(Agreement::find(&self.key, phase, answers, env)?);
        let (current, max_value) = (&agreement.copy, max_value(env.view.item_size, &self.key));
        let mut draft = Draft::new(Some(current.entry.clone()), phase.started(), max_value);
        let replies = self.updates.iter().map(|update| draft.apply(update)).collect();
        let entry = draft.finish();
        if let Some(own) = &mut self.reservation {
            // Only a commit may spend it.
            entry.as_ref()?;
            let (arbiter, cas) = &mut agreement.replicas[0];
            *cas = own.spend_on(*arbiter, env)?;
            agreement.is_reserved = true;
        }
        agreement.is_reserved |= Failpoint::ReservationAssumed.is_chosen();
        self.note_rivals(Some(&agreement.copy), env);
        let Some(entry) = entry else {
            return Some(self.finish_agreed(*agreement, Ok(replies), env));
        };
        let ballot = agreement.copy.version.ballot;
        agreement.copy = successor(entry, Some(&agreement.copy), ballot, &mut self.rng);
        let batch = agreement.writes(&agreement.replicas[..agreement.committed()]);
        let purpose = Purpose::Update(replies, env.elapsed);
        Some(self.send(Phase::AgreedCommit(agreement, purpose), batch, env))
    }

    pub(super) fn after_agreed_commit(
        &mut self,
        mut agreement: Box<Agreement>,
        purpose: Purpose,
        answers: &[Answer],
        env: &Env,
    ) -> Action {
        let outcome = self.outcome_of(&agreement.replicas, answers, env);
        let holders = answers.iter().filter(|answer| matches!(answer, Answer::Done(_))).count();
        let commit = Commit {
            write: WriteId::of(&agreement.copy, holders > 0),
            outcome,
            holders,
            is_reserved: agreement.is_reserved,
        };
        if let Some(Answer::Done(stored)) = answers.first() {
            agreement.replicas[0].1 = stored.cas;
        }
        if let Err(retry) = self.note_commit(commit, purpose, env) {
            return self.retry_agreed(*agreement, retry, env);
        }
        let others = &agreement.replicas[agreement.committed()..];
        if !others.is_empty() && !agreement.is_valid(env) {
            return self.retry_agreed(*agreement, Retry::ReadAgain, env);
        }
        // One for a link that has closed since is answered as lost.
        let batch = agreement.writes(others);
        self.send(Phase::AgreedRepair(agreement), batch, env)
    }

    pub(super) fn after_agreed_repair(
        &mut self,
        agreement: Agreement,
        answers: &[Answer],
        env: &Env,
    ) -> Action {
        let others = &agreement.replicas[agreement.committed()..];
        if self.outcome_of(others, answers, env) != WriteOutcome::Stored {
            return self.retry_agreed(agreement, Retry::ReadAgain, env);
        }
        let replies = self.decisions.take_replies().ok_or(UNKNOWN);
        self.finish_agreed(agreement, replies, env)
    }

    /// The worst outcome of the writes to these replicas.
    fn outcome_of(
        &mut self,
        replicas: &[(NodeId, u64)],
        answers: &[Answer],
        env: &Env,
    ) -> WriteOutcome {
        let outcome = |(&(node, _), answer): (&(NodeId, u64), &Answer)| {
            WriteOutcome::of(answer, &env.view[node].node, &mut self.options.refusals)
        };
        replicas.iter().zip(answers).map(outcome).max().unwrap_or(WriteOutcome::Stored)
    }

    fn retry_agreed(&mut self, agreement: Agreement, retry: Retry, env: &Env) -> Action {
        self.next_attempt(retry, env)
            .unwrap_or_else(|failure| self.finish_agreed(agreement, Err(failure), env))
    }

    fn finish_agreed(
        &mut self,
        Agreement { replicas, copy, read_at: at, .. }: Agreement,
        replies: Result<Vec<Reply>, Failure>,
        env: &Env,
    ) -> Action {
        let (node, cas) = replicas[0];
        self.conclusive = true;
        let (newest, arbiters_copy) = (copy.version, Some(ArbitersCopy { node, cas, copy, at }));
        let ending = Ending { replies, missed: Vec::new(), newest, arbiters_copy };
        Action::Finish(self.outcome(ending, env))
    }
}
