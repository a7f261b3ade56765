//! How an attempt ends: with the repairs that a reply needs, and then an outcome or a retry.

use std::time::Duration;

use tracing::debug;

use super::Transaction;
use super::attempt::{Attempt, Held};
use super::io::{Action, ArbitersCopy, Batch, CONTENDED, Env, Outcome, Request, UNKNOWN};
use super::phase::{Phase, Purpose};
use super::retry::Retry;
use super::writes::Writes;
use crate::cluster::{Access, NodeId};
use crate::protocol::{Failure, Reply};
use crate::replication::snapshot::{Repair, ReplicaIndex, Target};
use crate::replication::version::Version;
use crate::timing::patience;

/// What the last attempt adds to the outcome.
pub struct Ending {
    pub replies: Result<Vec<Reply>, Failure>,
    pub missed: Vec<NodeId>,
    pub has_winner: bool,
    pub arbiters_copy: Option<ArbitersCopy>,
}

impl Transaction {
    /// Gives every replica what the last decision rests on.
    pub(super) fn replicate(&mut self, attempt: Box<Attempt>, env: &Env) -> Action {
        let (snapshot, winner) = (&attempt.snapshot, attempt.snapshot.winner.as_ref());
        // The writer of a tombstone may have died before it recorded who missed it, so a reply that
        // rests on one does that.
        self.owns_write |= !self.updates.is_empty()
            && !attempt.absent.is_empty()
            && snapshot.delete_is_unsettled();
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
        self.conclusive = env.view.settings.require_majority
            || snapshot.trusted() > 0
            || attempt.absent.iter().all(|&node| self.was_empty(node, env));
        for (replica, repair) in repairs.iter().filter(|_| !self.owns_write) {
            let node = &env.view[snapshot[*replica].replica.node].node;
            debug!(node = node.name, ?repair, "repairing a replica");
            node.count_repair();
        }
        let mut writes = Writes::repairs(&repairs, &attempt, env);
        let batch = writes.take_batch();
        self.send(Phase::Repair(attempt, writes), batch, env)
    }

    pub(super) fn repairs(
        &self,
        attempt: &Attempt,
        retention: Option<Duration>,
        env: &Env,
    ) -> Vec<(ReplicaIndex, Repair)> {
        let (snapshot, newest) = (&attempt.snapshot, attempt.snapshot.newest());
        let decided = self.decisions.last().map_or(newest, |decision| decision.write.version);
        // A write that is finished for its sidecar may be old enough to be expiring.
        let is_own_write = self.owns_write && self.is_for_client();
        let target = Target { version: decided.min(newest), is_own_write, retention };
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
        let batch = if replies.is_ok() { self.removals(&attempt, env) } else { Batch::new() };
        let (has_winner, arbiters_copy) =
            (attempt.snapshot.winner.is_some(), attempt.take_arbiters_copy());
        let has_missed = self.owns_write && attempt.snapshot.answered() > 0;
        let mut missed = if has_missed { attempt.absent } else { Vec::new() };
        // A node that has no room for a failed write has nothing stale, and lacks nothing that was
        // acknowledged. Under `require_majority`, its debt could not be paid while another is down.
        missed.retain(|&node| replies.is_ok() || !self.was_empty(node, env));
        let ending = Ending { replies, missed, has_winner, arbiters_copy };
        let outcome = self.outcome(ending, env);
        self.send(Phase::RemoveRefused(outcome), batch, env)
    }

    pub(super) fn outcome(&mut self, ending: Ending, env: &Env) -> Outcome {
        let Ending { replies, missed, has_winner, arbiters_copy } = ending;
        debug!(failure = ?replies.as_ref().err(), elapsed = ?env.elapsed, "finished");
        self.lessons.arbiters_copy = arbiters_copy.filter(|_| replies.is_ok()).map(Box::new);
        self.lessons.was_contended |= self.retries.has_backed_off();
        Outcome {
            conclusive: replies.is_ok() && self.conclusive,
            replies,
            access: match self.owns_write || self.changed {
                true => Some(Access::Write),
                false => has_winner.then_some(Access::Read),
            },
            missed,
            changed: self.changed,
            was_slow: self.waited_before.is_some()
                && env.elapsed >= patience(env.view.settings.timeout),
            needs_repair: self.needs_repair,
        }
    }

    fn was_empty(&self, node: NodeId, env: &Env) -> bool {
        self.options.refusals.was_empty(&env.view[node].node)
    }

    /// A node that refused the item may still hold a stale copy, which would outlast a tombstone.
    fn removals(&self, attempt: &Attempt, env: &Env) -> Batch {
        let removal = |&id: &NodeId| {
            let node = &env.view[id];
            let cas = match self.options.refusals.by(&node.node)?.held {
                Held::Item { cas, version }
                    if version == Version::NONE || version < attempt.snapshot.newest() =>
                {
                    Some(cas)
                }
                // It is about to be trusted again. Removing a copy unseen may cost it a newer one,
                // which is no worse than an eviction, since the others were enough for a verdict.
                Held::Unseen
                    if self.waited_before.is_none()
                        && self.conclusive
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
}
