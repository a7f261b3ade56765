//! Serving a key from the nodes, for old servers that cannot be kept the same.
//!
//! A proxy's CAS token may be one replica's, and its miss may only mean that a server is down. So
//! nothing is stored there, and its misses are not believed. A key is deleted there before it first
//! changes. That delete may not reach the server that holds the key, so the nodes also keep a
//! *change record*, and a key that has one is never imported.

use futures_util::future::join;
use tracing::warn;

use super::both_sides::{BothSides, MAX_ROUNDS, UNSETTLED};
use super::evictions::have_grown;
use super::gate::Gate;
use super::import::Current;
use super::old::{LOST, OldServers, Search, ServerId, UNREACHABLE, UNSPELLABLE};
use super::shared::Reading;
use super::state::State;
use super::walk::for_each_stored_key;
use crate::consensus::transaction::{NO_MAJORITY, UNKNOWN};
use crate::consensus::update::Update;
use crate::pool::keys::{change_record, is_change_record};
use crate::protocol::{Delete, Failure, Key, Mode, Op, Reply, Store, Ttl};

const EVICTED: Failure = Failure::Server("the nodes have evicted some of their records");

impl BothSides<'_> {
    /// What the key holds. The old servers are asked only if the nodes know nothing of it.
    pub async fn read_unmirrored(&mut self) -> Result<Current, Failure> {
        for _ in 0..MAX_ROUNDS {
            let reading = self.gate.fresh_in(self.era).await?;
            let (mut on_nodes, mut search) = (self.on_nodes().await, Search::default());
            if on_nodes == Reply::NotFound && self.may_be_imported(&reading) {
                if !self.has_changed().await? {
                    search = self.search(&reading).await;
                }
                if search.chosen.is_some()
                    && !are_records_whole(self.gate, self.old, &reading.state).await?
                {
                    continue;
                }
                // Another request may have imported it since, and deleted it there.
                if search.chosen.is_none() {
                    on_nodes = self.on_nodes().await;
                }
            }
            match self.bring_in(&search, on_nodes, &reading).await? {
                // It has ended on the nodes, and must not be imported again.
                Some(Current::Absent) if search.chosen.is_some() => {
                    return self.invalidate().await.map(|()| Current::Absent);
                }
                Some(current) => return Ok(current),
                None => {}
            }
        }
        Err(UNSETTLED)
    }

    /// Makes the key the nodes' alone. They must have had the chance to import it.
    pub async fn invalidate(&mut self) -> Result<(), Failure> {
        let reading = self.gate.fresh_in(self.era).await?;
        let (gate, key, is_needed) = (self.gate, self.key, self.may_be_imported(&reading));
        let recording = async { if is_needed { record_change(gate, key).await } else { Ok(()) } };
        let deleting = async {
            for server in self.usable(&reading) {
                self.delete_on(server).await?;
            }
            self.give_up_on_failed().await
        };
        let (recorded, deleted) = join(recording, deleting).await;
        recorded.and(deleted)
    }

    fn may_be_imported(&self, Reading { state, .. }: &Reading) -> bool {
        !state.is_flushed && self.old.in_use(state).next().is_some()
    }

    async fn has_changed(&self) -> Result<bool, Failure> {
        match self.gate.engine.fetch(change_record(self.key)).await {
            Reply::Failed(failure) => Err(failure),
            reply => Ok(reply != Reply::NotFound),
        }
    }

    async fn delete_on(&mut self, server: ServerId) -> Result<(), Failure> {
        while !self.failed.contains(&server) {
            match self.ask(server, Op::Delete(Delete::default())).await? {
                Reply::Failed(LOST | UNREACHABLE) => {}
                // After an error of its own, a proxy may send a second try to another server.
                Reply::Failed(failure) if failure != UNSPELLABLE => self.failed.push(server),
                _ => break,
            }
        }
        Ok(())
    }
}

/// Its value is the key. A `set` would drop an earlier record from a node that has no room.
async fn record_change(gate: &Gate, key: &Key) -> Result<(), Failure> {
    let record = Store::new(Mode::Add, key.as_bytes().to_vec().into(), 0, Ttl::FOREVER);
    for _ in 0..MAX_ROUNDS {
        let add = Update::Client(Op::Store(record.clone()));
        match gate.engine.apply(change_record(key), add).await {
            Reply::Failed(UNKNOWN) => {}
            Reply::Failed(failure) => return Err(failure),
            _ => return Ok(()),
        }
    }
    Err(UNSETTLED)
}

/// Whether every change record that was stored is still there. If the nodes have evicted anything,
/// that is not known, and the old servers are named stale.
pub async fn are_records_whole(
    gate: &Gate,
    old: &OldServers,
    state: &State,
) -> Result<bool, Failure> {
    let names = Vec::from_iter(old.in_use(state).map(|server| &*server.name));
    let Some(at_take_over) = state.invalidation.as_ref().filter(|_| !names.is_empty()) else {
        return Ok(false);
    };
    let now = gate.evictions.read(&gate.engine.context).await.ok_or(NO_MAJORITY)?;
    if !have_grown(at_take_over, &now) {
        return Ok(true);
    }
    gate.change(state.era, |state| state.with_stale(&names)).await?;
    warn!("the nodes are evicting, so it is no longer known which keys the old servers may give");
    Ok(false)
}

/// For going back: deletes each key that has changed once more, in case a server behind a proxy was
/// out of reach the first time.
pub async fn delete_changed_keys(
    gate: &Gate,
    old: &OldServers,
    state: &State,
) -> Result<(), Failure> {
    let delete = async |record: Key| {
        if !is_change_record(&record) {
            return Ok(());
        }
        let key = match gate.engine.fetch(record).await {
            Reply::Item(record) => Key::new(&record.value).ok_or(UNKNOWN)?,
            Reply::Failed(failure) => return Err(failure),
            _ => return Ok(()),
        };
        for server in old.iter() {
            match server.run(&key, &Op::Delete(Delete::default())).await {
                Reply::Failed(failure) if failure != UNSPELLABLE => return Err(failure),
                _ => {}
            }
        }
        Ok(())
    };
    for_each_stored_key(gate, delete).await?;
    are_records_whole(gate, old, state).await?.then_some(()).ok_or(EVICTED)
}
