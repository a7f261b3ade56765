//! The short cut that makes an update two round trips.
//!
//! An update has to win a race before it may write to all replicas. As a rule it reads first, and
//! then races with its commit. Where it can guess what it would read, it races at once, with a
//! *reservation* that goes out along with its read phase:
//!
//! - A key whose arbiter's copy it recalls is reserved there. That copy is written again, on the
//!   recalled CAS value, with a higher promise and without the arbiter bit. Nobody else can then
//!   commit in its ballot, so the next version is this update's to write.
//! - A key that it takes to be new is reserved on every replica, with a placeholder where there is
//!   no item. If all of those are stored, it has the promises of a ballot that nobody else can
//!   commit in.
//!
//! Either way its successor then goes to all replicas at once, and gives the arbiter bit out again.
//!
//! A reservation changes no value, and the update decides on what it reads, so a wrong guess costs
//! nothing. To other writers it is an election that was left half done. They wait for it a while,
//! and then elect an arbiter.

use smallvec::SmallVec;

use super::io::{Env, LinkState, Request};
use super::writes::seconds;
use crate::consensus::copy::Copy;
use crate::consensus::replica_state::ReplicaState;
use crate::consensus::snapshot::Snapshot;
use crate::consensus::view::NodeId;
use crate::node::{Answer, Condition, Found};
use crate::protocol::Ttl;

/// One conditional write, and the nodes that are to get it.
#[derive(Debug)]
pub struct Bid {
    pub nodes: Vec<NodeId>,
    pub copy: Copy,
    pub condition: Condition,
    pub ttl: Ttl,
}

impl Bid {
    pub fn requests(&self) -> impl Iterator<Item = (NodeId, Request)> {
        self.nodes.iter().map(|&node| (node, Request::store(&self.copy, self.condition, self.ttl)))
    }
}

#[derive(Debug)]
pub struct Reservation {
    is_of_new_key: bool,
    /// The generations of the routes on which it was stored, each with its CAS value there.
    stored: SmallVec<[(u64, u64); 3]>,
    /// A node had no room for it.
    is_refused: bool,
    /// What it wrote, for the read phase that it went out with, which came just before it.
    unseen: Option<(Copy, Option<u32>)>,
    /// Its one commit has been sent.
    is_spent: bool,
}

impl Reservation {
    /// Takes the answers to a bid's requests. `None` if they have changed nothing.
    pub fn new(bid: Bid, answers: impl Iterator<Item = Answer>, env: &Env) -> Option<Self> {
        let (mut stored, mut is_refused) = (SmallVec::new(), false);
        for (&node, answer) in bid.nodes.iter().zip(answers) {
            match (answer, env.view[node].generation()) {
                (Answer::Done(found), Some(generation)) => stored.push((generation, found.cas)),
                (Answer::Refused(_), _) => is_refused = true,
                _ => {}
            }
        }
        let unseen = Some((bid.copy, seconds(bid.ttl)));
        let is_of_new_key = bid.condition == Condition::Missing;
        (!stored.is_empty() || is_refused).then_some(Self {
            is_of_new_key,
            stored,
            is_refused,
            unseen,
            is_spent: false,
        })
    }

    /// Brings what was read up to date with it, and shows the copies that it is on as they are to
    /// the update that made it.
    pub fn apply_to(&mut self, replicas: &mut [ReplicaState], env: &Env) {
        if let Some((copy, ttl)) = self.unseen.take() {
            for state in replicas.iter_mut() {
                if let Some(cas) = self.cas_on(state.replica.node, env) {
                    state.found = Some(Found { cas, ttl, ..Found::default() });
                    state.copy = Some(copy.clone());
                }
            }
        }
        if self.is_spent {
            return;
        }
        let is_complete = replicas.iter().all(|state| self.is_on(state, env));
        let drawbacks = |state: &ReplicaState| {
            (state.is_witness, env.links.state(state.replica.node) != LinkState::Prompt)
        };
        let arbiter = (0..replicas.len()).min_by_key(|&index| drawbacks(&replicas[index]));
        for (index, state) in replicas.iter_mut().enumerate() {
            if !self.is_on(state, env) {
                continue;
            }
            state.copy = state.copy.take().and_then(|copy| match self.is_of_new_key {
                false => Some(Copy { promised: copy.version.ballot, arbiter: true, ..copy }),
                // Unless all have promised, nothing is ever written in its ballot.
                true => is_complete.then_some(Copy { arbiter: Some(index) == arbiter, ..copy }),
            });
        }
    }

    /// Whether a node has just refused it. That node has dropped the item that was read from it,
    /// and others may have found the key absent since, so the read phase counts for nothing.
    pub fn take_refusal(&mut self) -> bool {
        std::mem::take(&mut self.is_refused)
    }

    /// Whether the next version is this update's alone, so that all replicas may get it at once.
    /// That holds for one commit.
    pub fn spend(&mut self, snapshot: &Snapshot, env: &Env) -> bool {
        let is_held = snapshot.arbiter().is_some_and(|arbiter| self.is_on(&snapshot[arbiter], env));
        is_held && !std::mem::replace(&mut self.is_spent, true)
    }

    /// The same, straight after the read phase that it went out with. Returns its CAS value, if it
    /// is on this arbiter's copy.
    pub fn spend_on(&mut self, arbiter: NodeId, env: &Env) -> Option<u64> {
        let cas = self.cas_on(arbiter, env).filter(|_| !self.is_of_new_key)?;
        (self.unseen, self.is_spent) = (None, true);
        Some(cas)
    }

    /// Whether the replica still holds the very item that it wrote there.
    pub fn is_on(&self, state: &ReplicaState, env: &Env) -> bool {
        state
            .found
            .as_ref()
            .is_some_and(|found| Some(found.cas) == self.cas_on(state.replica.node, env))
    }

    fn cas_on(&self, node: NodeId, env: &Env) -> Option<u64> {
        let generation = env.view[node].generation()?;
        self.stored.iter().find(|(own, _)| *own == generation).map(|&(_, cas)| cas)
    }
}
