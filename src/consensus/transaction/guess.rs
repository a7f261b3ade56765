//! What an update expects to find, and whether that is worth a fast round.

use super::agreement::can_be_built_on;
use super::io::Env;
use super::read_phase::ReadPhase;
use super::recalled::Recalled;
use crate::consensus::copy::{Copy, Kind};
use crate::consensus::provisional::Standing;
use crate::consensus::update::Update;
use crate::protocol::{Fetch, Key, Mode, Op, Store};
use crate::timing::{BACKDATE, LEDGER_SPREAD, NODE_TICK, SHORTEST_NODE_TTL, TOMBSTONE_TTL};

/// A provisional copy is written again as the successor, so a larger value is not worth one.
pub const LARGEST_OFFER: usize = 1024;
/// Of so many updates of a key, one reads first. A client that updates it without pause would
/// otherwise have it reserved whenever another writer tried to commit.
const TURNS: u64 = 8;

#[derive(Debug)]
pub enum Guess {
    /// Others are writing the key too, or nodes are short of room. It is to read first.
    None,
    /// The key has not been seen lately, so an update that creates one is likely to find none.
    Unseen,
    Recalled(Box<Recalled>),
}

impl Guess {
    /// What the replicas are expected to hold. `None` if they are expected not to have the key.
    pub fn expected(&self, env: &Env) -> Option<&Recalled> {
        match self {
            Self::Recalled(recalled) if !is_dropped(&recalled.copy, env) => Some(recalled),
            _ => None,
        }
    }

    /// Otherwise the update had better read first.
    pub fn is_worth_trying(
        &self,
        key: &Key,
        updates: &[Update],
        read: &ReadPhase,
        env: &Env,
    ) -> bool {
        let view = env.view;
        let trusted = || read.asked().filter(|&node| view[node].trust.is_trusted()).count();
        let is_likely = match (self, self.expected(env)) {
            (Self::None, _) => false,
            (_, Some(recalled)) => is_a_sound_base(key, &recalled.copy, env),
            (_, None) => updates.first().is_some_and(creates) && trusted() == read.asked().count(),
        };
        // A node that has no room for a write drops the item, even if the condition does not hold.
        is_likely
            && view.evicts
            && view.rings.len() == 1
            && trusted() >= view.majority()
            && read.asked().all(Standing::has_nonce_for)
            && env.now.since(env.ledger_read_at) <= LEDGER_SPREAD
            && env.flushes.floor(env.now) < env.now - BACKDATE
    }
}

/// Whether the nodes may have let go of it by now.
fn is_dropped(Copy { entry, .. }: &Copy, env: &Env) -> bool {
    match entry.kind {
        Kind::Tombstone => entry.age(env.now) > TOMBSTONE_TTL - NODE_TICK,
        _ => entry.expires.is_some_and(|expires| env.now.since(expires) > SHORTEST_NODE_TTL),
    }
}

fn is_a_sound_base(key: &Key, copy: &Copy, env: &Env) -> bool {
    can_be_built_on(key, copy, env.now, env)
        && Standing::OTHER_NONCES.contains(&copy.version.ballot.nonce)
        && !copy.entry.ends_within(SHORTEST_NODE_TTL, env.now)
        && (copy.version.count % TURNS != TURNS - 1 || env.view.layout().copies == 1)
}

fn creates(update: &Update) -> bool {
    matches!(
        update,
        Update::Client(Op::Store(Store { mode: Mode::Add, .. }))
            | Update::Client(Op::Fetch(Fetch { vivify: Some(_), .. }))
            | Update::Import(_)
            | Update::BeginLoad { .. }
    )
}
