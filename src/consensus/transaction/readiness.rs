//! Whether what a read phase found is enough to decide on, and if not, how to read again.

use std::time::Duration;

use super::attempt::Attempt;
use super::io::{Env, NO_MAJORITY, NO_NODE};
use super::read_phase::ReadOptions;
use super::retry::{Retry, Wait};
use crate::clock::Timestamp;
use crate::config::Settings;
use crate::consensus::copy::Copy;
use crate::consensus::presence::Presence;
use crate::consensus::replica_state::{PlainWrite, ReplicaState};
use crate::consensus::snapshot::Snapshot;
use crate::consensus::version::Version;
use crate::protocol::Failure;
use crate::timing::{CLOCK_SKEW, LEDGER_SPREAD, longest_wait, patience, write_answered_within};

const MOST_WRITES_AWAITED: u32 = 8;

#[derive(Debug, Default)]
pub struct Readiness {
    /// When the transaction first found that a ledger had changed.
    ledger_changed_at: Option<Timestamp>,
    lone_update: Option<Version>,
    new_copy: Wait,
    plain_write: Wait,
}

impl Readiness {
    /// `None` if the attempt can go on. Changes `options` where the next read phase has to differ.
    pub fn check(
        &mut self,
        attempt: &Attempt,
        options: &mut ReadOptions,
        env: &Env,
    ) -> Result<Option<Retry>, Failure> {
        let snapshot = &attempt.snapshot;
        if let Some(retry) = ask_more_replicas(attempt, options, env) {
            return Ok(Some(retry));
        }
        if let Some(failure) = lack_of_quorum(attempt, options, env) {
            return Err(failure);
        }
        if attempt.ledger_age > LEDGER_SPREAD {
            return Ok(Some(Retry::AwaitLedger));
        }
        if let Some(end) = env.flushes.under_way_until(snapshot.now) {
            return Ok(Some(Retry::AwaitFlush(end.since(env.now))));
        }
        // Once a move is over, writes no longer reach the ring whose replicas were counted.
        if env.view.rings.len() > 1
            && (snapshot.dropped.is_some() || snapshot.is_contested() || snapshot.has_other_write())
            && let Some(retry) = self.confirm_ledger(snapshot, options, env)
        {
            return Ok(Some(retry));
        }
        if let Some(header) = &snapshot.bare_header
            && (self.age_of(header, snapshot, env) < patience(env.view.settings.timeout) * 2
                || self.delays_repair(snapshot, options, env))
        {
            // The value may still be on its way to the other replicas.
            return Ok(Some(Retry::BackOff));
        }
        match snapshot.presence {
            // The replica that lacks the key may be about to get it, or to catch up.
            Presence::Unknown if self.may_yet_be_known(snapshot, env) => {
                Ok(Some(Retry::AwaitLedger))
            }
            Presence::Unknown => Err(NO_MAJORITY),
            Presence::PresumedAbsent => Ok(self.rule_out_missed_write(snapshot, options, env)),
            Presence::Absent if self.is_first_sight(snapshot.lone_update()) => {
                Ok(Some(Retry::ReadAgain))
            }
            // Passed on now, a plain write could be read, be replaced, and then land.
            Presence::Present | Presence::Absent => {
                let waits =
                    snapshot.winner_lacks_majority() && self.delays_repair(snapshot, options, env);
                Ok(waits.then_some(Retry::BackOff))
            }
        }
    }

    /// An update has a majority's promises before it is written, so a second read shows them.
    fn is_first_sight(&mut self, update: Option<&Copy>) -> bool {
        let update = update.map(|copy| copy.version);
        update.is_some() && std::mem::replace(&mut self.lone_update, update) != update
    }

    /// By its date, or by how long it has been waited for, in case that date is far ahead.
    fn age_of(&mut self, copy: &Copy, snapshot: &Snapshot, env: &Env) -> Duration {
        copy.entry.age(snapshot.now).max(self.new_copy.so_far(copy.version, env.elapsed))
    }

    fn may_yet_be_known(&mut self, snapshot: &Snapshot, env: &Env) -> bool {
        let version = snapshot.dropped.as_ref().map_or(Version::NONE, |copy| copy.version);
        self.new_copy.so_far(version, env.elapsed) < patience(env.view.settings.timeout) * 2
    }

    /// Makes sure that the replicas which lack the key have no debt, and are not about to get one.
    fn rule_out_missed_write(
        &mut self,
        snapshot: &Snapshot,
        options: &mut ReadOptions,
        env: &Env,
    ) -> Option<Retry> {
        let pending_for = write_answered_within(env.view.settings.timeout);
        let dropped = snapshot.dropped.as_ref()?;
        let may_have_missed_it = |state: &ReplicaState| {
            let evicted_at = options.refusals.evicted_at(&env.view[state.replica.node]);
            !state.is_dropped && evicted_at.is_none_or(|at| at < Timestamp(dropped.entry.token.0))
        };
        if snapshot.iter().any(|(_, state)| may_have_missed_it(state))
            && self.age_of(dropped, snapshot, env) < pending_for + CLOCK_SKEW
        {
            self.ledger_changed_at = None;
            return Some(Retry::BackOff);
        }
        self.confirm_ledger(snapshot, options, env)
    }

    /// Makes sure that the view takes in what the ledger said when the copies were read.
    fn confirm_ledger(
        &mut self,
        snapshot: &Snapshot,
        options: &mut ReadOptions,
        env: &Env,
    ) -> Option<Retry> {
        if !std::mem::replace(&mut options.with_ledger, true) {
            return Some(Retry::ReadAgain);
        }
        // One reading of the ledger is enough, or a ledger that keeps changing would hold it up.
        let has_changed = snapshot.iter().any(|(_, state)| !state.marks.has_same_ledger);
        (has_changed && env.ledger_read_at <= *self.ledger_changed_at.get_or_insert(env.now))
            .then_some(Retry::AwaitLedger)
    }

    /// Whether a plain write is still on its way to some replica, where it would overwrite what
    /// this transaction writes. The next read phase then asks for its writer's `landed` marks.
    pub fn awaits_plain_write(
        &mut self,
        snapshot: &Snapshot,
        options: &mut ReadOptions,
        env: &Env,
    ) -> bool {
        let landing = landing_writes(snapshot, env);
        let Some(&(latest, _)) = landing.last() else { return false };
        let waited = self.plain_write.so_far(latest.version(), env.elapsed);
        if landing.iter().all(|&(_, window)| waited >= window) {
            return false;
        }
        let nonces = landing.iter().map(|(write, _)| write.ballot.nonce);
        let mut writers: Vec<u32> = nonces.filter(|n| !options.writers.contains(n)).collect();
        writers.extend(options.writers.iter().take(snapshot.answered()));
        options.writers = writers;
        true
    }

    /// The same for a repair, which does not wait for a key that is being set without pause.
    pub fn delays_repair(
        &mut self,
        snapshot: &Snapshot,
        options: &mut ReadOptions,
        env: &Env,
    ) -> bool {
        !self.has_met_stream() && self.awaits_plain_write(snapshot, options, env)
    }

    /// Whether it has waited for so many plain writes in a row that there may be no end of them.
    pub fn has_met_stream(&self) -> bool {
        self.plain_write.versions() >= MOST_WRITES_AWAITED
    }
}

/// A write's sidecar gives up after a timeout on replicas that it can do without, but waits longer
/// for a majority.
pub fn landing_writes(snapshot: &Snapshot, env: &Env) -> Vec<(PlainWrite, Duration)> {
    let Settings { timeout, require_majority, .. } = *env.view.settings;
    snapshot.landing_writes(|has_majority| match has_majority || !require_majority {
        true => timeout,
        false => longest_wait(timeout) + timeout,
    })
}

/// A replica that was left out for being slow, or for refusing the item, may be needed after all.
fn ask_more_replicas(attempt: &Attempt, options: &mut ReadOptions, env: &Env) -> Option<Retry> {
    let snapshot = &attempt.snapshot;
    let needs_all = !attempt.has_quorum || snapshot.is_close_call();
    let is_short = needs_all || snapshot.trusted() < env.view.majority();
    let has_left_out = attempt.absent.iter().any(|&node| env.is_open(node));
    let spared_none = std::mem::replace(&mut options.spares_none, needs_all);
    if needs_all && has_left_out && !spared_none {
        return Some(Retry::ReadAgain);
    }
    if is_short && attempt.can_reach_more {
        return Some(Retry::BackOff);
    }
    let must_elect = snapshot.is_contested() || snapshot.winner_predates_move();
    if attempt.skipped > 0 && (is_short || must_elect || snapshot.expiry_is_unsettled) {
        options.hedged = false;
        return Some(Retry::ReadAgain);
    }
    None
}

fn lack_of_quorum(attempt: &Attempt, options: &ReadOptions, env: &Env) -> Option<Failure> {
    let answered = attempt.snapshot.answered();
    match attempt.refusals.of_at_least(1) {
        // Nodes that are up and refuse to show their copies may hold what the others evicted.
        Some(refusal) if answered < env.view.majority() => Some(refusal),
        _ if answered == 0 => Some(options.refusals.of_at_least(1).unwrap_or(NO_NODE)),
        _ => (!attempt.has_quorum).then_some(NO_MAJORITY),
    }
}
