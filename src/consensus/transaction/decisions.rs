//! The replies that a transaction has worked out, and whether they still hold after a retry.
//!
//! This is what makes an update apply exactly once: before it is applied again, every earlier write
//! of it must be known not to have counted.

use std::time::Duration;

use smallvec::{SmallVec, smallvec};

use super::fate::{Fate, Origins, WriteId};
use crate::consensus::snapshot::Snapshot;
use crate::consensus::version::{Ballot, Version};
use crate::protocol::Reply;
use crate::timing::DEPOSED_MARK_TRUSTED;

/// Replies, and the write that they hold good for.
#[derive(Debug)]
pub struct Decision {
    pub replies: Vec<Reply>,
    pub write: WriteId,
    /// The write that it was made with, once `write` is a later one that was built on that.
    pub first_write: Option<WriteId>,
    /// The write is this transaction's own, so the replies cannot just be worked out again.
    pub is_own: bool,
    /// Nothing can undo it any more.
    pub is_final: bool,
    /// A majority has stored it, so any later arbiter has built on it.
    pub is_chosen: bool,
    /// In the transaction's elapsed time.
    pub made_at: Duration,
    /// From when another sidecar may give the write up as lost, if a replica has missed it.
    pub overdue_at: Option<Duration>,
}

impl Decision {
    /// Replies that rest on a write of this transaction.
    pub fn own(replies: Vec<Reply>, write: WriteId, made_at: Duration) -> Self {
        Self {
            replies,
            write,
            first_write: None,
            is_own: true,
            is_final: false,
            is_chosen: false,
            made_at,
            overdue_at: None,
        }
    }

    fn rebase(&mut self, write: WriteId) {
        self.first_write.get_or_insert(std::mem::replace(&mut self.write, write));
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Review {
    /// One decision holds, and is the only one left.
    Stands,
    /// None holds, so the updates are to be applied to the winner.
    NoneStands,
    /// An own write may or may not have counted.
    Unknown,
    /// It depends on whether this ballot's arbiter was replaced.
    AskDeposed(Ballot),
    /// It depends on what this ballot's first update was built on.
    AskOrigin(Ballot),
}

/// The last is the one being carried through; those before it may yet turn up.
#[derive(Debug, Default)]
pub struct Decisions(SmallVec<[Decision; 1]>);

impl Decisions {
    pub fn push(&mut self, decision: Decision) {
        self.0.push(decision);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn last(&self) -> Option<&Decision> {
        self.0.last()
    }

    /// The last decision now rests on this write, which was built on its earlier one.
    pub fn rebase_last(&mut self, write: WriteId) {
        if let Some(decision) = self.0.last_mut() {
            decision.rebase(write);
        }
    }

    /// For when the transaction's offer can no longer be chosen.
    pub fn forget_offer(&mut self) {
        self.0.retain(|decision| !decision.write.is_provisional);
    }

    pub fn last_mut(&mut self) -> Option<&mut Decision> {
        self.0.last_mut()
    }

    pub fn take_replies(&mut self) -> Option<Vec<Reply>> {
        self.0.pop().map(|decision| decision.replies)
    }

    /// `deposed` has the answers so far to [`Review::AskDeposed`]. `may_vanish` tells that the
    /// transaction's write could have lost every trace without being overwritten.
    pub fn review(
        &mut self,
        snapshot: &Snapshot,
        deposed: &[(Ballot, bool)],
        origins: &Origins,
        may_vanish: bool,
        elapsed: Duration,
    ) -> Review {
        let (winner, highest_promise) = (snapshot.certain_winner(), snapshot.highest_promise());
        // That a key is absent rests on no write, so each attempt has to find it anew. So it has
        // to find a plain write that may have lost a race.
        self.0.retain(|Decision { write, is_final, .. }| {
            write.version != Version::NONE && (*is_final || !write.version.is_plain())
        });
        let mut is_unknown = false;
        for index in (0..self.0.len()).rev() {
            let decision = &mut self.0[index];
            // What was built on a write can be shut out while the write itself stays in.
            let trace = |write: WriteId| write.trace(winner, highest_promise, origins);
            if !decision.is_final && trace(decision.write) == Ok(Fate::Excluded) {
                decision.write = decision.first_write.take().unwrap_or(decision.write);
            }
            let WriteId { version, is_stored, is_provisional, .. } = decision.write;
            // Another's offer may lose without a trace, and the replies can be worked out again.
            if is_provisional && !decision.is_own {
                continue;
            }
            let is_recent = elapsed - decision.made_at < DEPOSED_MARK_TRUSTED;
            let is_flushed = version.ballot.time < snapshot.floor();
            // What has replaced it may then have followed a miss.
            let may_be_lost = !is_flushed && decision.overdue_at.is_some_and(|at| at <= elapsed);
            let is_replaced = is_flushed || winner.is_some() && !may_vanish;
            let is_passed_over = is_recent
                && !is_flushed
                && !may_be_lost
                && !may_vanish
                && snapshot.winner.as_ref().is_none_or(|it| !decision.write.may_be_under(it));
            let was_deposed = deposed.iter().find(|it| it.0 == version.ballot).map(|it| it.1);
            let is_sure = decision.is_final || decision.is_chosen && is_recent;
            let fate = match trace(decision.write) {
                Err(ballot) if decision.is_own && !is_sure => return Review::AskOrigin(ballot),
                traced => traced.unwrap_or(Fate::Unknown),
            };
            let stands = match fate {
                _ if decision.is_final => true,
                Fate::Included => true,
                Fate::Excluded => false,
                Fate::Unknown if decision.is_chosen && is_recent => true,
                // Its ballot's arbiter has gone on, and never builds on an offer.
                Fate::Unknown if is_provisional => false,
                // Had the offer been chosen, it would still be there.
                Fate::Overwritten if is_provisional && is_passed_over => false,
                Fate::Overwritten if is_provisional => {
                    let Some(was_deposed) = was_deposed else {
                        return Review::AskDeposed(version.ballot);
                    };
                    is_unknown |= was_deposed || !is_recent;
                    // Under a later plain write or a flush, it can never be chosen.
                    let is_set = winner.is_some_and(|winner| winner.version.is_plain());
                    decision.is_own = !(is_flushed || is_set && !snapshot.winner_lacks_majority());
                    false
                }
                Fate::Overwritten if may_be_lost => {
                    is_unknown = true;
                    false
                }
                Fate::Overwritten if decision.is_chosen && is_recent => {
                    decision.is_final = true;
                    true
                }
                // It counts as just before the plain write, unless a new arbiter may have committed
                // another update at the same count.
                Fate::Overwritten if decision.is_own && is_stored && is_replaced => {
                    let Some(was_deposed) = was_deposed else {
                        return Review::AskDeposed(version.ballot);
                    };
                    decision.is_final = !was_deposed && is_recent;
                    is_unknown |= !decision.is_final;
                    decision.is_final
                }
                Fate::Overwritten | Fate::Vanished | Fate::Unknown => {
                    is_unknown |= decision.is_own;
                    false
                }
            };
            if stands {
                let winner = winner.filter(|winner| !winner.is_provisional());
                decision.write.is_provisional &= winner.is_none();
                decision.write.is_stored = !decision.write.is_provisional;
                decision.is_chosen |= decision.is_own && !snapshot.winner_lacks_majority();
                // A later arbiter has built on it, so its write is what the replicas must hold.
                if let Some(winner) =
                    winner.filter(|winner| winner.version.ballot != version.ballot)
                    && !decision.is_final
                {
                    decision.rebase(WriteId::of(winner, true));
                }
                self.0 = smallvec![self.0.swap_remove(index)];
                return Review::Stands;
            }
        }
        self.0.retain(|decision| decision.is_own);
        if is_unknown { Review::Unknown } else { Review::NoneStands }
    }
}
