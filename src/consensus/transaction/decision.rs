//! Replies that a transaction has worked out, and the write that they hold good for.

use std::time::Duration;

use super::fate::WriteId;
use crate::consensus::snapshot::Snapshot;
use crate::protocol::Reply;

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
    /// When the read began that it rests on, in the transaction's elapsed time.
    pub made_at: Duration,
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
        }
    }

    /// It now rests on this write, which was built on its earlier one.
    pub fn rebase(&mut self, write: WriteId) {
        self.first_write.get_or_insert(std::mem::replace(&mut self.write, write));
    }

    /// Takes in a `snapshot` in which it has been found to hold.
    pub fn confirm(&mut self, snapshot: &Snapshot) {
        let winner = snapshot.certain_winner().filter(|winner| !winner.is_provisional());
        self.write.is_provisional &= winner.is_none();
        self.write.is_stored = !self.write.is_provisional;
        self.is_chosen |= self.is_own && !snapshot.winner_lacks_majority();
        // A later arbiter has built on it, so its write is what the replicas must hold.
        if let Some(winner) = winner.filter(|it| it.version.ballot != self.write.version.ballot)
            && !self.is_final
        {
            self.rebase(WriteId::of(winner, true));
        }
    }
}
