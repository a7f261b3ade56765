//! What an update expects to read, and the writes with which it reserves its key on that guess.

use super::io::Env;
use super::read_phase::ReadPhase;
use super::reservation::Bid;
use crate::consensus::copy::{Copy, max_value};
use crate::consensus::update::{Draft, Update};
use crate::consensus::version::Ballot;
use crate::node::Condition;
use crate::protocol::{Fetch, Key, Mode, Op, Store};
use crate::timing::{BACKDATE, SHORTEST_NODE_TTL};

/// Of so many updates of a key, one reads first. A client that updates it without pause would
/// otherwise hold a reservation whenever another writer tried to commit.
const TURNS: u64 = 8;

#[derive(Debug)]
pub enum Guess {
    /// It is to read first.
    None,
    /// The key has not been seen lately, so an update that creates one is likely to find none.
    Unseen,
    Recalled(Box<Recalled>),
}

/// What a key's arbiter held a moment ago.
#[derive(Clone, Debug)]
pub struct Recalled {
    /// That of the route to its node.
    pub generation: u64,
    pub cas: u64,
    pub copy: Copy,
    /// Others are writing the key too, and would have to wait for a reservation.
    pub is_contended: bool,
}

impl Guess {
    /// The reservation that is worth trying along with this read phase, if any.
    pub fn bid(&self, key: &Key, updates: &[Update], read: &ReadPhase, env: &Env) -> Option<Bid> {
        let view = env.view;
        // A node that has no room for a write drops the item, even if the condition does not hold.
        let is_calm = || {
            view.evicts
                && view.rings.len() == 1
                && read.asked().count() >= view.majority()
                && env.flushes.floor(env.now) < env.now - BACKDATE
        };
        match self {
            Self::Recalled(recalled) if is_calm() => on_arbiter(key, updates, recalled, read, env),
            Self::Unseen if creates(updates.first()?, env) && is_calm() => on_new_key(read, env),
            _ => None,
        }
    }
}

fn on_arbiter(
    key: &Key,
    updates: &[Update],
    recalled: &Recalled,
    read: &ReadPhase,
    env: &Env,
) -> Option<Bid> {
    let (view, copy) = (env.view, &recalled.copy);
    let node = read.asked().find(|&node| view[node].generation() == Some(recalled.generation))?;
    let is_sound = view[node].trust.is_trusted()
        && recalled.cas >= view[node].fence.limit(key)
        && !view.predates_move(key, copy.promised.time)
        && !view[node].is_witness
        && copy.arbiter
        && copy.promised == copy.version.ballot
        && (env.flushes.floor(env.now)..=env.horizon).contains(&copy.promised.time)
        && copy.entry.expires.is_none_or(|expires| expires.since(env.now) > SHORTEST_NODE_TTL);
    let is_worth_it = read.asked().count() > 1
        && !recalled.is_contended
        && copy.version.count % TURNS != TURNS - 1;
    if !is_sound || !is_worth_it {
        return None;
    }
    // A reservation that no successor follows would hold up the next writer.
    let max_value = max_value(view.item_size, key);
    let mut draft = Draft::new(Some(copy.entry.clone()), env.now, max_value);
    for update in updates {
        draft.apply(update);
    }
    draft.finish()?;
    Some(Bid {
        nodes: vec![node],
        copy: Copy { promised: copy.promised.reservation(), arbiter: false, ..copy.clone() },
        condition: Condition::Unchanged(recalled.cas),
        ttl: copy.entry.node_ttl(env.now),
    })
}

fn creates(update: &Update, env: &Env) -> bool {
    match update {
        // One that is too large writes nothing.
        Update::Client(Op::Store(Store { mode: Mode::Add, value, .. })) => {
            value.len() < env.view.item_size / 2
        }
        Update::Import(import) => import.value.len() < env.view.item_size / 2,
        Update::Client(Op::Fetch(Fetch { vivify: Some(_), .. })) | Update::BeginLoad { .. } => true,
        _ => false,
    }
}

fn on_new_key(read: &ReadPhase, env: &Env) -> Option<Bid> {
    if !read.asked().all(|node| env.view[node].trust.is_trusted()) {
        return None;
    }
    let ballot = Ballot { time: env.now - BACKDATE, ..Ballot::default() }.reservation();
    let copy = Copy::placeholder(ballot, env.now);
    let ttl = copy.entry.node_ttl(env.now);
    Some(Bid { nodes: read.asked().collect(), copy, condition: Condition::Missing, ttl })
}
