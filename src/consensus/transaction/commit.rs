//! From what was read to a commit: applying the updates, and proposing what they make.

use super::Transaction;
use super::attempt::Attempt;
use super::decision::Decision;
use super::fate::WriteId;
use super::io::{Action, Env, Request, UNKNOWN};
use super::phase::{Phase, Purpose};
use super::proposal::{Proposal, Stage};
use super::retry::Retry;
use super::writes::WriteOutcome;
use crate::clock::Timestamp;
use crate::consensus::copy::{Copy, Entry, max_value};
use crate::consensus::snapshot::Snapshot;
use crate::consensus::update::Update;
use crate::consensus::version::Version;
use crate::protocol::{Failure, Token};
use crate::timing::{READ_VALIDITY, patience};

/// How a commit went.
#[derive(Clone, Copy, Debug)]
pub struct Commit {
    pub write: WriteId,
    /// When the read began that it rests on.
    pub read_at: Timestamp,
    pub outcome: WriteOutcome,
    /// How many replicas are known to have stored it.
    pub holders: usize,
}

impl Transaction {
    /// Replaces a winner that some replica or clock has seen expire with a tombstone.
    pub(super) fn expire(&mut self, attempt: Box<Attempt>, env: &Env) -> Action {
        let token = attempt.snapshot.winner.as_ref().map(|winner| winner.entry.token);
        self.propose(attempt, Entry::tombstone(token.unwrap_or_default()), Purpose::Expire, env)
    }

    /// Applies the updates to the winner, as one memcached would.
    pub(super) fn decide(&mut self, attempt: Box<Attempt>, env: &Env) -> Action {
        let (winner, now) = (attempt.snapshot.winner.as_ref(), attempt.snapshot.now);
        let (replies, changed) = env.apply(&self.key, &self.updates, winner, now);
        // An earlier write that may still turn up has to be shut out, even if nothing else changes.
        // Not so an import's: a tombstone would say that the key had been deleted.
        let is_import = || self.updates.iter().any(|update| matches!(update, Update::Import(_)));
        if changed.is_none() && winner.is_none() && !self.decisions.is_empty() && is_import() {
            return self.finish(attempt, Err(UNKNOWN), env);
        }
        let unchanged = || winner.map_or(Entry::tombstone(Token(now.0)), |it| it.entry.clone());
        let Some(entry) = changed.or((!self.decisions.is_empty()).then(unchanged)) else {
            let write = WriteId::of(winner.unwrap_or(&Copy::default()), true);
            // A plain write that no majority holds can still lose, unless the repair goes through.
            let is_final = write.version.is_plain()
                && (!attempt.snapshot.winner_lacks_majority() || self.readiness.has_met_stream());
            let decision = Decision::own(replies, write, env.elapsed_at(now));
            self.decisions.push(Decision { is_own: false, is_final, ..decision });
            return self.replicate(attempt, env);
        };
        // A node drops the item that it has no room to rewrite. If nodes do not evict, the next is
        // likely to be full too.
        let most_refusals =
            if env.view.evicts || self.owns_write { env.view.majority() } else { 1 };
        if let Some(refusal) = self.options.refusals.of_at_least(most_refusals)
            && !entry.is_gone(now)
        {
            self.needs_repair = true;
            return self.finish(attempt, Err(refusal), env);
        }
        // Such a value cannot carry a promise, so all that an update can do to it is remove it.
        if winner
            .is_some_and(|winner| winner.is_foreign() && !self.has_room_for_header(winner, env))
        {
            return match entry.is_gone(now) {
                true => self.overwrite(attempt, replies, env),
                false => self.finish(attempt, Err(Failure::TooLarge), env),
            };
        }
        if winner.is_some_and(|winner| self.is_outrun_by_sets(winner, env)) {
            return self.overwrite(attempt, replies, env);
        }
        self.propose(attempt, entry, Purpose::Update(replies), env)
    }

    /// A foreign value may have none.
    pub(super) fn has_room_for_header(&self, copy: &Copy, env: &Env) -> bool {
        copy.entry.value.len() <= max_value(env.view.item_size, &self.key)
    }

    pub(super) fn propose(
        &mut self,
        attempt: Box<Attempt>,
        entry: Entry,
        purpose: Purpose,
        env: &Env,
    ) -> Action {
        let snapshot = &attempt.snapshot;
        if self.yields_to_reservation(snapshot, env)
            || self.readiness.awaits_plain_write(snapshot, &mut self.options, env)
        {
            return self.retry(attempt, Retry::BackOff, env);
        }
        self.advance(attempt, Box::new(Proposal::new(entry)), purpose, env)
    }

    /// Another's reservation is waited for, since an election would leave its update in doubt.
    pub(super) fn yields_to_reservation(&mut self, snapshot: &Snapshot, env: &Env) -> bool {
        let Some(ballot) = snapshot.reservation() else { return false };
        let reserved = Version { ballot, ..snapshot.newest() };
        // The round could still be decided after any read that began before the wait was over.
        let wait = patience(env.view.settings.timeout) + env.now.since(snapshot.now);
        !self.own_offers.as_deref().is_some_and(|own| own.goes_first(snapshot, env))
            && self.retries.reservation.so_far(reserved, env.elapsed) < wait
    }

    pub(super) fn advance(
        &mut self,
        attempt: Box<Attempt>,
        mut proposal: Box<Proposal>,
        purpose: Purpose,
        env: &Env,
    ) -> Action {
        let mut writes = proposal.advance(&attempt, env, &mut self.rng);
        if !writes.is_complete() {
            return self.retry(attempt, Retry::BackOff, env);
        }
        // If this commit loses, others may go on too far for the offer's fate to be traced.
        if proposal.stage == Some(Stage::Commit)
            && matches!(purpose, Purpose::Update(_))
            && self.own_offers.as_deref().is_some_and(|own| own.are_gone(&attempt))
        {
            self.decisions.forget_offer();
        }
        let batch = writes.take_batch();
        self.send(Phase::Propose(attempt, proposal, purpose, writes), batch, env)
    }

    pub(super) fn after_commit(
        &mut self,
        mut attempt: Box<Attempt>,
        proposal: Proposal,
        purpose: Purpose,
        outcome: WriteOutcome,
        env: &Env,
    ) -> Action {
        let version = proposal.successor.version;
        let holders = attempt.snapshot.iter().filter(|(_, s)| s.version() == version).count();
        // A move dates many keys anew, and no writer is left to ask about most of them.
        let is_needless =
            |origin: &Copy| proposal.keeps_arbiter && origin.entry.age(env.now) > READ_VALIDITY;
        let origin = attempt.snapshot.winner.as_ref().filter(|it| holders > 0 && !is_needless(it));
        if let Some(origin) = origin.filter(|origin| origin.version.ballot < version.ballot) {
            let mark = Request::MarkOrigin(version.ballot, Box::new(origin.clone()));
            self.notices.extend(attempt.to_each(&mark));
        }
        let commit = Commit {
            write: proposal.write_id(holders > 0),
            read_at: attempt.snapshot.now,
            outcome,
            holders,
        };
        if let Err(retry) = self.note_commit(commit, purpose, env) {
            return self.retry(attempt, retry, env);
        }
        attempt.snapshot.winner = Some(proposal.successor);
        self.replicate(attempt, env)
    }

    /// Records the decision that rests on a commit, unless that is known to be stored nowhere. The
    /// error says why this attempt cannot go on to the repair.
    pub(super) fn note_commit(
        &mut self,
        Commit { write, read_at, outcome, holders }: Commit,
        purpose: Purpose,
        env: &Env,
    ) -> Result<(), Retry> {
        if holders == 0 && outcome == WriteOutcome::NotStored {
            return Err(Retry::Outrun);
        }
        if write.is_stored {
            self.last_commit = write.version;
        }
        let note = |decision: &mut Decision| {
            decision.write = write;
            decision.is_chosen = holders >= env.view.majority();
        };
        match purpose {
            Purpose::Update(replies) => {
                let mut decision = Decision::own(replies, write, env.elapsed_at(read_at));
                note(&mut decision);
                self.decisions.push(decision);
            }
            Purpose::Confirm => self.decisions.last_mut().map_or((), note),
            Purpose::FinishElection if write.is_stored => self.decisions.rebase_last(write),
            Purpose::FinishElection => return Err(Retry::BackOff),
            Purpose::Expire => return Err(Retry::ReadAgain),
        }
        self.owns_write = true;
        if outcome == WriteOutcome::Stored { Ok(()) } else { Err(Retry::ReadAgain) }
    }
}
