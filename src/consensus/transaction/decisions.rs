//! The replies that a transaction has worked out, and whether they still hold after a retry.
//!
//! This is what makes an update apply exactly once: before it is applied again, every earlier write
//! of it must be known not to have counted.

use smallvec::SmallVec;

use super::decision::Decision;
use super::evidence::{Evidence, Question, Verdict};
use super::fate::WriteId;
use crate::consensus::version::Version;
use crate::protocol::Reply;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Review {
    /// The last decision holds.
    Stands,
    /// None holds, so the updates are to be applied to the winner.
    NoneStands,
    /// An own write may or may not have counted.
    Unknown,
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

    /// Finds the latest decision that holds, and makes it the last.
    pub fn review(&mut self, evidence: &Evidence) -> Result<Review, Question> {
        // That a key is absent rests on no write, so each attempt has to find it anew. So it has
        // to find a plain write that may have lost a race.
        self.0.retain(|Decision { write, is_final, .. }| {
            write.version != Version::NONE && (*is_final || !write.version.is_plain())
        });
        let mut review = Review::NoneStands;
        for index in (0..self.0.len()).rev() {
            let decision = &mut self.0[index];
            let mut verdict = evidence.verdict(decision)?;
            // What was built on a write can be shut out while the write itself stays in.
            if let Some(first) = decision.first_write.take_if(|_| verdict == Verdict::Fails) {
                decision.write = first;
                verdict = evidence.verdict(decision)?;
            }
            match verdict {
                Verdict::Holds | Verdict::Final => {
                    decision.is_final = verdict == Verdict::Final;
                    decision.confirm(evidence.snapshot);
                    // The others stay. Until this one is chosen, one of them can turn up instead.
                    self.0[index..].rotate_left(1);
                    return Ok(Review::Stands);
                }
                Verdict::Fails => {}
                Verdict::Void => drop(self.0.remove(index)),
                Verdict::InDoubt => review = Review::Unknown,
            }
        }
        Ok(review)
    }
}
