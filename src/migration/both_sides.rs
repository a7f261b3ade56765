//! One request's work on one key after a take-over, and its calls to the old servers.
//!
//! An old server that keeps failing is given up, and is named stale before a change is answered.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::gate::Gate;
use super::old::{Dialect, OldServers, Search, ServerId, UNSPELLABLE};
use super::shared::Reading;
use super::state::{Era, State};
use crate::metrics::Event;
use crate::pool::keys::key_on_nodes;
use crate::protocol::{Failure, Key, Op, Reply};

/// How often a request goes back to ask both sides.
pub const MAX_ROUNDS: usize = 32;
pub const UNSETTLED: Failure = Failure::Server("the key is changing too fast to update");
/// An old server that fails at once is given up after this many tries, however long the timeout.
const MAX_FAILURES: usize = 16;
const RETRY: Duration = Duration::from_millis(10);

pub struct BothSides<'a> {
    pub gate: &'a Gate,
    pub old: &'a OldServers,
    pub key: &'a Key,
    pub era: Era,
    /// Otherwise a key that changes is deleted from the old servers.
    pub is_mirrored: bool,
    /// The servers that this request has given up on.
    pub failed: Vec<ServerId>,
    /// Whether its last look at the key took in every server.
    pub has_asked_all: bool,
    /// The calls that failed, and the time that has gone into them.
    failures: usize,
    wasted: Duration,
}

impl<'a> BothSides<'a> {
    /// A server that has just kept a request waiting in vain is not asked. Requests that queue
    /// behind each other would each wait for it in turn.
    pub fn new(gate: &'a Gate, old: &'a OldServers, key: &'a Key, state: &State) -> Self {
        let is_recent = |at: &Instant| at.elapsed() < old.timeout;
        let is_given_up =
            |&id: &ServerId| gate.given_up.borrow().get(&old[id].name).is_some_and(is_recent);
        Self {
            gate,
            old,
            key,
            era: state.era,
            is_mirrored: state.is_mirrored(),
            failed: old.ids().filter(is_given_up).collect(),
            has_asked_all: false,
            failures: 0,
            wasted: Duration::ZERO,
        }
    }

    pub async fn on_nodes(&self) -> Reply {
        self.gate.engine.fetch(key_on_nodes(self.key.clone())).await
    }

    pub async fn pause(&self) {
        sleep(RETRY.mul_f64(self.gate.engine.context.random())).await;
    }

    pub fn usable(&self, reading: &Reading) -> Vec<ServerId> {
        let is_usable = |id: &ServerId| {
            !self.failed.contains(id) && !reading.state.is_stale(&self.old[*id].name)
        };
        self.old.ids().filter(is_usable).collect()
    }

    pub async fn search(&mut self, reading: &Reading) -> Search {
        loop {
            let began = Instant::now();
            let search = self.old.search(self.key, self.usable(reading), self.limit()).await;
            // It tells no TTL, though the take-over did not find so. A mirror would keep its keys
            // past their expiry.
            if let Some(held) = &search.chosen
                && held.dialect == Dialect::Classic
                && self.is_mirrored
            {
                self.failed.push(held.server);
                continue;
            }
            if search.failed.is_empty() || !self.may_retry(began, &search.failed).await {
                self.has_asked_all = self.usable(reading).len() == self.old.ids().len();
                return search;
            }
        }
    }

    pub async fn ask(&mut self, server: ServerId, op: Op) -> Result<Reply, Failure> {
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
