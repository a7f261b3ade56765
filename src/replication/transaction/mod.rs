//! The update and repair protocol, as a state machine with no I/O.
//!
//! Answers and the time go in; requests, a wait or an [`Outcome`] come out. A transaction is one or
//! more *attempts*, and an attempt goes through these phases:
//!
//! ```text
//! Read ─> [CheckDeposed] ─> [Propose: Extend, Elect, Promise, Commit] ─> [Repair] ─> finish
//!   ^                                        │                              │
//!   └──────────────── a conflict, or an unknown outcome ────────────────────┘
//! ```
//!
//! The first read phase of an update may carry a [`reservation`]. If that holds, Commit writes to
//! every replica, and leaves nothing to repair.
//!
//! Its invariants, of which debug builds assert those that one sidecar can see:
//!
//! 1. Every write of a copy is conditional on what this attempt read from that replica, and rests
//!    on a read that is younger than `READ_VALIDITY`. A reservation is conditional on its guess.
//! 2. A new version is written to the arbiter first, and to others only once it is stored there,
//!    unless a reservation has made sure that nobody else can write that version.
//! 3. On one replica, promises never go back, and a successor's version is above the winner's.
//!    Only the maker of a reservation may take that back.
//! 4. Updates are applied again only when every earlier write of them is known not to count.
//! 5. No client is answered until every replica that was read holds the version that the answer
//!    rests on, or a later one, or is empty if that version is deleted or expiring.

mod attempt;
mod decisions;
mod fate;
mod guess;
mod io;
mod phase;
mod proposal;
mod read_phase;
mod readiness;
mod reservation;
mod retry;
#[cfg(test)]
mod tests;
mod writes;

use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tracing::debug;

pub use attempt::Attempt;
pub use guess::{Guess, Recalled};
pub use io::{
    Action, ArbitersCopy, Batch, Env, Lessons, LinkState, Links, NO_MAJORITY, NO_NODE, Outcome,
    Request, Task, UNKNOWN,
};
pub use read_phase::{ReadOptions, ReadPhase};

use super::copy::{Copy, Entry, max_value};
use super::snapshot::{Repair, ReplicaIndex, Snapshot, Target};
use super::update::{Draft, Update};
use super::version::{Ballot, Version};
use crate::cluster::{Access, Joining, NodeId};
use crate::node::{Answer, Condition};
use crate::protocol::{Failure, Fetch, Key, Op, Reply, Token};
use crate::timing::{FLUSH_LEAD, patience};
use attempt::Held;
use decisions::{Decision, Decisions, Review};
use fate::WriteId;
use io::CONTENDED;
use phase::{Phase, Purpose};
use proposal::{Proposal, Stage};
use readiness::{Readiness, Verdict};
use reservation::Reservation;
use retry::{Retries, Retry};
use writes::{WriteOutcome, Writes};

/// Whoever wrote a key this lately is likely to write it again.
const RIVAL_IS_NEAR: Duration = Duration::from_millis(100);

pub struct Transaction {
    key: Key,
    /// Empty if no client waits for a reply from it.
    updates: Vec<Update>,
    /// How long its client had waited when it was made, if it has one.
    waited_before: Option<Duration>,
    /// `None` unless it is a reconciliation. For a client, every replica is repaired.
    joining: Option<Joining>,
    options: ReadOptions,
    phase: Phase,
    /// Until the first read phase is over.
    guess: Guess,
    reservation: Option<Reservation>,
    /// The ballot of a reserved commit that the arbiter turned down, until the next read phase.
    turned_down: Option<Ballot>,
    /// Whole once it has finished.
    pub lessons: Lessons,
    decisions: Decisions,
    retries: Retries,
    rng: SmallRng,
    readiness: Readiness,
    /// It is responsible for a write, its own or one that it took over, so absent replicas get a
    /// debt.
    owns_write: bool,
    changed: bool,
    conclusive: bool,
    needs_repair: bool,
}

impl Transaction {
    pub fn new(key: Key, task: Task, seed: u64) -> Self {
        let joining = if let Task::Reconcile(joining) = task { Some(joining) } else { None };
        let (hedged, quiet) = (matches!(task, Task::Resolve), joining.is_some());
        let owns_write = matches!(task, Task::Secure);
        let mut guess = Guess::None;
        let (updates, waited_before) = match task {
            Task::Resolve => {
                (vec![Update::Client(Op::Fetch(Fetch::default()))], Some(Duration::ZERO))
            }
            Task::Update(updates, given) => {
                guess = given;
                (updates, Some(Duration::ZERO))
            }
            // Its client has usually waited a timeout already.
            Task::Secure => (Vec::new(), Some(Duration::MAX)),
            Task::Reconcile(_) => (Vec::new(), None),
        };
        Self {
            key,
            updates,
            waited_before,
            joining,
            options: ReadOptions { hedged, quiet, ..ReadOptions::default() },
            phase: Phase::Idle,
            guess,
            reservation: None,
            turned_down: None,
            lessons: Lessons::default(),
            decisions: Decisions::default(),
            retries: Retries::default(),
            rng: SmallRng::seed_from_u64(seed),
            readiness: Readiness::default(),
            owns_write,
            changed: false,
            conclusive: false,
            needs_repair: false,
        }
    }

    /// Starts an attempt.
    fn begin(&mut self, env: &Env) -> Action {
        debug_assert!(matches!(self.phase, Phase::Idle));
        self.options.waited = self.waited_before.map(|before| before.saturating_add(env.elapsed));
        let (phase, mut batch) = ReadPhase::start(&self.key, &self.options, env);
        let bid = self.guess.bid(&self.key, &self.updates, &phase, env).map(Box::new);
        batch.extend(bid.iter().flat_map(|bid| bid.requests()));
        self.send(Phase::Read(phase, bid), batch, env)
    }

    /// Takes the answers to the last [`Action::Send`], in the order of its requests. At first and
    /// after an [`Action::Retry`] there are none, and it starts an attempt.
    pub fn resume(&mut self, answers: &mut Vec<Answer>, env: &Env) -> Action {
        match std::mem::replace(&mut self.phase, Phase::Idle) {
            Phase::Idle => self.begin(env),
            Phase::Read(phase, bid) => {
                if let Some(bid) = bid {
                    let own = answers.drain(answers.len().saturating_sub(bid.nodes.len())..);
                    self.reservation = Reservation::new(*bid, own, env);
                }
                let own = self.reservation.as_mut();
                let attempt = phase.finish(&self.key, answers.drain(..), own, env);
                self.after_read(attempt, env)
            }
            Phase::CheckDeposed(attempt, mut deposed) => {
                // If no replica can say, it may have been.
                let is_marked = answers.iter().any(|answer| matches!(answer, Answer::Done(_)));
                if let Some((_, was_deposed)) = deposed.last_mut() {
                    *was_deposed = is_marked || !answers.contains(&Answer::No);
                }
                self.review(attempt, deposed, env)
            }
            Phase::Propose(mut attempt, proposal, purpose, writes) => {
                let outcome = writes.finish(answers, &mut attempt, env);
                match (proposal.stage, outcome) {
                    (Some(Stage::Commit), _) => {
                        self.after_commit(attempt, proposal, purpose, outcome, env)
                    }
                    (_, WriteOutcome::Stored) => self.advance(attempt, proposal, purpose, env),
                    _ => self.retry(attempt, Retry::BackOff, env),
                }
            }
            Phase::Repair(mut attempt, writes) => match writes.finish(answers, &mut attempt, env) {
                WriteOutcome::Stored => {
                    debug_assert!(self.repairs(&attempt, None, env).is_empty());
                    let replies = self.decisions.take_replies().ok_or(UNKNOWN);
                    self.finish(attempt, replies, env)
                }
                _ => self.retry(attempt, Retry::ReadAgain, env),
            },
            Phase::Restore(attempt) | Phase::Overwrite(attempt) => {
                self.retry(attempt, Retry::ReadAgain, env)
            }
            Phase::RemoveRefused(mut outcome) => {
                outcome.conclusive &=
                    answers.iter().all(|a| matches!(a, Answer::Done(_) | Answer::No));
                Action::Finish(outcome)
            }
        }
    }

    /// Goes on only if what was read is enough to decide on.
    fn after_read(&mut self, attempt: Box<Attempt>, env: &Env) -> Action {
        self.learn_from(&attempt.snapshot, env);
        if let Some(own) = &mut self.reservation {
            let restorations = own.take_restorations(&attempt.snapshot);
            if !restorations.is_empty() {
                return self.send(Phase::Restore(attempt), restorations, env);
            }
        }
        match self.readiness.check(&attempt, &mut self.options, env) {
            Verdict::Ready => self.review(attempt, Vec::new(), env),
            Verdict::Retry(retry) => self.retry(attempt, retry, env),
            // These two would say that nothing was written.
            Verdict::Fail(NO_NODE | NO_MAJORITY) if self.owns_write => {
                self.finish(attempt, Err(UNKNOWN), env)
            }
            Verdict::Fail(failure) => self.finish(attempt, Err(failure), env),
        }
    }

    /// Looks for signs of other writers.
    fn learn_from(&mut self, snapshot: &Snapshot, env: &Env) {
        let is_recent = |copy: &Copy| copy.entry.age(env.now) < RIVAL_IS_NEAR;
        let recent = snapshot.winner.as_ref().filter(|winner| is_recent(winner));
        self.lessons.was_contended |= match std::mem::replace(&mut self.guess, Guess::None) {
            Guess::None => false,
            Guess::Unseen => recent.is_some(),
            Guess::Recalled(own) => recent.is_some_and(|copy| copy.version != own.copy.version),
        };
        let highest = snapshot.highest_promise();
        let is_elected = |own: Ballot| {
            highest.time == own.time && highest > own && highest.nonce != Ballot::RESERVED
        };
        self.lessons.was_outbid |= self.turned_down.take().is_some_and(is_elected)
            && env.elapsed < patience(env.view.settings.timeout);
    }

    /// Finds out whether an earlier attempt has done the work already.
    fn review(
        &mut self,
        attempt: Box<Attempt>,
        mut deposed: Vec<(Ballot, bool)>,
        env: &Env,
    ) -> Action {
        match self.decisions.review(&attempt.snapshot, &deposed, env.elapsed) {
            Review::Stands => self.replicate(attempt, env),
            Review::NoneStands => self.decide(attempt, env),
            Review::Unknown => self.finish(attempt, Err(UNKNOWN), env),
            Review::AskDeposed(ballot) => {
                deposed.push((ballot, true));
                // An election marks the promise that it replaces, which may be a reservation's.
                let read = |ballot| to_each(&attempt, |_| Request::ReadDeposed(ballot));
                let batch = [ballot, ballot.reservation()].into_iter().flat_map(read).collect();
                self.send(Phase::CheckDeposed(attempt, deposed), batch, env)
            }
        }
    }

    /// Applies the updates to the winner, as one memcached would.
    fn decide(&mut self, attempt: Box<Attempt>, env: &Env) -> Action {
        let (winner, now) = (attempt.snapshot.winner.as_ref(), attempt.snapshot.now);
        if attempt.snapshot.expiry_is_unsettled && !self.updates.is_empty() {
            let token = winner.map(|winner| winner.entry.token).unwrap_or_default();
            return self.propose(attempt, Entry::tombstone(token), Purpose::Expire, env);
        }
        let (current, max_value) =
            (winner.map(|winner| winner.entry.clone()), max_value(env.view.item_size, &self.key));
        let mut draft = Draft::new(current.clone(), now, max_value, !attempt.absent.is_empty());
        let replies = self.updates.iter().map(|update| draft.apply(update)).collect();
        // An earlier write that may still turn up has to be shut out, even if nothing else changes.
        let unchanged = || current.unwrap_or(Entry::tombstone(Token(now.0)));
        let Some(entry) = draft.finish().or((!self.decisions.is_empty()).then(unchanged)) else {
            let write = WriteId::of(winner.unwrap_or(&Copy::default()), true);
            let (is_final, decision) =
                (write.version.is_plain(), Decision::own(replies, write, env.elapsed));
            self.decisions.push(Decision { is_own: false, is_final, ..decision });
            return self.replicate(attempt, env);
        };
        // A node drops the item that it has no room to rewrite, so stop once a majority has
        // refused.
        if let Some(refusal) = self.options.refusals.of_at_least(env.view.majority())
            && !entry.is_gone(now)
        {
            self.needs_repair = true;
            return self.finish(attempt, Err(refusal), env);
        }
        // Such a value cannot carry a promise, so all that an update can do to it is remove it.
        if winner.is_some_and(|winner| winner.is_foreign() && winner.entry.value.len() > max_value)
        {
            return match entry.is_gone(now) {
                true => self.overwrite(attempt, replies, env),
                false => self.finish(attempt, Err(Failure::TooLarge), env),
            };
        }
        self.propose(attempt, entry, Purpose::Update(replies, env.elapsed), env)
    }

    fn overwrite(&mut self, attempt: Box<Attempt>, replies: Vec<Reply>, env: &Env) -> Action {
        let time = env.now.max(env.flushes.floor(env.now));
        let version = Version::plain(time, self.rng.random());
        let copy =
            Copy::plain(version, Entry::tombstone(Token(time.0)), attempt.snapshot.answered());
        let ttl = copy.entry.node_ttl(env.now, attempt.retention(env.view));
        let batch = to_each(&attempt, |is_first| {
            Request::store(&Copy { arbiter: is_first, ..copy.clone() }, Condition::Always, ttl)
        });
        let decision = Decision::own(replies, WriteId::of(&copy, true), env.elapsed);
        self.decisions.push(Decision { is_final: true, ..decision });
        self.owns_write = true;
        self.send(Phase::Overwrite(attempt), batch, env)
    }

    fn propose(
        &mut self,
        attempt: Box<Attempt>,
        entry: Entry,
        purpose: Purpose,
        env: &Env,
    ) -> Action {
        let (snapshot, timeout) = (&attempt.snapshot, env.view.settings.timeout);
        let flush_ahead = snapshot.floor().since(env.now);
        if !flush_ahead.is_zero() && flush_ahead <= FLUSH_LEAD && env.elapsed < FLUSH_LEAD {
            return self.retry(attempt, Retry::AwaitFlush(flush_ahead), env);
        }
        if self.yields_to_reservation(snapshot, env) {
            return self.retry(attempt, Retry::BackOff, env);
        }
        // A plain write that is still landing would overwrite the successor where it comes late.
        let landing = snapshot.landing_writes(timeout);
        if !landing.is_empty()
            && self.retries.landing_write.so_far(snapshot.newest(), env.elapsed) < timeout
        {
            let news = landing.iter().filter(|write| !self.options.writers.contains(&write.nonce));
            let mut writers: Vec<u32> = news.map(|write| write.nonce).collect();
            writers.extend(self.options.writers.iter().take(snapshot.answered()));
            self.options.writers = writers;
            return self.retry(attempt, Retry::BackOff, env);
        }
        self.advance(attempt, Box::new(Proposal::new(entry)), purpose, env)
    }

    /// Another's reservation is waited for, since an election would leave its update in doubt.
    /// Rivals that each have a part of one would wait for each other, so they do not.
    fn yields_to_reservation(&mut self, snapshot: &Snapshot, env: &Env) -> bool {
        let has_part = |own: &Reservation| snapshot.iter().any(|(_, state)| own.is_on(state, env));
        let reserved = Version { ballot: snapshot.highest_promise(), ..snapshot.newest() };
        snapshot.is_reserved()
            && !self.reservation.as_ref().is_some_and(has_part)
            && self.retries.reservation.so_far(reserved, env.elapsed)
                < patience(env.view.settings.timeout)
    }

    fn advance(
        &mut self,
        attempt: Box<Attempt>,
        mut proposal: Box<Proposal>,
        purpose: Purpose,
        env: &Env,
    ) -> Action {
        let mut writes = proposal.advance(&attempt, self.reservation.as_mut(), env, &mut self.rng);
        if !writes.is_complete() {
            return self.retry(attempt, Retry::BackOff, env);
        }
        let batch = writes.take_batch();
        self.send(Phase::Propose(attempt, proposal, purpose, writes), batch, env)
    }

    fn after_commit(
        &mut self,
        mut attempt: Box<Attempt>,
        proposal: Box<Proposal>,
        purpose: Purpose,
        outcome: WriteOutcome,
        env: &Env,
    ) -> Action {
        let version = proposal.successor.version;
        let holders =
            attempt.snapshot.iter().filter(|(_, state)| state.version() == version).count();
        let is_on_arbiter = |arbiter| attempt.snapshot[arbiter].version() == version;
        if proposal.is_reserved
            && outcome == WriteOutcome::NotStored
            && !attempt.snapshot.arbiter().is_some_and(is_on_arbiter)
        {
            self.turned_down = Some(version.ballot);
        }
        if holders == 0 && outcome == WriteOutcome::NotStored {
            return self.retry(attempt, Retry::BackOff, env);
        }
        let write = proposal.write_id(holders > 0);
        self.lessons.was_reserved |= proposal.is_reserved;
        match purpose {
            Purpose::Update(replies, made_at) => {
                let is_chosen = proposal.is_reserved && holders >= env.view.majority();
                self.decisions
                    .push(Decision { is_chosen, ..Decision::own(replies, write, made_at) });
            }
            Purpose::FinishElection if write.is_stored => self.decisions.rebase_last(write),
            Purpose::FinishElection => return self.retry(attempt, Retry::BackOff, env),
            Purpose::Expire => return self.retry(attempt, Retry::ReadAgain, env),
        }
        self.owns_write = true;
        if outcome != WriteOutcome::Stored {
            return self.retry(attempt, Retry::ReadAgain, env);
        }
        attempt.snapshot.winner = Some(proposal.successor);
        self.replicate(attempt, env)
    }

    /// Gives every replica what the last decision rests on.
    fn replicate(&mut self, attempt: Box<Attempt>, env: &Env) -> Action {
        let (snapshot, winner) = (&attempt.snapshot, attempt.snapshot.winner.as_ref());
        // The writer of a fresh tombstone may have died before it recorded who missed it, so a
        // reply that rests on one does that.
        self.owns_write |= !self.updates.is_empty()
            && !attempt.absent.is_empty()
            && winner.is_some_and(|winner| winner.entry.is_fresh_tombstone(snapshot.now));
        let retention = attempt.retention(env.view).filter(|_| self.owns_write);
        let repairs = self.repairs(&attempt, retention, env);
        if !repairs.is_empty() && self.yields_to_reservation(snapshot, env) {
            return self.retry(attempt, Retry::BackOff, env);
        }
        if let Some(winner) = winner.filter(|_| !repairs.is_empty() && snapshot.is_contested()) {
            let entry = winner.entry.clone();
            return self.propose(attempt, entry, Purpose::FinishElection, env);
        }
        self.changed |= !repairs.is_empty();
        self.conclusive = attempt.absent.is_empty() || snapshot.trusted() > 0;
        for (replica, repair) in repairs.iter().filter(|_| !self.owns_write) {
            let node = &env.view[snapshot[*replica].replica.node].node;
            debug!(node = node.name, ?repair, "repairing a replica");
            node.count_repair();
        }
        let mut writes = Writes::repairs(&repairs, &attempt, env);
        let batch = writes.take_batch();
        self.send(Phase::Repair(attempt, writes), batch, env)
    }

    fn repairs(
        &self,
        attempt: &Attempt,
        retention: Option<Duration>,
        env: &Env,
    ) -> Vec<(ReplicaIndex, Repair)> {
        let (snapshot, newest) = (&attempt.snapshot, attempt.snapshot.newest());
        let decided = self.decisions.last().map_or(newest, |decision| decision.write.version);
        let target =
            Target { version: decided.min(newest), is_own_write: self.owns_write, retention };
        let mut repairs = snapshot.repairs(target);
        if let Some(joining) = self.joining {
            repairs.retain(|&(replica, _)| {
                let state = &snapshot[replica];
                state.found.is_some()
                    || env.view.is_worth_filling(&self.key, &state.replica, joining)
            });
        }
        repairs
    }

    fn retry(&mut self, mut attempt: Box<Attempt>, retry: Retry, env: &Env) -> Action {
        let timeout = env.view.settings.timeout;
        let Some(after) = self.retries.next(retry, env.elapsed, timeout, &mut self.rng) else {
            return self.finish(
                attempt,
                Err(if self.owns_write { UNKNOWN } else { CONTENDED }),
                env,
            );
        };
        debug!(?retry, ?after, "trying again");
        self.options.refusals.take_over(&mut attempt.refusals);
        Action::Retry { after, read_ledger: retry == Retry::AwaitLedger }
    }

    fn finish(
        &mut self,
        mut attempt: Box<Attempt>,
        replies: Result<Vec<Reply>, Failure>,
        env: &Env,
    ) -> Action {
        debug!(failure = ?replies.as_ref().err(), elapsed = ?env.elapsed, "finished");
        self.options.refusals.take_over(&mut attempt.refusals);
        let conclusive = replies.is_ok() && self.conclusive;
        let batch = match replies {
            Ok(_) => self.removals(&attempt, conclusive, env),
            Err(_) => Batch::new(),
        };
        let has_missed = self.owns_write && attempt.snapshot.answered() > 0;
        let access = match self.owns_write || self.changed {
            true => Some(Access::Write),
            false => attempt.snapshot.winner.as_ref().map(|_| Access::Read),
        };
        self.lessons.arbiters_copy =
            replies.as_ref().ok().and_then(|_| attempt.take_arbiters_copy());
        self.lessons.was_contended |= self.retries.has_backed_off();
        let outcome = Outcome {
            replies,
            access,
            missed: if has_missed { attempt.absent } else { Vec::new() },
            changed: self.changed,
            conclusive,
            was_slow: self.waited_before.is_some()
                && env.elapsed >= patience(env.view.settings.timeout),
            needs_repair: self.needs_repair,
        };
        self.send(Phase::RemoveRefused(outcome), batch, env)
    }

    /// A node that refused the item may still hold a stale copy, which would outlast a tombstone.
    fn removals(&self, attempt: &Attempt, conclusive: bool, env: &Env) -> Batch {
        let removal = |&id: &NodeId| {
            let node = &env.view[id];
            let cas = match self.options.refusals.by(&node.node)?.held {
                Held::Item { cas, version }
                    if version == Version::NONE || version < attempt.snapshot.newest() =>
                {
                    Some(cas)
                }
                // It is about to be trusted again. Removing a copy unseen may cost it a newer one,
                // which is no worse than an eviction, since a trusted replica has answered.
                Held::Unseen
                    if self.waited_before.is_none()
                        && conclusive
                        && node.trust.behind_since.is_some() =>
                {
                    None
                }
                _ => return None,
            };
            Some((id, Request::Remove { cas }))
        };
        attempt.absent.iter().filter_map(removal).collect()
    }

    /// Enters a phase. One that has nothing to send is over at once.
    fn send(&mut self, phase: Phase, batch: Batch, env: &Env) -> Action {
        self.phase = phase;
        if batch.is_empty() {
            return self.resume(&mut Vec::new(), env);
        }
        debug!(phase = self.phase.name(), requests = batch.len(), "entering a phase");
        Action::Send(batch)
    }
}

/// A request for each replica that answered; `request` is told whether that is the first.
fn to_each(attempt: &Attempt, request: impl Fn(bool) -> Request) -> Batch {
    let nodes = attempt.snapshot.iter().map(|(_, state)| state.replica.node);
    nodes.enumerate().map(|(index, node)| (node, request(index == 0))).collect()
}
