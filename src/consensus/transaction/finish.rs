//! How an attempt ends: with the repairs that a reply needs, and then an outcome or a retry.

use tracing::debug;

use super::Transaction;
use super::attempt::Attempt;
use super::io::{Access, Action, CONTENDED, Env, Incident, Outcome, UNKNOWN};
use super::phase::{Phase, Purpose};
use super::readiness::landing_writes;
use super::recalled::Recalled;
use super::retry::Retry;
use super::writes::Writes;
use crate::consensus::copy::Copy;
use crate::consensus::presence::Presence;
use crate::consensus::snapshot::{Repair, ReplicaIndex, Target};
use crate::consensus::update::Update;
use crate::consensus::version::Version;
use crate::consensus::view::NodeId;
use crate::protocol::{Failure, Op, Reply};
use crate::timing::{patience, write_answered_within};

/// What the last attempt adds to the outcome.
pub struct Ending {
    pub replies: Result<Vec<Reply>, Failure>,
    pub missed: Vec<NodeId>,
    pub newest: Version,
    pub recalled: Option<Recalled>,
}

impl Transaction {
    /// Gives every replica what the last decision rests on.
    pub(super) fn replicate(&mut self, attempt: Box<Attempt>, env: &Env) -> Action {
        let (snapshot, winner) = (&attempt.snapshot, attempt.snapshot.winner.as_ref());
        let mut repairs = self.repairs(&attempt, env);
        // The repairs have to wait for a plain write, and a read that a majority bears out need not.
        let is_borne_out = matches!(self.updates[..], [Update::Client(Op::Fetch(_))])
            && self.decisions.last().is_some_and(|decision| !decision.is_own)
            && !snapshot.winner_lacks_majority()
            && snapshot.presence != Presence::PresumedAbsent;
        if !repairs.is_empty() && is_borne_out && !landing_writes(snapshot, env).is_empty() {
            self.needs_repair = true;
            let replies = self.decisions.take_replies().ok_or(UNKNOWN);
            return self.finish(attempt, replies, env);
        }
        if !repairs.is_empty()
            && (self.yields_to_reservation(snapshot, env)
                || self.readiness.delays_repair(snapshot, &mut self.options, env))
        {
            return self.retry(attempt, Retry::BackOff, env);
        }
        let must_elect = |winner: &&Copy| {
            !repairs.is_empty() && (snapshot.is_contested() || snapshot.may_have_lost_race())
                || snapshot.winner_predates_move() && self.has_room_for_header(winner, env)
                || snapshot.is_gone_in_doubt() && self.is_for_client()
        };
        if let Some(winner) = winner.filter(must_elect) {
            let entry = winner.entry.clone();
            return self.propose(attempt, entry, Purpose::FinishElection, env);
        }
        let can_tell = env.view.settings.require_majority
            || snapshot.trusted() > 0
            || attempt.absent.iter().all(|&node| self.has_evicted(node, env));
        // Copies that are too few on the oldest ring can be enough on the next.
        self.conclusive = can_tell && !(env.view.rings.len() > 1 && snapshot.spares_dropped());
        if std::mem::take(&mut self.renews) && may_be_given_up(&attempt, env) {
            return self.repair(&snapshot.renewals(|_, _| true), attempt, env);
        }
        let turn = |&(replica, _): &(ReplicaIndex, Repair)| snapshot.turn(&snapshot[replica]);
        let first = repairs.iter().map(turn).min();
        repairs.retain(|repair| Some(turn(repair)) == first);
        for &(replica, repair) in &repairs {
            let (state, node) = (&snapshot[replica], snapshot[replica].replica.node);
            let differs = winner.is_some() || state.found.is_some();
            self.changed |= differs;
            if differs && !self.owns_write {
                debug!(node = env.view[node].name, ?repair, "repairing a replica");
                self.incidents.push(Incident::Repair(node));
            }
        }
        self.repair(&repairs, attempt, env)
    }

    fn repair(
        &mut self,
        repairs: &[(ReplicaIndex, Repair)],
        attempt: Box<Attempt>,
        env: &Env,
    ) -> Action {
        let mut writes = Writes::repairs(repairs, &attempt, env);
        let batch = writes.take_batch();
        self.send(Phase::Repair(attempt, writes), batch, env)
    }

    pub(super) fn repairs(&self, attempt: &Attempt, env: &Env) -> Vec<(ReplicaIndex, Repair)> {
        let (snapshot, newest) = (&attempt.snapshot, attempt.snapshot.newest());
        let decided = self.decisions.last().map_or(newest, |decision| decision.write.version);
        let block = snapshot.block(self.is_update);
        let target = Target { version: decided.min(newest), is_own_write: self.owns_write, block };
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

    pub(super) fn retry(&mut self, mut attempt: Box<Attempt>, retry: Retry, env: &Env) -> Action {
        self.options.refusals.take_over(&mut attempt.refusals);
        self.next_attempt(retry, env).unwrap_or_else(|why| self.finish(attempt, Err(why), env))
    }

    /// The error is the client's answer, once there have been enough attempts.
    pub(super) fn next_attempt(&mut self, retry: Retry, env: &Env) -> Result<Action, Failure> {
        let timeout = env.view.settings.timeout;
        let after = self.retries.next(retry, env.elapsed, timeout, &mut self.rng);
        let after = after.ok_or(if self.owns_write { UNKNOWN } else { CONTENDED })?;
        debug!(?retry, ?after, "trying again");
        Ok(Action::Retry { after, why: retry })
    }

    pub(super) fn finish(
        &mut self,
        mut attempt: Box<Attempt>,
        replies: Result<Vec<Reply>, Failure>,
        env: &Env,
    ) -> Action {
        self.options.refusals.take_over(&mut attempt.refusals);
        let newest = attempt.snapshot.newest();
        let recalled = if self.is_update { attempt.recall(env.view) } else { None };
        let has_missed = self.owns_write && attempt.snapshot.answered() > 0;
        let mut missed = if has_missed { attempt.absent } else { Vec::new() };
        missed.retain(|&node| !self.has_evicted(node, env));
        Action::Finish(self.outcome(Ending { replies, missed, newest, recalled }, env))
    }

    pub(super) fn outcome(&mut self, ending: Ending, env: &Env) -> Outcome {
        let Ending { replies, missed, newest, recalled } = ending;
        debug!(failure = ?replies.as_ref().err(), elapsed = ?env.elapsed, "finished");
        let recalled = recalled.filter(|_| replies.is_ok());
        self.lessons.recalled =
            recalled.map(|it| Box::new(Recalled { is_own: self.last_commit == newest, ..it }));
        self.lessons.was_contended |= self.retries.has_backed_off();
        Outcome {
            conclusive: replies.is_ok() && self.conclusive,
            replies,
            access: match self.owns_write || self.changed {
                true => Some(Access::Write),
                false => (newest != Version::NONE).then_some(Access::Read),
            },
            missed,
            newest,
            changed: self.changed,
            was_slow: self.waited_before.is_some()
                && env.elapsed >= patience(env.view.settings.timeout),
            needs_repair: self.needs_repair,
        }
    }

    fn has_evicted(&self, node: NodeId, env: &Env) -> bool {
        self.options.refusals.evicted_at(&env.view[node]).is_some()
    }
}

/// Whether another sidecar may have taken the winner for lost, before the debts of the replicas that
/// missed it were recorded. It may be about to remove the copies, which new CAS values make fail.
fn may_be_given_up(attempt: &Attempt, env: &Env) -> bool {
    let is_overdue = |winner: &Copy| {
        winner.entry.age(env.now) >= write_answered_within(env.view.settings.timeout)
    };
    !attempt.absent.is_empty() && attempt.snapshot.winner.as_ref().is_some_and(is_overdue)
}
