//! What goes into a sweep, and what comes out.

use std::io;

use super::estimates::NoRoom;
use super::indexed::IndexCount;
use super::keys::{Census, Listed};
use crate::clock::Timestamp;
use crate::consensus::debt::DebtId;
use crate::consensus::filled::FilledMark;
use crate::consensus::ledger::{Ledger, RingDates};
use crate::consensus::ring::RingId;
use crate::consensus::view::NodeId;
use crate::node::{Answer, DumpError};
use crate::pool::membership::roster::Roster;
use crate::pool::refill::index::IndexError;
use crate::pool::refill::key_checker::Checked;
use crate::protocol::Key;

/// The world at one step.
pub struct Env<'a> {
    pub roster: &'a Roster,
    pub now: Timestamp,
    /// Since this sidecar took up the sweep, no link has closed or lost a command, and the rings
    /// are the same.
    pub undisturbed: bool,
}

/// Whether a sweep can go on without one node's list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    Required,
    /// Others hold all its keys, so a crawler that is busy is not waited for long.
    Spare,
}

/// Each but the last is followed by `resume`, with the [`Event`] that it names.
#[derive(Debug)]
pub enum Action {
    /// Gather those of the node's keys that the sweep `wants`. Then `Listed`.
    List(NodeId, Need),
    /// Gather those of these nodes' keys that the key index names, once it has all that were
    /// written before the sweep began. Then `Indexed`.
    ReadIndex(Vec<NodeId>),
    /// Record that these nodes gain keys at this date, which move off the oldest ring. Then `Done`.
    RecordGains(Vec<NodeId>, Timestamp),
    /// Put what was gathered in order, from the checkpoint on. Then `Sorted`.
    Sort,
    /// Take a batch of that. Then `Keys`.
    NextKeys,
    /// Give their replicas those of these strays that are foreign. Then `Adopted`.
    Adopt(Vec<(NodeId, Key)>),
    /// Bring these keys into line on their replicas. Then `Checked`.
    Check(Vec<Key>),
    /// Remove these strays. Then `Done`.
    Remove(Vec<(NodeId, Key)>),
    /// Then `Answered`. It fails if a target has lost the checkpoint, and with it its keys.
    WriteFilled(Vec<(NodeId, FilledMark)>),
    /// Read every node's marks and counts. Then `Done`.
    ReadMarks,
    Finish(SweepEnd),
}

#[derive(Debug)]
pub enum Event {
    Done,
    Listed(Result<(), DumpError>),
    Indexed(Result<IndexCount, IndexError>),
    Sorted(io::Result<Census>),
    /// An empty batch is the end.
    Keys(io::Result<Vec<Listed>>),
    Adopted(Vec<Key>),
    Checked(Checked),
    /// One answer for each command.
    Answered(Vec<Answer>),
}

#[derive(Debug)]
pub enum SweepEnd {
    Completed(Completion),
    Interrupted(Interrupted),
}

#[derive(Debug, thiserror::Error)]
pub enum Interrupted {
    #[error("a node failed or refused a write, or the ring changed")]
    Changed,
    #[error("another sidecar took over")]
    LeaseLost,
    #[error("this sidecar is stopping")]
    Stopping,
    #[error("cannot list the keys of {0}: {1}")]
    Dump(String, DumpError),
    #[error("cannot read the key index: {0}")]
    Index(IndexError),
    #[error("cannot sort the keys in the temporary directory (set TMPDIR): {0}")]
    Spool(io::Error),
    #[error(transparent)]
    NoRoom(NoRoom),
}

impl Interrupted {
    /// Whether it will not pass by itself.
    pub fn needs_operator(&self) -> bool {
        matches!(
            self,
            Self::Dump(_, DumpError::Busy | DumpError::Spool(_))
                | Self::Index(IndexError::Spool(_))
                | Self::Spool(_)
                | Self::NoRoom(_)
        )
    }
}

/// What a sweep has achieved.
#[derive(Debug, Default)]
pub struct Completion {
    pub began: Timestamp,
    pub ended: Timestamp,
    pub paid: Vec<DebtId>,
    /// The rings that keys have moved off, and the one that they have moved to.
    pub retired: Vec<RingId>,
    pub home: RingId,
    pub cleared: Vec<RingId>,
    /// Every node is a replica of every key, so a retired ring leaves no strays.
    pub fully_replicated: bool,
}

impl Completion {
    pub fn record(&self, ledger: &mut Ledger) {
        for &debt in &self.paid {
            ledger.pay(debt, self.ended);
        }
        // A ring that was spoken for since the sweep began has had writes that it missed. Those
        // have a majority on the oldest ring and perhaps no other, so no ring is retired.
        let is_quiet = |ring| ledger.rings().get(ring).is_some_and(|d| d.seen <= self.began);
        if !self.retired.is_empty() && self.retired.iter().all(is_quiet) {
            let cleared = if self.fully_replicated { self.ended } else { Timestamp::ZERO };
            let dates = RingDates { retired: self.ended, cleared, ..RingDates::default() };
            for &ring in &self.retired {
                ledger.date_ring(ring, dates);
            }
            ledger.record_home(self.home, self.ended);
        }
        for &ring in &self.cleared {
            ledger.date_ring(ring, RingDates { cleared: self.began, ..RingDates::default() });
        }
    }
}
