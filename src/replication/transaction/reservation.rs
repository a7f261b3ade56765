//! The short cut that makes an update two round trips.
//!
//! An update has to win a race before it may write to all replicas. As a rule it reads first, and
//! then races with its commit. Where it can guess what it would read, it races at once, with a
//! *reservation* that goes out in front of its read phase:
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
//! and then elect an arbiter, as the first release does at once.

use smallvec::SmallVec;

use super::io::{Batch, Env, LinkState, Request};
use crate::cluster::{NodeId, Replaces};
use crate::node::{Answer, Condition};
use crate::protocol::{Fetch, Key, Mode, Op, Store};
use crate::replication::copy::{Copy, max_value};
use crate::replication::replica_state::ReplicaState;
use crate::replication::snapshot::Snapshot;
use crate::replication::update::{Draft, Update};
use crate::replication::version::Ballot;
use crate::timing::{BACKDATE, SHORTEST_NODE_TTL};

/// Of so many updates of a key, one reads first. A client that updates it without pause would
/// otherwise hold a reservation whenever another writer tried to commit.
const TURNS: u64 = 8;

/// What a key's arbiter held a moment ago.
#[derive(Clone, Debug)]
pub struct Recalled {
    /// That of the route to its node.
    pub generation: u64,
    pub cas: u64,
    pub copy: Copy,
    /// Others are writing the key too. They would have to wait for a reservation, or depose its
    /// arbiter.
    pub is_contended: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    OnArbiter,
    OfNewKey,
}

#[derive(Debug)]
pub struct Reservation {
    kind: Kind,
    /// The generations of the routes on which it was sent, until those have answered.
    sent: SmallVec<[u64; 3]>,
    /// Those on which it was stored, each with its CAS value.
    stored: SmallVec<[(u64, u64); 3]>,
}

/// The replicas that a read phase is about to ask, and those that it has to do without.
#[derive(Clone, Copy)]
pub struct Reach<'a> {
    pub asked: &'a [NodeId],
    pub absent: &'a [NodeId],
}

impl Reservation {
    /// The reservation that is worth trying for these updates, if any, and its writes.
    pub fn plan(
        key: &Key,
        updates: &[Update],
        recalled: Option<&Recalled>,
        reach: Reach,
        env: &Env,
    ) -> Option<(Self, Batch)> {
        let view = env.view;
        // A node that has no room for a write drops the item, even if the condition does not hold.
        let is_calm = view.evicts
            && view.rings.len() == 1
            && reach.asked.len() >= view.majority()
            && env.flushes.floor(env.now) < env.now - BACKDATE;
        if !is_calm {
            return None;
        }
        let (kind, batch) = match recalled {
            Some(recalled) => (Kind::OnArbiter, on_arbiter(key, updates, recalled, reach, env)?),
            None => (Kind::OfNewKey, of_new_key(updates, reach, env)?),
        };
        let sent = batch.iter().map(|&(node, _)| view[node].generation()).collect::<Option<_>>()?;
        Some((Self { kind, sent, stored: SmallVec::new() }, batch))
    }

    /// Takes the answers to its writes, which come first, unless it has had them.
    pub fn take_answers(&mut self, answers: &mut impl Iterator<Item = Answer>) {
        for generation in std::mem::take(&mut self.sent) {
            if let Some(Answer::Done(found)) = answers.next() {
                self.stored.push((generation, found.cas));
            }
        }
    }

    /// Whether it was stored anywhere.
    pub fn was_made(&self) -> bool {
        !self.stored.is_empty()
    }

    /// Rewrites the copies that it is still on, as they are to the update that made it.
    pub fn resolve(&self, replicas: &mut [ReplicaState], env: &Env) {
        let is_complete = replicas.iter().all(|state| self.is_on(state, env));
        let is_slow =
            |state: &ReplicaState| env.links.state(state.replica.node) != LinkState::Prompt;
        let arbiter = replicas.iter().position(|state| !is_slow(state)).unwrap_or(0);
        for (index, state) in replicas.iter_mut().enumerate() {
            if !self.is_on(state, env) {
                continue;
            }
            state.copy = state.copy.take().and_then(|copy| match self.kind {
                Kind::OnArbiter => {
                    Some(Copy { promised: copy.version.ballot, arbiter: true, ..copy })
                }
                // Unless all have promised, nothing is ever written in its ballot.
                Kind::OfNewKey => is_complete.then_some(Copy { arbiter: index == arbiter, ..copy }),
            });
        }
    }

    /// Whether the next version is this update's alone, so that all replicas may get it at once.
    pub fn is_held(&self, snapshot: &Snapshot, env: &Env) -> bool {
        snapshot.arbiter().is_some_and(|arbiter| self.is_on(&snapshot[arbiter], env))
    }

    /// Whether the replica still holds the very item that it wrote there.
    pub fn is_on(&self, state: &ReplicaState, env: &Env) -> bool {
        let generation = env.view[state.replica.node].generation();
        let item = generation.zip(state.found.as_ref().map(|found| found.cas));
        item.is_some_and(|item| self.stored.contains(&item))
    }

    /// Whether the replica had no item until it came.
    pub fn has_filled(&self, state: &ReplicaState, env: &Env) -> bool {
        self.kind == Kind::OfNewKey && self.is_on(state, env)
    }
}

fn on_arbiter(
    key: &Key,
    updates: &[Update],
    recalled: &Recalled,
    reach: Reach,
    env: &Env,
) -> Option<Batch> {
    let (view, copy) = (env.view, &recalled.copy);
    let node = *reach.asked.iter().find(|&&n| view[n].generation() == Some(recalled.generation))?;
    let is_worth_it = reach.asked.len() > 1
        && !recalled.is_contended
        && copy.version.count % TURNS != TURNS - 1
        && view[node].trust.is_trusted()
        && copy.arbiter
        && copy.promised == copy.version.ballot
        && (env.flushes.floor(env.now)..=env.horizon).contains(&copy.promised.time)
        && copy.entry.expires.is_none_or(|expires| expires.since(env.now) > SHORTEST_NODE_TTL);
    if !is_worth_it {
        return None;
    }
    // A reservation that no successor follows would hold up the next writer.
    let max_value = max_value(view.item_size, key);
    let mut draft = Draft::new(Some(copy.entry.clone()), env.now, max_value, false);
    for update in updates {
        draft.apply(update);
    }
    draft.finish()?;
    let reserved = Copy { promised: copy.promised.reservation(), arbiter: false, ..copy.clone() };
    let ttl = copy.entry.node_ttl(env.now, view.retention(reach.absent, Replaces::Something));
    Some(vec![(node, Request::store(&reserved, Condition::Unchanged(recalled.cas), ttl))])
}

fn of_new_key(updates: &[Update], reach: Reach, env: &Env) -> Option<Batch> {
    let creates = match updates.first()? {
        Update::Client(Op::Store(Store { mode: Mode::Add, value, .. })) => {
            value.len() < env.view.item_size / 2
        }
        Update::Client(Op::Fetch(Fetch { vivify: Some(_), .. })) | Update::BeginLoad { .. } => true,
        _ => false,
    };
    if !creates || !reach.asked.iter().all(|&node| env.view[node].trust.is_trusted()) {
        return None;
    }
    let ballot = Ballot { time: env.now - BACKDATE, ..Ballot::default() }.reservation();
    let placeholder = Copy::placeholder(ballot, env.now);
    let ttl = placeholder.entry.node_ttl(env.now, None);
    let write = |&node| (node, Request::store(&placeholder, Condition::Missing, ttl));
    Some(reach.asked.iter().map(write).collect())
}
