//! Serving a key from the nodes, while its old server is kept the same.
//!
//! Two rules keep sidecars that race from leaving an old server stale:
//!
//! 1. A write to it is conditional on a token that was read *before* the nodes were. So each write
//!    carries a state at least as new as the one that it replaces.
//! 2. No reply rests on a state that the old server lacks, reads included. So a change whose
//!    sidecar was killed half-way is finished by whoever first sees it.
//!
//! A write that cannot be conditional is checked afterwards. A server that fails is exempt from the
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
use crate::metrics::Event;
use crate::protocol::{Failure, Item, Key, Op, Reply, Store};
use crate::replication::{Expiry, Import, UNKNOWN, Update, key_on_nodes};

const MAX_ROUNDS: usize = 32;
/// Sidecars that count on an old server at once get in each other's way. After this many tries the
/// counter is stored instead.
const MAX_COUNTS: usize = 12;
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
        self.write_through(Cause::Read, current.item().is_some()).await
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

    /// Makes the old servers hold what the nodes do, but for those that end up in `failed`.
    pub async fn write_through(
        &mut self,
        mut cause: Cause,
        mut expects_item: bool,
    ) -> Result<Current, Failure> {
        let (mut conflicts, mut counts, mut has_no_room) = (0, 0, false);
        for _ in 0..MAX_ROUNDS {
            let reading = self.gate.fresh_in(self.era).await?;
            let (mut search, home) = (self.search(&reading).await, self.old.home(self.key));
            let is_home_open = self.usable(&reading).contains(&home);
            if search.chosen.is_none() && expects_item && is_home_open && !has_no_room {
                has_no_room = self.write(home, placeholder()).await? == Written::NoRoom;
                search = self.search(&reading).await;
            }
            let on_nodes = self.gate.engine.fetch(key_on_nodes(self.key.clone())).await;
            let Some(mut current) = self.bring_in(&search, on_nodes, &reading).await? else {
                continue;
            };
            let on_old = search.chosen.as_ref().map(|held| &held.item);
            // The second of those writers read the nodes after this one's change.
            let is_overtaken = conflicts >= 2 && on_old.is_some_and(|item| !is_placeholder(item));
            if is_overtaken && counts == 0 || matches!(current, Current::TooLarge) {
                return Ok(current);
            }
            if let Current::Item(item) = &mut current {
                item.is_ttl_assumed &= counts < MAX_COUNTS;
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
            counts += usize::from(matches!(needed, Difference::Miscounted(_)));
            let is_unconditional = held.token().is_none() && needed != Difference::None;
            match self.put_right(held, &search.duplicates, needed, wanted).await? {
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
            // This write has no condition, so its result has to show that nobody came between.
            Difference::Miscounted(count) => {
                let number = |item: &Item| counter(&item.value);
                match self.ask(held.server, Op::Arithmetic(count)).await? {
                    Reply::Item(item) if number(&item) == wanted.and_then(number) => {
                        Ok(Written::Done)
                    }
                    _ => {
                        self.pause().await;
                        Ok(Written::Unsure)
                    }
                }
            }
        }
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
        Ok(match self.ask(server, op).await? {
            Reply::Exists | Reply::NotStored | Reply::NotFound => Written::Conflict,
            Reply::Failed(Failure::TooLarge | Failure::OutOfMemory | UNSPELLABLE) => {
                Written::NoRoom
            }
            Reply::Failed(_) => Written::Unsure,
            _ => Written::Done,
        })
    }

    async fn ask(&mut self, server: ServerId, op: Op) -> Result<Reply, Failure> {
        self.gate.confirm(self.era).await?;
        let began = Instant::now();
        let reply = self.old.run_within(server, self.key, &op, self.limit()).await;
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
