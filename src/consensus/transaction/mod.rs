//! The update and repair protocol, as a state machine with no I/O.
//!
//! Answers and the time go in; requests, a wait or an [`Outcome`] come out. A transaction is one or
//! more *attempts*, and an attempt goes through these phases:
//!
//! ```text
//! Read ─> [Check marks] ─> [Propose: Extend, Block, Elect, Promise, Commit] ─> [Repair] ─> finish
//!   ^                                          │                                  │
//!   └────────────────── a conflict, or an unknown outcome ────────────────────────┘
//! ```
//!
//! This file has the read, `review` the check, `commit` the middle and `finish` the end; `agreed`
//! runs the same phases more cheaply where the replicas all agree. An update that can guess what it
//! would read begins with a [`fast_round`] instead. If that holds, Commit writes to every replica
//! at once.
//!
//! Its invariants, of which debug builds assert those that one sidecar can see:
//!
//! 1. Every write of a copy is conditional on what this attempt read from that replica, and rests
//!    on a read that is younger than `READ_VALIDITY`. A fast round is conditional on its guess.
//! 2. A new version is written to the arbiter first, and to others only once it is stored there,
//!    unless a fast round has made sure that nobody else can write that version.
//! 3. On one replica promises never go back, and a successor's version is above the winner's.
//!    Only a reservation is taken back, once the arbiter has the next version.
//! 4. Updates are applied again only when every earlier write of them is known not to count.
//! 5. No client is answered until every replica that was read holds the version that the answer
//!    rests on, or a later one, or is empty if that version is deleted or expiring. For a read, a
//!    majority is enough while a plain write is landing. A decided fast round is enough too.

mod agreed;
mod agreement;
mod attempt;
mod commit;
mod decision;
mod decisions;
mod disruption;
mod evidence;
mod fast;
mod fast_round;
mod fate;
mod finish;
mod guess;
mod io;
mod overwrite;
mod own_offers;
mod phase;
mod proposal;
mod read_phase;
mod readiness;
mod recalled;
mod retry;
mod review;
mod task;
#[cfg(test)]
mod tests;
mod writes;

use std::time::Duration;

use rand::SeedableRng;
use rand::rngs::SmallRng;
use tracing::debug;

pub use attempt::Attempt;
pub use disruption::Disruption;
pub use guess::{Guess, LARGEST_OFFER};
pub use io::{
    Access, Action, Batch, CONTENDED, Env, Incident, Lessons, LinkState, Links, NO_MAJORITY,
    NO_NODE, Outcome, Request, UNKNOWN,
};
pub use read_phase::{ReadOptions, ReadPhase};
pub use recalled::Recalled;
pub use retry::Retry;
pub use task::Task;

use super::copy::Copy;
use super::update::Update;
use super::version::Version;
use super::view::Joining;
use crate::node::Answer;
use crate::protocol::{Fetch, Key, Op};
use decisions::Decisions;
use evidence::Disruptions;
use fast_round::{FastRound, Offer};
use fate::Origins;
use own_offers::OwnOffers;
use phase::Phase;
use proposal::Stage;
use read_phase::Shortcut;
use readiness::Readiness;
use retry::Retries;
use writes::WriteOutcome;

/// Whoever wrote a key this lately is likely to write it again.
const RIVAL_IS_NEAR: Duration = Duration::from_millis(100);

pub struct Transaction {
    key: Key,
    /// Empty if no client waits for a reply from it.
    updates: Vec<Update>,
    /// How long its client had waited when it was made, if it has one.
    waited_before: Option<Duration>,
    /// `None` if it is for a client. Every replica is then repaired.
    joining: Option<Joining>,
    options: ReadOptions,
    phase: Phase,
    /// Until the first read phase is over.
    guess: Guess,
    is_update: bool,
    own_offers: Option<Box<OwnOffers>>,
    /// The last version that it is known to have written.
    last_commit: Version,
    /// Complete only once the transaction has finished.
    pub lessons: Lessons,
    decisions: Decisions,
    origins: Origins,
    /// Marks to be sent at once. Nothing waits for their answers.
    pub notices: Batch,
    /// For the caller to count, and to clear after each step.
    pub incidents: Vec<Incident>,
    retries: Retries,
    rng: SmallRng,
    readiness: Readiness,
    /// It is responsible for a write, its own or one that it took over, so absent replicas get a
    /// debt.
    owns_write: bool,
    /// It secures a write, and has yet to renew the copies of that.
    renews: bool,
    changed: bool,
    conclusive: bool,
    needs_repair: bool,
}

impl Transaction {
    pub fn new(key: Key, task: Task, seed: u64) -> Self {
        let joining = match task {
            Task::Reconcile(joining) => Some(joining),
            Task::Resolve | Task::Update(..) | Task::Secure => None,
        };
        let (hedged, quiet) = (matches!(task, Task::Resolve), joining.is_some());
        let owns_write = matches!(task, Task::Secure);
        let is_update = matches!(task, Task::Update(..));
        let mut guess = Guess::None;
        let (updates, waited_before) = match task {
            Task::Resolve => {
                (vec![Update::Client(Op::Fetch(Fetch::default()))], Some(Duration::ZERO))
            }
            Task::Update(updates, given) => {
                guess = given;
                (updates, Some(Duration::ZERO))
            }
            // The write is at least a timeout old, so this does without a node that lags.
            Task::Secure => (Vec::new(), Some(Duration::MAX)),
            Task::Reconcile(_) => (Vec::new(), None),
        };
        let shortcut = match guess {
            Guess::Unseen => Shortcut::Glance,
            _ if is_update => Shortcut::Agreement,
            _ => Shortcut::None,
        };
        Self {
            key,
            updates,
            waited_before,
            joining,
            options: ReadOptions { hedged, quiet, shortcut, ..ReadOptions::default() },
            phase: Phase::Idle,
            guess,
            is_update,
            own_offers: None,
            last_commit: Version::NONE,
            lessons: Lessons::default(),
            decisions: Decisions::default(),
            origins: Origins::new(),
            notices: Batch::new(),
            incidents: Vec::new(),
            retries: Retries::default(),
            rng: SmallRng::seed_from_u64(seed),
            readiness: Readiness::default(),
            owns_write,
            renews: owns_write,
            changed: false,
            conclusive: false,
            needs_repair: false,
        }
    }

    fn is_for_client(&self) -> bool {
        self.joining.is_none()
    }

    /// Whether some replica may have a write that it is responsible for.
    pub fn owns_write(&self) -> bool {
        self.owns_write
    }

    /// Starts an attempt.
    fn begin(&mut self, env: &Env) -> Action {
        debug_assert!(matches!(self.phase, Phase::Idle));
        let read = self.plan_read(env);
        match FastRound::plan(&self.key, &self.updates, &self.guess, &read, env, &mut self.rng) {
            Some(round) => {
                let batch = round.requests(env);
                self.send(Phase::Fast(Box::new(round)), batch, env)
            }
            None => self.read(read, env),
        }
    }

    /// Starts another attempt at once, under the same view.
    fn begin_reading(&mut self, env: &Env) -> Action {
        let read = self.plan_read(env);
        self.read(read, env)
    }

    fn plan_read(&mut self, env: &Env) -> ReadPhase {
        self.options.waited = self.waited_before.map(|before| before.saturating_add(env.elapsed));
        ReadPhase::new(&self.key, &self.options, env)
    }

    fn read(&mut self, read: ReadPhase, env: &Env) -> Action {
        let batch = read.requests();
        self.send(Phase::Read(read), batch, env)
    }

    /// Takes the answers to the last [`Action::Send`], in the order of its requests. At first and
    /// after an [`Action::Retry`] there are none, and it starts an attempt.
    pub fn resume(&mut self, answers: &mut Vec<Answer>, env: &Env) -> Action {
        match std::mem::replace(&mut self.phase, Phase::Idle) {
            Phase::Idle => self.begin(env),
            Phase::Fast(round) => self.after_fast_round(*round, answers, env),
            Phase::Read(phase) => {
                if std::mem::take(&mut self.options.shortcut) != Shortcut::None
                    && let Some(action) = self.try_agreement(&phase, answers, env)
                {
                    return action;
                }
                if phase.lacks_values(answers) {
                    self.options.shortcut = Shortcut::Agreement;
                    return self.begin_reading(env);
                }
                let own = self.own_offers.as_deref_mut();
                let attempt = phase.finish(&self.key, answers.drain(..), own, env);
                self.after_read(attempt, env)
            }
            Phase::CheckDisruptions(attempt, ballot, known) => {
                self.after_disruptions(attempt, ballot, known, answers, env)
            }
            Phase::CheckOrigin(attempt, ballot) => self.after_origin(attempt, ballot, answers, env),
            Phase::Propose(mut attempt, proposal, purpose, writes) => {
                let outcome = writes.finish(answers, &mut attempt, &mut self.incidents, env);
                match (proposal.stage, outcome) {
                    (Some(Stage::Commit), _) => {
                        self.after_commit(attempt, *proposal, purpose, outcome, env)
                    }
                    (_, WriteOutcome::Stored) => self.advance(attempt, proposal, purpose, env),
                    _ => self.retry(attempt, Retry::BackOff, env),
                }
            }
            Phase::Repair(mut attempt, writes) => {
                let outcome = writes.finish(answers, &mut attempt, &mut self.incidents, env);
                for &(node, disruption) in &attempt.refused_marks {
                    self.notices.push((node, Request::MarkDisruption(disruption)));
                }
                match outcome {
                    WriteOutcome::Stored if !self.repairs(&attempt, env).is_empty() => {
                        self.replicate(attempt, env)
                    }
                    WriteOutcome::Stored => {
                        let replies = self.decisions.take_replies().ok_or(UNKNOWN);
                        self.finish(attempt, replies, env)
                    }
                    _ => {
                        // The copies have changed, and may no longer need a slow replica's vote.
                        self.options.spares_none = false;
                        self.retry(attempt, Retry::ReadAgain, env)
                    }
                }
            }
            Phase::AgreedCommit(agreement, purpose) => {
                self.after_agreed_commit(agreement, purpose, answers, env)
            }
            Phase::AgreedRepair(agreement) => self.after_agreed_repair(*agreement, answers, env),
            Phase::Overwrite(attempt, decision) => {
                self.after_overwrite(attempt, *decision, answers, env)
            }
        }
    }

    /// What the last [`Action::Send`] was for.
    pub fn phase_name(&self) -> &'static str {
        self.phase.name()
    }

    /// Whether the last [`Action::Send`] writes a new version.
    pub fn is_committing(&self) -> bool {
        match &self.phase {
            Phase::Propose(_, proposal, ..) => proposal.stage == Some(Stage::Commit),
            Phase::Fast(round) => round.offer != Offer::Placeholder,
            phase => matches!(phase, Phase::AgreedCommit(..) | Phase::Overwrite(..)),
        }
    }

    /// Goes on only if what was read is enough to decide on.
    fn after_read(&mut self, attempt: Box<Attempt>, env: &Env) -> Action {
        self.note_rivals(attempt.snapshot.winner.as_ref(), env);
        match self.readiness.check(&attempt, &mut self.options, env) {
            Ok(None) => self.review(attempt, Disruptions::new(), env),
            Ok(Some(retry)) => self.retry(attempt, retry, env),
            // These two would say that nothing was written.
            Err(NO_NODE | NO_MAJORITY) if self.owns_write => {
                self.finish(attempt, Err(UNKNOWN), env)
            }
            Err(failure) => self.finish(attempt, Err(failure), env),
        }
    }

    /// Sees whether another writer has just been at the key.
    fn note_rivals(&mut self, winner: Option<&Copy>, env: &Env) {
        let recent = winner.filter(|winner| winner.entry.age(env.now) < RIVAL_IS_NEAR);
        self.lessons.was_contended |= match std::mem::replace(&mut self.guess, Guess::None) {
            Guess::None => false,
            Guess::Unseen => recent.is_some(),
            Guess::Recalled(own) => recent.is_some_and(|copy| copy.version != own.copy.version),
        };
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
