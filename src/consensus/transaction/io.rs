//! What goes into a transaction, and what comes out.

use std::time::Duration;

use bytes::Bytes;

use super::disruption::Disruption;
use super::recalled::Recalled;
use super::retry::Retry;
use crate::clock::Timestamp;
use crate::consensus::copy::{Copy, Entry, Header, max_value};
use crate::consensus::flushes::Flushes;
use crate::consensus::update::{Draft, Update};
use crate::consensus::version::{Ballot, Version};
use crate::consensus::view::{NodeId, View};
use crate::node::{Condition, Patience};
use crate::protocol::{Failure, Key, Reply, Ttl};

/// A request that fails with this or with `NO_MAJORITY` has had no effect.
pub const NO_NODE: Failure = Failure::Server("no node is reachable");
pub const NO_MAJORITY: Failure = Failure::Server("too few nodes are reachable");
pub const UNKNOWN: Failure = Failure::Server("a node failed and the outcome is unknown");
pub const CONTENDED: Failure = Failure::Server("the key is changing too fast to update");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkState {
    Closed,
    Prompt,
    /// The node takes far longer than the others, though it is not near the timeout.
    Slow,
    /// It has lately kept a command waiting for a good part of the timeout, and is not quick
    /// again yet.
    Lagging,
    /// It lags, and has already kept another update waiting.
    Excluded,
}

pub trait Links {
    fn state(&self, node: NodeId) -> LinkState;
}

/// The world at one step. The view stays the same for a whole attempt.
pub struct Env<'a> {
    pub view: &'a View,
    pub links: &'a dyn Links,
    pub now: Timestamp,
    /// Since the transaction was made, on a clock that does not jump.
    pub elapsed: Duration,
    pub flushes: Flushes,
    /// Later dates were made by a wrong clock.
    pub horizon: Timestamp,
    /// The view takes in all that the ledger said at this time.
    pub ledger_read_at: Timestamp,
}

impl Env<'_> {
    pub fn is_open(&self, node: NodeId) -> bool {
        self.links.state(node) != LinkState::Closed
    }

    /// What `elapsed` was at an earlier time.
    pub fn elapsed_at(&self, earlier: Timestamp) -> Duration {
        self.elapsed.saturating_sub(self.now.since(earlier))
    }

    /// The replies to the `updates` if the key held `current` at that time, and the entry to write
    /// if they have changed it.
    pub fn apply(
        &self,
        key: &Key,
        updates: &[Update],
        current: Option<&Copy>,
        at: Timestamp,
    ) -> (Vec<Reply>, Option<Entry>) {
        let entry = current.map(|copy| copy.entry.clone());
        let mut draft = Draft::new(entry, at, max_value(self.view.item_size, key));
        draft.floor = self.flushes.floor(at);
        (updates.iter().map(|update| draft.apply(update)).collect(), draft.finish())
    }
}

/// A command for one node, about the transaction's key.
#[derive(Clone, Debug)]
pub enum Request {
    Read {
        /// Do not count as a use of the item.
        quiet: bool,
        patience: Patience,
    },
    /// Read all but the value.
    Glance,
    Store {
        condition: Condition,
        flags: u32,
        ttl: Ttl,
        /// A foreign value is passed on without one.
        header: Option<Header>,
        body: Bytes,
    },
    Remove {
        cas: u64,
    },
    MarkDisruption(Disruption),
    ReadDisruption(Disruption),
    /// Leave a mark that this ballot's first update was built on this copy.
    MarkOrigin(Ballot, Box<Copy>),
    ReadOrigin(Ballot),
    ReadLedgerCas(Patience),
    /// Read the `landed` mark of the writer with this nonce.
    ReadLanded(u32),
}

impl Request {
    pub fn store(copy: &Copy, condition: Condition, ttl: Ttl) -> Self {
        let (flags, header) = (copy.version.fingerprint(), Some(copy.header()));
        Self::Store { condition, flags, ttl, header, body: copy.entry.value.clone() }
    }
}

/// Requests that go out together. Those for one node reach it in this order.
pub type Batch = Vec<(NodeId, Request)>;

#[derive(Debug)]
pub enum Action {
    /// Then `resume`, with an answer for each request.
    Send(Batch),
    /// Then `resume`, under the newest view.
    Retry {
        after: Duration,
        why: Retry,
    },
    Finish(Outcome),
}

/// Something that the operator's metrics count, and the node that it happened on.
#[derive(Clone, Copy, Debug)]
pub enum Incident {
    /// A write lost a race.
    Conflict(NodeId),
    Repair(NodeId),
}

/// How a key was seen to exist.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
}

#[derive(Debug)]
pub struct Outcome {
    /// One for each update, or the one of a read.
    pub replies: Result<Vec<Reply>, Failure>,
    /// These replicas missed a write. Their debts must be recorded before a client is answered.
    pub missed: Vec<NodeId>,
    /// The winner's version, at the end.
    pub newest: Version,
    /// How the key was seen to exist, if it was.
    pub access: Option<Access>,
    /// Some replica was repaired.
    pub changed: bool,
    /// Enough replicas answered to tell what the key holds.
    pub conclusive: bool,
    /// Replicas kept a client waiting, so later updates should do without those that lag.
    pub was_slow: bool,
    /// Replicas still differ, and are to be repaired by another transaction.
    pub needs_repair: bool,
}

/// What an update has found that bears on the next one's guess.
#[derive(Debug, Default)]
pub struct Lessons {
    /// What the replicas hold, if the updates went through.
    pub recalled: Option<Box<Recalled>>,
    /// Another writer was at the key too, or just before.
    pub was_contended: bool,
    /// Its fast round reserved the key.
    pub was_reserved: bool,
    /// A node had no room for its offer.
    pub was_refused: bool,
}
