//! Which nodes a round has not heard from, and whether it counts without them.
//!
//! Clients may be waiting, so a round skips one node that is slow or fails to answer, if no other
//! has failed. A write that its sidecar has sent to a majority is then named on another node too.

use std::cell::Cell;

use crate::cluster::NodeId;

#[derive(Debug)]
pub struct Gaps {
    /// The members that were down, or not trusted, when the round began.
    failed: Vec<NodeId>,
    skipped: Cell<Option<NodeId>>,
    is_void: Cell<bool>,
}

impl Gaps {
    pub fn new(failed: Vec<NodeId>) -> Self {
        Self { failed, skipped: Cell::new(None), is_void: Cell::new(false) }
    }

    pub fn is_skipped(&self, node: NodeId) -> bool {
        self.skipped.get() == Some(node)
    }

    pub fn may_skip(&self, node: NodeId) -> bool {
        self.failed.iter().copied().chain(self.skipped.get()).all(|other| other == node)
    }

    /// Returns whether the round now does without the node.
    pub fn try_to_skip(&self, node: NodeId) -> bool {
        if self.may_skip(node) {
            self.skipped.set(Some(node));
        }
        self.is_skipped(node)
    }

    pub fn note_unanswered(&self, node: NodeId) {
        if !self.try_to_skip(node) {
            self.is_void.set(true);
        }
    }

    /// Whether it lacks an answer that it cannot do without, and that the next round may get.
    pub fn is_void(&self) -> bool {
        self.is_void.get()
    }

    /// Whether it has had the answers of all nodes but one, at most.
    pub fn is_complete(&self) -> bool {
        self.failed.len() <= 1 && !self.is_void()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_round_does_without_one_node_and_no_more() {
        for (failed, unanswered, is_void, is_complete) in [
            (&[][..], &[][..], false, true),
            (&[], &[1, 1], false, true),
            (&[1], &[1], false, true),
            (&[], &[1, 2], true, false),
            (&[0], &[1], true, false),
            // The last node's word is all that there is to be had.
            (&[0, 1], &[], false, false),
        ] {
            let gaps = Gaps::new(failed.iter().copied().map(NodeId).collect());
            unanswered.iter().for_each(|&node| gaps.note_unanswered(NodeId(node)));
            let verdict = (gaps.is_void(), gaps.is_complete());
            assert_eq!(verdict, (is_void, is_complete), "{failed:?} {unanswered:?}");
        }
    }
}
