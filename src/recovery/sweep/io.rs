//! What goes into a sweep, and what comes out.

use crate::clock::Timestamp;
use crate::cluster::{DebtId, NodeId, RingId};
use crate::node::{Answer, DumpError};
use crate::protocol::Key;
use crate::recovery::filled::FilledMark;
use crate::recovery::key_checker::Checked;
use crate::recovery::ledger::{Ledger, RingDates};
use crate::recovery::roster::Roster;

/// The world at one step.
pub struct Env<'a> {
    pub roster: &'a Roster,
    pub now: Timestamp,
    /// Since the sweep began, no link has closed or lost a command, and the rings are the same.
    pub undisturbed: bool,
}

/// How a node's keys are found out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeySource {
    /// `lru_crawler metadump`.
    Crawler,
}

/// Keys that have been dealt with, for the status.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    pub checked: u64,
    pub repaired: u64,
}

/// Each but the last is followed by `resume`, with the [`Event`] that it names.
#[derive(Debug)]
pub enum Action {
    /// Tell the operator that a sweep of these targets has started. Then `Done`.
    Announce(Vec<NodeId>),
    /// List those of the node's keys that the sweep `wants`. Then `Listed`.
    List(NodeId, KeySource),
    /// Send the node `flush_all`. Then `Answered`.
    Empty(NodeId),
    /// Take a batch from the last list. Then `Keys`.
    NextKeys,
    /// Give their replicas those of these strays that are foreign. Then `Adopted`.
    Adopt(NodeId, Vec<Key>),
    /// Bring these keys into line on their replicas. Then `Checked`.
    Check(Vec<Key>),
    /// Remove these strays, which ends a batch that has made this progress. Then `Done`.
    RemoveStrays(NodeId, Vec<Key>, Progress),
    /// Then `Answered`.
    WriteFilled(Vec<(NodeId, FilledMark)>),
    /// Read every node's marks. Then `Done`.
    ReadMarks,
    Finish(SweepEnd),
}

#[derive(Debug)]
pub enum Event {
    Done,
    Listed(Result<(), DumpError>),
    /// An empty batch is the end of the list.
    Keys(Result<Vec<Key>, DumpError>),
    Adopted(Vec<Key>),
    Checked(Checked),
    /// One answer for each command.
    Answered(Vec<Answer>),
}

#[derive(Debug)]
pub enum SweepEnd {
    NothingToDo,
    Completed(Completion),
    Interrupted(Interrupted),
}

#[derive(Debug, thiserror::Error)]
pub enum Interrupted {
    #[error("a node failed or refused a write, or the ring changed")]
    Changed,
    #[error("another sidecar took over")]
    LeaseLost,
    #[error("cannot list the keys of {0}: {1}")]
    Dump(String, DumpError),
}

/// What a sweep has achieved.
#[derive(Debug)]
pub struct Completion {
    pub began: Timestamp,
    pub ended: Timestamp,
    pub paid: Vec<DebtId>,
    pub retired: Vec<RingId>,
    pub cleared: Vec<RingId>,
    /// Every node is a replica of every key, so a retired ring leaves no strays.
    pub fully_replicated: bool,
}

impl Completion {
    pub fn record(&self, ledger: &mut Ledger) {
        for &debt in &self.paid {
            ledger.pay(debt, self.ended);
        }
        for &ring in &self.retired {
            // A ring that was spoken for since the sweep began has had writes that it missed.
            if ledger.rings().get(&ring).is_some_and(|dates| dates.seen <= self.began) {
                let cleared = if self.fully_replicated { self.ended } else { Timestamp::ZERO };
                ledger.date_ring(
                    ring,
                    RingDates { retired: self.ended, cleared, ..RingDates::default() },
                );
            }
        }
        for &ring in &self.cleared {
            ledger.date_ring(ring, RingDates { cleared: self.began, ..RingDates::default() });
        }
    }
}
