//! Whether an earlier [`Decision`] still holds, going by what a later attempt has read.

use std::collections::BTreeMap;
use std::time::Duration;

use super::decision::Decision;
use super::disruption::Disruption;
use super::fate::{Fate, Origins, Reach, WriteId};
use crate::consensus::snapshot::Snapshot;
use crate::consensus::version::Ballot;
use crate::timing::DISRUPTION_MARK_TRUSTED;

pub struct Evidence<'a> {
    pub snapshot: &'a Snapshot,
    /// The answers so far to the two kinds of [`Question`].
    pub disruptions: &'a Disruptions,
    pub origins: &'a Origins,
    /// So many replicas have refused a write, and dropped their copies, that the transaction's own
    /// could have lost every trace without being overwritten.
    pub may_vanish: bool,
    pub elapsed: Duration,
}

/// For some ballots, the gravest that their updates have met with.
pub type Disruptions = BTreeMap<Ballot, Option<Disruption>>;

/// A mark that has to be read before there is a verdict.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Question {
    /// Whether this ballot's updates were disrupted.
    Disruptions(Ballot),
    /// What this ballot's first update was built on.
    Origin(Ballot),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It holds, whatever happens next.
    Final,
    /// It holds if the winner is chosen.
    Holds,
    /// The winner owes nothing to it, but it may yet turn up.
    Fails,
    /// It is of no more interest.
    Void,
    /// It may or may not have counted.
    InDoubt,
}

impl Evidence<'_> {
    fn trace(&self, write: WriteId, reach: Reach) -> Result<Fate, Question> {
        let (winner, promise) = (self.snapshot.certain_winner(), self.snapshot.highest_promise());
        write.trace(winner, promise, self.origins, reach).map_err(Question::Origin)
    }

    pub fn verdict(&self, decision: &Decision) -> Result<Verdict, Question> {
        let verdict = match decision {
            Decision { is_final: true, .. } => Verdict::Final,
            Decision { is_own: false, write, .. } => self.of_observed(*write),
            Decision { write, .. } if write.is_provisional => self.of_offer(decision)?,
            _ => self.of_commit(decision)?,
        };
        if verdict != Verdict::InDoubt {
            return Ok(verdict);
        }
        Ok(match self.trace(decision.write, Reach::PastLaterDates)? {
            Fate::Included => Verdict::Holds,
            Fate::Excluded => Verdict::Fails,
            Fate::Overwritten | Fate::Vanished | Fate::Unknown => Verdict::InDoubt,
        })
    }

    /// Replies that changed nothing can be worked out again. Another's offer may lose without a
    /// trace, so those that rest on one always are.
    fn of_observed(&self, write: WriteId) -> Verdict {
        match !write.is_provisional && self.trace(write, Reach::Usual) == Ok(Fate::Included) {
            true => Verdict::Holds,
            false => Verdict::Void,
        }
    }

    fn of_commit(&self, decision: &Decision) -> Result<Verdict, Question> {
        let is_chosen = decision.is_chosen && self.is_recent(decision);
        let is_replaced = self.is_flushed(decision)
            || self.snapshot.certain_winner().is_some() && !self.may_vanish;
        let traced = self.trace(decision.write, Reach::Usual);
        Ok(match if is_chosen { traced.unwrap_or(Fate::Unknown) } else { traced? } {
            Fate::Included => Verdict::Holds,
            Fate::Excluded => Verdict::Fails,
            Fate::Unknown if is_chosen => Verdict::Holds,
            Fate::Overwritten if self.may_be_lost(decision)? => Verdict::InDoubt,
            Fate::Overwritten if is_chosen => Verdict::Final,
            // It counts as just before the plain write, unless a new arbiter may have committed
            // another update at the same count.
            Fate::Overwritten
                if decision.write.is_stored && is_replaced && self.kept_arbiter(decision)? =>
            {
                Verdict::Final
            }
            Fate::Overwritten | Fate::Vanished | Fate::Unknown => Verdict::InDoubt,
        })
    }

    /// An offer counts only if an election chooses it.
    fn of_offer(&self, decision: &Decision) -> Result<Verdict, Question> {
        let (write, snapshot) = (decision.write, self.snapshot);
        let winner = snapshot.winner.as_ref();
        // The winner is in doubt, and the updates would be applied to their own result.
        let is_in_winner = || write.fate(winner, snapshot.highest_promise()) == Fate::Included;
        // Had the offer been chosen, it would still be there.
        let is_passed_over = self.is_recent(decision)
            && !self.is_flushed(decision)
            && !self.may_vanish
            && match winner.or(snapshot.dropped.as_ref()) {
                Some(newest) => !write.may_be_under(newest),
                None => write.version.begins_key(),
            };
        let is_under_set = snapshot.certain_winner().is_some_and(|it| it.version.is_plain())
            && !snapshot.winner_lacks_majority();
        Ok(match self.trace(write, Reach::Usual)? {
            Fate::Included => Verdict::Holds,
            // Its ballot's arbiter has gone on, and never builds on an offer.
            Fate::Excluded | Fate::Unknown => Verdict::Fails,
            Fate::Vanished => Verdict::InDoubt,
            Fate::Overwritten if is_in_winner() || self.may_be_lost(decision)? => Verdict::InDoubt,
            Fate::Overwritten if is_passed_over => Verdict::Fails,
            Fate::Overwritten if !self.kept_arbiter(decision)? => Verdict::InDoubt,
            Fate::Overwritten if is_under_set || self.is_flushed(decision) => Verdict::Void,
            Fate::Overwritten => Verdict::Fails,
        })
    }

    fn disruption(&self, decision: &Decision) -> Result<Option<Disruption>, Question> {
        let ballot = decision.write.version.ballot;
        self.disruptions.get(&ballot).copied().ok_or(Question::Disruptions(ballot))
    }

    /// Whether no election is known to have followed the write's ballot.
    fn kept_arbiter(&self, decision: &Decision) -> Result<bool, Question> {
        Ok(self.is_recent(decision) && self.disruption(decision)?.is_none())
    }

    /// Whether the nodes still hold what has been written since.
    fn is_recent(&self, decision: &Decision) -> bool {
        self.elapsed - decision.made_at < DISRUPTION_MARK_TRUSTED
    }

    fn is_flushed(&self, decision: &Decision) -> bool {
        decision.write.version.ballot.time < self.snapshot.floor()
    }

    /// Whether the write may have been given up, by another sidecar or by this attempt. What replaces
    /// it then follows a miss.
    fn may_be_lost(&self, decision: &Decision) -> Result<bool, Question> {
        Ok(!self.is_flushed(decision)
            && (Disruption::by_miss(self.snapshot).is_some()
                || self.disruption(decision)? == Some(Disruption::Lost)))
    }
}
