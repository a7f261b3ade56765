//! Serving a key from the nodes, while its old server is kept the same.
//!
//! Two rules keep sidecars that race from leaving an old server stale:
//!
//! 1. A write to it is conditional on a token that was read *before* the nodes were. So each write
//!    carries a state at least as new as the one that it replaces.
//! 2. No reply rests on a state that the old server lacks, reads included. So a change whose
//!    sidecar was killed half-way is finished by whoever first sees it.
//!
//! `incr` and `decr` take no condition, so a request first claims the token that it has read. Any
//! write without a condition is also checked afterwards. A server that fails is exempt from the
//! second rule, and is named stale before a change is answered.

use std::time::Duration;

use futures_util::future::join;
use tokio::time::{Instant, sleep};

use super::difference::{Cause, Difference, counter, difference, earliest_expiry};
use super::gate::Gate;
use super::old::{
    Dialect, Held, OldServers, Search, ServerId, UNSPELLABLE, is_placeholder, placeholder,
};
use super::shared::Reading;
use super::state::Era;
use crate::consensus::import::{Expiry, Import};
use crate::consensus::transaction::UNKNOWN;
use crate::consensus::update::Update;
use crate::metrics::Event;
use crate::pool::keys::key_on_nodes;
use crate::protocol::{Arithmetic, Failure, Item, Key, Op, Reply, Store};

const MAX_ROUNDS: usize = 32;
/// A request that has claimed a counter needs one round trip to count. After this many looks at a
/// counter that has not changed, it is taken for dead.
const LOOKS_AT_CLAIMED: usize = 8;
/// An old server that fails at once is given up after this many tries, however long the timeout.
const MAX_FAILURES: usize = 16;
const RETRY: Duration = Duration::from_millis(10);
const UNSETTLED: Failure = Failure::Server("the key is changing too fast to update");

/// What a key holds, once the nodes have had the chance to import it.
#[derive(Debug)]
pub enum Current {
    Item(Item),
    Absent,
    /// The old server's value has no room for a header on the nodes.
    TooLarge,
}

impl Current {
    pub fn item(&self) -> Option<&Item> {
        if let Self::Item(item) = self { Some(item) } else { None }
    }
}

/// One request's work on one key.
pub struct Mirror<'a> {
    gate: &'a Gate,
    old: &'a OldServers,
    key: &'a Key,
    era: Era,
    /// The expiry that this server's list of keys gave.
    pub listed: Option<(ServerId, Expiry)>,
    /// The servers that this request has given up on.
    pub failed: Vec<ServerId>,
    /// Whether its last look at the key took in every server.
    pub has_asked_all: bool,
    /// The calls that failed, and the time that has gone into them.
    failures: usize,
    wasted: Duration,
}

impl<'a> Mirror<'a> {
    /// A server that has just kept a request waiting in vain is not asked. Requests that queue
    /// behind each other would each wait for it in turn.
    pub fn new(gate: &'a Gate, old: &'a OldServers, key: &'a Key, era: Era) -> Self {
        let is_recent = |at: &Instant| at.elapsed() < old.timeout;
        let is_given_up =
            |&id: &ServerId| gate.given_up.borrow().get(&old[id].name).is_some_and(is_recent);
        let failed = old.ids().filter(is_given_up).collect();
        let (listed, has_asked_all, failures, wasted) = Default::default();
        Self { gate, old, key, era, listed, failed, has_asked_all, failures, wasted }
    }

    /// What the key holds, on both sides.
    pub async fn read(&mut self) -> Result<Current, Failure> {
        let (search, current) = self.import().await?;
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
    pub async fn import(&mut self) -> Result<(Search, Current), Failure> {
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
            let on_nodes = self.gate.engine.fetch(key_on_nodes(self.key.clone())).await;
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
            let is_count = matches!(needed, Difference::Miscounted(_));
            let is_unconditional = held.token().is_none() && needed != Difference::None;
            match self.put_right(held, &search.duplicates, needed, wanted).await? {
                Written::Done if is_unconditional => cause = Cause::Read,
                Written::Done => return Ok(current),
                Written::Conflict => conflicts += 1,
                Written::NoRoom => has_no_room = true,
                // A count that went astray may have undone what those writers did.
                Written::Unsure if is_count => conflicts = 0,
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
        wanted: Option<&Item>,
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
            Difference::Miscounted(count) => self.count(held, count, wanted).await,
        }
    }

    /// Requests that each made up the same difference would overshoot, and then each take that
    /// back. So only the first to claim the counter as it was `held` counts.
    async fn count(
        &mut self,
        held: &Held,
        count: Arithmetic,
        wanted: Option<&Item>,
    ) -> Result<Written, Failure> {
        for turn in 0..MAX_ROUNDS {
            let claim = held.claim_key(self.key, turn).ok_or(UNSPELLABLE)?;
            match Written::of(&self.ask(held.server, &claim, placeholder()).await?) {
                Written::Done | Written::NoRoom => {}
                Written::Conflict => match self.await_change(held).await {
                    Some(written) => return Ok(written),
                    None => continue,
                },
                Written::Unsure => return Ok(Written::Unsure),
            }
            // A request that was taken for dead may have counted too.
            let number = |item: &Item| counter(&item.value);
            return match self.ask(held.server, self.key, Op::Arithmetic(count)).await? {
                Reply::Item(item) if number(&item) == wanted.and_then(number) => Ok(Written::Done),
                reply if Written::of(&reply) == Written::NoRoom => Ok(Written::NoRoom),
                _ => Ok(Written::Unsure),
            };
        }
        Err(UNSETTLED)
    }

    /// Waits for the request that has claimed a counter. `None` if that does not count.
    async fn await_change(&mut self, held: &Held) -> Option<Written> {
        for _ in 0..LOOKS_AT_CLAIMED {
            let began = Instant::now();
            let search = self.old.search(self.key, [held.server], self.limit()).await;
            if !search.failed.is_empty() {
                self.may_retry(began, &search.failed).await;
                return Some(Written::Unsure);
            }
            if search.chosen.is_none_or(|latest| !latest.is_same_as(held)) {
                return Some(Written::Conflict);
            }
            self.pause().await;
        }
        None
    }

    /// Takes the nodes' answer. `None` if both sides have to be asked again.
    async fn bring_in(
        &mut self,
        search: &Search,
        on_nodes: Reply,
        reading: &Reading,
    ) -> Result<Option<Current>, Failure> {
        let held = search.chosen.as_ref().filter(|held| !is_placeholder(&held.item));
        self.has_asked_all = self.usable(reading).len() == self.old.ids().len();
        let is_new = on_nodes == Reply::NotFound;
        let update = match (on_nodes, held) {
            (Reply::Failed(failure), _) => return Err(failure),
            // Only the old server knew when it would expire.
            (Reply::Item(item), None) if item.is_ttl_assumed && self.has_asked_all => {
                Update::Import(Import::expired(self.gate.engine.context.now()).into())
            }
            (Reply::Item(item), Some(held)) if item.is_ttl_assumed && self.listed.is_some() => {
                self.importing(held, reading)
            }
            (Reply::Item(item), _) => return Ok(Some(Current::Item(item))),
            (_, Some(held)) if !reading.state.is_flushed => self.importing(held, reading),
            _ => return Ok(Some(Current::Absent)),
        };
        let engine = &self.gate.engine;
        match engine.apply(key_on_nodes(self.key.clone()), update).await {
            Reply::Item(item) => {
                engine.context.meter.add(Event::ImportedKey, is_new.into());
                Ok(Some(Current::Item(item)))
            }
            Reply::NotFound => Ok(Some(Current::Absent)),
            Reply::Failed(Failure::TooLarge) => Ok(Some(Current::TooLarge)),
            Reply::Failed(failure) if failure != UNKNOWN => Err(failure),
            _ => {
                self.pause().await;
                Ok(None)
            }
        }
    }

    async fn pause(&self) {
        sleep(RETRY.mul_f64(self.gate.engine.context.random())).await;
    }

    fn importing(&self, Held { server, dialect, item }: &Held, reading: &Reading) -> Update {
        let read_at = self.gate.engine.context.now() - reading.asked.elapsed();
        let expiry = match (dialect, self.listed) {
            (Dialect::Classic, Some((lister, expiry))) if lister == *server => expiry,
            (Dialect::Classic, _) => Expiry::Assumed(read_at + self.old.settings.assumed_ttl),
            _ => earliest_expiry(item.ttl.map(u64::from), read_at),
        };
        let (value, flags, stale) = (item.value.clone(), item.flags, item.stale);
        Update::Import(Box::new(Import { value, flags, stale, expiry, read_at }))
    }

    fn usable(&self, reading: &Reading) -> Vec<ServerId> {
        let is_usable = |id: &ServerId| {
            !self.failed.contains(id) && !reading.state.is_stale(&self.old[*id].name)
        };
        self.old.ids().filter(is_usable).collect()
    }

    async fn search(&mut self, reading: &Reading) -> Search {
        loop {
            let began = Instant::now();
            let search = self.old.search(self.key, self.usable(reading), self.limit()).await;
            if search.failed.is_empty() || !self.may_retry(began, &search.failed).await {
                return search;
            }
        }
    }

    async fn write(&mut self, server: ServerId, op: Op) -> Result<Written, Failure> {
        Ok(Written::of(&self.ask(server, self.key, op).await?))
    }

    async fn ask(&mut self, server: ServerId, key: &Key, op: Op) -> Result<Reply, Failure> {
        self.gate.confirm(self.era).await?;
        let began = Instant::now();
        let reply = self.old.run_within(server, key, &op, self.limit()).await;
        self.gate.engine.context.meter.count(Event::MirroredWrite);
        if let Reply::Failed(why @ (Failure::Server(_) | Failure::Client(_))) = reply
            && why != UNSPELLABLE
        {
            self.may_retry(began, &[server]).await;
        }
        Ok(reply)
    }

    /// How long failed calls may take in all. The change and the stale mark are yet to be written.
    fn patience(&self) -> Duration {
        self.old.timeout * 5 / 6
    }

    /// How long the next call may take. A first failure leaves time for a second try, since it may
    /// have been this sidecar that stalled.
    fn limit(&self) -> Duration {
        let second_try = self.old.timeout / 3;
        (self.patience() - second_try).saturating_sub(self.wasted).max(second_try)
    }

    /// Gives the servers up if not.
    async fn may_retry(&mut self, began: Instant, servers: &[ServerId]) -> bool {
        self.failures += 1;
        self.wasted += began.elapsed() + RETRY;
        if self.failures == 1 || self.failures < MAX_FAILURES && self.wasted < self.patience() {
            sleep(RETRY).await;
            return true;
        }
        self.failed.extend(servers);
        let names = servers.iter().map(|&id| (self.old[id].name.clone(), Instant::now()));
        self.gate.given_up.borrow_mut().extend(names);
        false
    }

    /// Tells every sidecar that the servers in `failed` have missed a change.
    pub async fn give_up_on_failed(&self) -> Result<(), Failure> {
        let names: Vec<&str> = self.failed.iter().map(|&id| &*self.old[id].name).collect();
        if names.is_empty() {
            return Ok(());
        }
        self.gate.change(self.era, |state| state.with_stale(&names)).await
    }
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
