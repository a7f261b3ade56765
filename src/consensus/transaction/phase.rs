//! The states of a transaction.

use super::agreement::Agreement;
use super::attempt::Attempt;
use super::decision::Decision;
use super::evidence::Disruptions;
use super::fast_round::FastRound;
use super::proposal::{Proposal, Stage};
use super::read_phase::ReadPhase;
use super::writes::Writes;
use crate::consensus::version::Ballot;
use crate::protocol::Reply;

/// What the transaction is waiting for.
#[derive(Debug)]
pub enum Phase {
    /// For its next attempt to begin.
    Idle,
    Fast(Box<FastRound>),
    Read(ReadPhase),
    /// Whether this ballot's updates were disrupted. The attempt knows that of these others.
    CheckDisruptions(Box<Attempt>, Ballot, Disruptions),
    /// What this ballot's first update was built on.
    CheckOrigin(Box<Attempt>, Ballot),
    Propose(Box<Attempt>, Box<Proposal>, Purpose, Writes),
    Repair(Box<Attempt>, Writes),
    /// The same commit and repair, where the replicas agreed or a fast round reserved the key.
    AgreedCommit(Box<Agreement>, Purpose),
    AgreedRepair(Box<Agreement>),
    /// A plain write of a tombstone, and what holds if that finds a value.
    Overwrite(Box<Attempt>, Box<Decision>),
}

/// Why a successor is proposed.
#[derive(Debug)]
pub enum Purpose {
    /// It is what the updates make of the winner; these are their replies.
    Update(Vec<Reply>),
    /// It is what a fast round has offered.
    Confirm,
    /// It is a tombstone for a winner that has expired, which puts the expiry in order with
    /// updates.
    Expire,
    /// It is the winner again, to finish an election that another sidecar left open, or to give
    /// it a date after its last move.
    FinishElection,
}

impl Phase {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Idle => "idle",
            Self::Fast(_) => "fast-round",
            Self::Read(_) => "read",
            Self::CheckDisruptions(..) => "check-disruptions",
            Self::CheckOrigin(..) => "check-origin",
            Self::Propose(_, proposal, ..) => match proposal.stage {
                Some(Stage::Extend) => "extend",
                Some(Stage::Block) => "block",
                Some(Stage::Elect) => "elect",
                Some(Stage::Promise) => "promise",
                Some(Stage::Commit) | None => "commit",
            },
            Self::AgreedCommit(..) => "commit",
            Self::Repair(..) | Self::AgreedRepair(_) => "repair",
            Self::Overwrite(..) => "overwrite",
        }
    }
}
