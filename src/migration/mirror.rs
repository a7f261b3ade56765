//! Serving a key from the nodes, while its old server is kept the same.
//!
//! Two rules keep sidecars that race from leaving an old server stale:
//!
//! 1. A write to it is conditional on a token that was read *before* the nodes were. So each write
//!    carries a state at least as new as the one that it replaces.
//! 2. No reply rests on a state that the old server lacks, reads included. So a change whose
//!    sidecar was killed half-way is finished by whoever first sees it.
//!
//! A server that gives no tokens is read again after each write. One that fails is exempt from the
//! second rule.

use futures_util::future::join;

use super::both_sides::{BothSides, MAX_ROUNDS, UNSETTLED};
use super::difference::{Cause, Difference, difference};
use super::gate::Gate;
use super::import::Current;
use super::old::{
    Held, OldServers, Search, ServerId, UNREACHABLE, UNSPELLABLE, is_placeholder, placeholder,
};
use super::state::State;
use super::walk::for_each_stored_key;
use crate::pool::keys::{client_key, key_on_nodes};
use crate::protocol::{Failure, Key, Op, Reply, Store};

impl BothSides<'_> {
    /// What the key holds, on both sides.
    pub async fn read_mirrored(&mut self) -> Result<Current, Failure> {
        let (search, current) = self.ask_both().await?;
        let (on_old, now) = (search.chosen.map(|held| held.item), self.gate.engine.context.now());
        let is_same =
            difference(on_old.as_ref(), current.item(), Cause::Read, now) == Difference::None;
        if is_same || !self.failed.is_empty() || matches!(current, Current::TooLarge) {
            return Ok(current);
        }
        // The old server has then reached this state, but perhaps not the nodes' latest.
        match self.write_through(Cause::Read, current.item().is_some()).await? {
            Current::TooLarge => Ok(Current::TooLarge),
            Current::Item(_) | Current::Absent => Ok(current),
        }
    }

    /// Asks both sides at once, and gives the nodes the key if they do not know it.
    pub async fn ask_both(&mut self) -> Result<(Search, Current), Failure> {
        for _ in 0..MAX_ROUNDS {
            let (gate, reading) = (self.gate, self.gate.fresh_in(self.era).await?);
            let on_nodes = gate.engine.fetch(key_on_nodes(self.key.clone()));
            let (search, on_nodes) = join(self.search(&reading), on_nodes).await;
            if let Some(current) = self.bring_in(&search, on_nodes, &reading).await? {
                return Ok((search, current));
            }
        }
        Err(UNSETTLED)
    }

    /// Makes the old servers hold what the nodes do now, or a later state, but for those that end
    /// up in `failed`.
    pub async fn write_through(
        &mut self,
        mut cause: Cause,
        mut expects_item: bool,
    ) -> Result<Current, Failure> {
        let (mut conflicts, mut has_no_room) = (0, false);
        for _ in 0..MAX_ROUNDS {
            let reading = self.gate.fresh_in(self.era).await?;
            let (mut search, home) = (self.search(&reading).await, self.old.home(self.key));
            let is_home_open = self.usable(&reading).contains(&home);
            if search.chosen.is_none() && expects_item && is_home_open && !has_no_room {
                has_no_room = self.write(home, placeholder()).await? == Written::NoRoom;
                search = self.search(&reading).await;
            }
            let on_nodes = self.on_nodes().await;
            let Some(current) = self.bring_in(&search, on_nodes, &reading).await? else {
                continue;
            };
            let on_old = search.chosen.as_ref().map(|held| &held.item);
            // The second of those writers read the nodes after this one's change.
            let is_overtaken = conflicts >= 2 && on_old.is_some_and(|item| !is_placeholder(item));
            if is_overtaken || matches!(current, Current::TooLarge) {
                return Ok(current);
            }
            let wanted = current.item().filter(|_| !has_no_room);
            let needed = difference(on_old, wanted, cause, self.gate.engine.context.now());
            expects_item = needed == Difference::Missing;
            let Some(held) = &search.chosen else {
                if expects_item && is_home_open {
                    continue;
                }
                return Ok(current);
            };
            let is_unconditional = held.token().is_none() && needed != Difference::None;
            match self.put_right(held, &search.duplicates, needed).await? {
                Written::Done if is_unconditional => cause = Cause::Read,
                Written::Done => return Ok(current),
                Written::Conflict => conflicts += 1,
                Written::NoRoom => has_no_room = true,
                Written::Unsure => {}
            }
        }
        Err(UNSETTLED)
    }

    async fn put_right(
        &mut self,
        held: &Held,
        duplicates: &[Held],
        needed: Difference,
    ) -> Result<Written, Failure> {
        // They go first, or one of them could be taken for the key's value.
        for other in duplicates {
            if self.write(other.server, other.removal()).await? != Written::Done {
                return Ok(Written::Unsure);
            }
        }
        match needed {
            Difference::None | Difference::Missing => Ok(Written::Done),
            Difference::Surplus => self.write(held.server, held.removal()).await,
            Difference::Outdated(store) => {
                self.write(held.server, Op::Store(Store { cas: held.token(), ..store })).await
            }
        }
    }

    async fn write(&mut self, server: ServerId, op: Op) -> Result<Written, Failure> {
        Ok(Written::of(&self.ask(server, op).await?))
    }
}

/// For going back after a flush. That reaches the old servers a moment after the nodes, and there
/// removes what was written in between too.
pub async fn mirror_every_key(gate: &Gate, old: &OldServers, state: &State) -> Result<(), Failure> {
    let mirror = async |stored: Key| {
        let Some(key) = client_key(&stored) else { return Ok(()) };
        let mut sides = BothSides::new(gate, old, &key, state);
        sides.read_mirrored().await?;
        sides.failed.is_empty().then_some(()).ok_or(UNREACHABLE)
    };
    for_each_stored_key(gate, mirror).await
}

/// How a write to an old server ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Written {
    Done,
    /// Another writer came first.
    Conflict,
    /// It cannot hold the item, and so is to hold none.
    NoRoom,
    /// The key has to be read again to tell.
    Unsure,
}

impl Written {
    fn of(reply: &Reply) -> Self {
        match *reply {
            Reply::Exists | Reply::NotStored | Reply::NotFound => Self::Conflict,
            Reply::Failed(Failure::TooLarge | Failure::OutOfMemory | UNSPELLABLE) => Self::NoRoom,
            Reply::Failed(_) => Self::Unsure,
            _ => Self::Done,
        }
    }
}
