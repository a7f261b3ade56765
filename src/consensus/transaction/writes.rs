//! One batch of conditional writes. Each holds only if its replica is as the snapshot has it, so
//! none can overwrite what this attempt has not seen.

use bytes::Bytes;
use tracing::debug;

use super::attempt::{Attempt, Refusals};
use super::disruption::Disruption;
use super::io::{Batch, Env, Incident, Request};
use crate::consensus::copy::{Copy, Header, foreign_ttl};
use crate::consensus::replica_state::ReplicaState;
use crate::consensus::snapshot::{Repair, ReplicaIndex};
use crate::consensus::view::NodeId;
use crate::node::{Answer, Condition, Found};
use crate::protocol::Ttl;
use crate::timing::READ_VALIDITY;

/// How a write ended; of several, the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum WriteOutcome {
    Stored,
    /// It was not carried out: another writer came first, the node refused, or it was never sent.
    NotStored,
    /// The connection failed, so it may have been carried out, or may yet be.
    Unknown,
}

impl WriteOutcome {
    /// Also keeps a refusal, or notes a conflict.
    #[inline]
    pub fn of(
        answer: &Answer,
        node: NodeId,
        refusals: &mut Refusals,
        incidents: &mut Vec<Incident>,
        env: &Env,
    ) -> Self {
        match *answer {
            Answer::Done(_) => Self::Stored,
            Answer::No => {
                debug!(node = env.view[node].name, "conflict: another writer came first");
                incidents.push(Incident::Conflict(node));
                Self::NotStored
            }
            Answer::Refused(failure) => {
                debug!(node = env.view[node].name, ?failure, "the node refused the write");
                refusals.push(&env.view[node], failure, env.now);
                Self::NotStored
            }
            Answer::Lost | Answer::Late | Answer::Stats(_) => Self::Unknown,
        }
    }
}

/// What a replica holds if a write succeeds.
#[derive(Debug)]
struct Expected {
    replica: ReplicaIndex,
    /// `None` after a removal.
    copy: Option<Copy>,
    ttl: Ttl,
}

#[derive(Debug)]
enum Sent {
    Item(Expected),
    /// It changes no replica's copy.
    Mark(NodeId, Disruption),
}

#[derive(Debug)]
pub struct Writes {
    batch: Batch,
    /// For each request.
    sent: Vec<Sent>,
    /// A write was left out, since its link has closed or the snapshot is too old to rest on.
    incomplete: bool,
}

impl Writes {
    pub fn with_room_for(count: usize) -> Self {
        let (batch, sent) = (Batch::with_capacity(count), Vec::with_capacity(count));
        Self { batch, sent, incomplete: false }
    }

    pub fn repairs(repairs: &[(ReplicaIndex, Repair)], attempt: &Attempt, env: &Env) -> Self {
        let (mut writes, snapshot) = (Self::with_room_for(repairs.len()), &attempt.snapshot);
        for &(replica, repair) in repairs {
            match (repair, &snapshot.winner, &snapshot[replica]) {
                (Repair::Write, Some(winner), _) => writes.relay(replica, winner, attempt, env),
                (Repair::Renew, _, ReplicaState { copy: Some(copy), .. }) => {
                    writes.store(replica, copy.clone(), attempt, env);
                }
                (Repair::Block(promise), _, state) => {
                    writes.mark(
                        state.replica.node,
                        Disruption::by_promise(snapshot, state, promise),
                        env,
                    );
                    writes.store(replica, Copy::placeholder(promise, snapshot.now), attempt, env);
                }
                (Repair::Remove, _, state @ ReplicaState { found: Some(found), .. }) => {
                    let expected = Expected { replica, copy: None, ttl: Ttl::FOREVER };
                    let request = Request::Remove { cas: found.cas };
                    writes.mark(state.replica.node, Disruption::by_miss(snapshot), env);
                    writes.push(state.replica.node, request, Sent::Item(expected), env);
                }
                _ => writes.incomplete = true,
            }
        }
        writes
    }

    /// A foreign value is passed on as it is.
    fn relay(&mut self, replica: ReplicaIndex, winner: &Copy, attempt: &Attempt, env: &Env) {
        let is_witness = attempt.snapshot[replica].is_witness;
        let Some(item) = attempt.snapshot.foreign_item().filter(|_| !is_witness) else {
            return self.store(replica, winner.relayed(), attempt, env);
        };
        let ttl = foreign_ttl(item, attempt.snapshot.now);
        let expected = Expected { replica, copy: Some(winner.clone()), ttl };
        self.push_store(expected, (item.flags, None, item.value.clone()), attempt, env);
    }

    pub fn store(&mut self, replica: ReplicaIndex, copy: Copy, attempt: &Attempt, env: &Env) {
        let copy = if attempt.snapshot[replica].is_witness { copy.without_value() } else { copy };
        let ttl = copy.entry.node_ttl(attempt.snapshot.now);
        let item = (copy.version.fingerprint(), Some(copy.header()), copy.entry.value.clone());
        self.push_store(Expected { replica, copy: Some(copy), ttl }, item, attempt, env);
    }

    fn push_store(
        &mut self,
        expected: Expected,
        (flags, header, body): (u32, Option<Header>, Bytes),
        attempt: &Attempt,
        env: &Env,
    ) {
        if env.now.since(attempt.snapshot.now) >= READ_VALIDITY {
            self.incomplete = true;
            return;
        }
        let held = &attempt.snapshot[expected.replica];
        let condition = Condition::as_seen(held.found.as_ref().map(|found| found.cas));
        let request = Request::Store { condition, flags, ttl: expected.ttl, header, body };
        self.push(held.replica.node, request, Sent::Item(expected), env);
    }

    pub fn mark(&mut self, node: NodeId, marks: impl IntoIterator<Item = Disruption>, env: &Env) {
        for mark in marks {
            self.push(node, Request::MarkDisruption(mark), Sent::Mark(node, mark), env);
        }
    }

    fn push(&mut self, node: NodeId, request: Request, sent: Sent, env: &Env) {
        if env.is_open(node) {
            self.batch.push((node, request));
            self.sent.push(sent);
        } else {
            self.incomplete = true;
        }
    }

    pub fn is_complete(&self) -> bool {
        !self.incomplete
    }

    pub fn take_batch(&mut self) -> Batch {
        std::mem::take(&mut self.batch)
    }

    /// Brings the snapshot up to date with the writes that succeeded.
    pub fn finish(
        self,
        answers: &mut Vec<Answer>,
        attempt: &mut Attempt,
        incidents: &mut Vec<Incident>,
        env: &Env,
    ) -> WriteOutcome {
        debug_assert_eq!(answers.len(), self.sent.len());
        let mut worst =
            if self.incomplete { WriteOutcome::NotStored } else { WriteOutcome::Stored };
        attempt.refused_marks.clear();
        for (sent, answer) in self.sent.into_iter().zip(answers.drain(..)) {
            let Expected { replica, copy, ttl } = match sent {
                Sent::Item(expected) => expected,
                Sent::Mark(node, mark) => {
                    if matches!(answer, Answer::Refused(_)) {
                        attempt.refused_marks.push((node, mark));
                    }
                    continue;
                }
            };
            let state = &mut attempt.snapshot[replica];
            let (node, refusals) = (state.replica.node, &mut attempt.refusals);
            worst = worst.max(WriteOutcome::of(&answer, node, refusals, incidents, env));
            if let Answer::Done(Found { cas, .. }) = answer {
                let ttl = seconds(ttl);
                state.found = copy.is_some().then(|| Found { cas, ttl, ..Found::default() });
                state.copy = copy;
            }
        }
        worst
    }
}

/// What a node would say is left of a TTL that it has just been given.
pub fn seconds(ttl: Ttl) -> Option<u32> {
    u32::try_from(ttl.0).ok().filter(|&seconds| seconds != 0)
}
