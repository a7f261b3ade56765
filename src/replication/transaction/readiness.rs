//! Whether what a read phase found is enough to decide on, and if not, how to read again.

use super::attempt::Attempt;
use super::io::{Env, NO_MAJORITY, NO_NODE};
use super::read_phase::ReadOptions;
use super::retry::{Retry, Wait};
use crate::clock::Timestamp;
use crate::protocol::Failure;
use crate::timing::{
    CLOCK_SKEW, JOURNALS_VALID_FOR, READ_VALIDITY, TOMBSTONE_TTL, patience, write_answered_within,
};

pub enum Verdict {
    Ready,
    Retry(Retry),
    Fail(Failure),
}

#[derive(Debug, Default)]
pub struct Readiness {
    /// When the transaction first found that a ledger had changed.
    ledger_changed_at: Option<Timestamp>,
    /// When it first found a value that an unfinished write could have replaced.
    doubted_at: Option<Timestamp>,
    pending_write: Wait,
}

impl Readiness {
    /// Changes `options` where the next read phase has to differ.
    pub fn check(&mut self, attempt: &Attempt, options: &mut ReadOptions, env: &Env) -> Verdict {
        let (snapshot, majority) = (&attempt.snapshot, env.view.majority());
        let lacks_majority = snapshot.trusted() < majority;
        // Since the ledger was read, a tombstone could have come and gone, and left a debt unseen.
        // Or the debts that speak against a copy could have been paid before it was written.
        if attempt.ledger_age + READ_VALIDITY > TOMBSTONE_TTL
            && (snapshot.would_revive() || snapshot.basis.youngest_dropped.is_some())
        {
            return Verdict::Retry(Retry::AwaitLedger);
        }
        if attempt.has_quorum && env.view.is_outdated(attempt.ledger_age) {
            return Verdict::Retry(Retry::AwaitLedger);
        }
        // A replica that was left out may be needed after all, if another has failed since.
        let has_left_out = || attempt.absent.iter().any(|&node| env.is_open(node));
        if !attempt.has_quorum && !options.spares_none && has_left_out() {
            options.spares_none = true;
            return Verdict::Retry(Retry::ReadAgain);
        }
        // The replica that was left out may hold that value too, or the write that replaced it.
        let has_dropped_minority = snapshot.basis.minority;
        options.spares_none &= snapshot.iter().any(|(_, state)| state.is_trusted_and_empty());
        options.spares_none |= has_dropped_minority;
        if attempt.can_reach_more && (lacks_majority || !attempt.has_quorum || has_dropped_minority)
        {
            return Verdict::Retry(Retry::BackOff);
        }
        let needs_all = || {
            snapshot.is_contested()
                || snapshot.has_unfinished_write
                || snapshot.expiry_is_unsettled
                || snapshot.delete_is_unsettled()
        };
        if attempt.skipped > 0 && (lacks_majority || !attempt.has_quorum || needs_all()) {
            options.hedged = false;
            return Verdict::Retry(Retry::ReadAgain);
        }
        if snapshot.needs_journals() {
            // The time may have been set back since.
            let doubted_at = env.now.min(*self.doubted_at.get_or_insert(env.now));
            if env.journals_read_at + JOURNALS_VALID_FOR < doubted_at {
                return Verdict::Retry(Retry::AwaitJournals);
            }
        }
        if snapshot.needs_marks() && !options.with_marks {
            options.with_marks = true;
            return Verdict::Retry(Retry::ReadAgain);
        }
        // One reading of the ledger is enough, or a ledger that keeps changing would hold it up.
        if snapshot.has_unread_ledger()
            && env.ledger_read_at <= *self.ledger_changed_at.get_or_insert(env.now)
        {
            return Verdict::Retry(Retry::AwaitLedger);
        }
        // The replica that would make up a majority may have been filled since its marks were read.
        if !attempt.has_quorum
            && snapshot.iter().any(|(_, state)| state.trust.whole_since.is_none())
            && env.elapsed < patience(env.view.settings.timeout)
        {
            return Verdict::Retry(Retry::AwaitLedger);
        }
        if attempt.has_quorum && self.may_have_dropped_pending_write(attempt, env) {
            // The debt that settles it is yet to be recorded, so the ledger is to be read again.
            self.ledger_changed_at = None;
            return Verdict::Retry(Retry::BackOff);
        }
        match attempt.refusals.of_at_least(1) {
            // Nodes that are up and refuse to show their copies may hold what the others evicted.
            Some(refusal) if snapshot.answered() < majority => Verdict::Fail(refusal),
            _ if snapshot.answered() == 0 => {
                Verdict::Fail(options.refusals.of_at_least(1).unwrap_or(NO_NODE))
            }
            _ if !attempt.has_quorum => Verdict::Fail(NO_MAJORITY),
            _ => Verdict::Ready,
        }
    }

    /// A write that is under way on a replica that is behind looks like a deleted copy, until it
    /// reaches the trusted replicas or they have their debts. Removing it would lose the write if
    /// it has no other replicas. Under `require_majority`, it needs each one of its majority.
    fn may_have_dropped_pending_write(&mut self, attempt: &Attempt, env: &Env) -> bool {
        let (snapshot, settings) = (&attempt.snapshot, &env.view.settings);
        let Some(dropped) = snapshot.basis.youngest_dropped else { return false };
        let doubtful = attempt.absent.len() + snapshot.answered() - snapshot.trusted();
        let pending_for = write_answered_within(settings.timeout) + CLOCK_SKEW;
        (settings.require_majority || doubtful >= env.view.majority())
            && dropped.age < pending_for
            && self.pending_write.so_far(dropped.version, env.elapsed) < pending_for
    }
}
