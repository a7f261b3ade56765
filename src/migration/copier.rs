//! Copying the keys that nobody asks for. One sidecar does it at a time, and leaves its progress in
//! the mark for the next.

use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, sleep, sleep_until};
use tracing::info;

use super::both_sides::{BothSides, UNSETTLED};
use super::difference::earliest_expiry;
use super::gate::Gate;
use super::import::Current;
use super::old::{OldServers, OwnStats, ServerId, UNREACHABLE};
use super::state::{Listing, Progress, Side, State};
use super::{canaries, permit};
use crate::clock::Timestamp;
use crate::consensus::import::Import;
use crate::node::{DumpError, DumpedItem, dump};
use crate::pool::keys::Mark;
use crate::pool::marks::lease::Lease;
use crate::protocol::Failure;
use crate::sorter::{Entry, Sorted, Sorter};
use crate::sync::lock;

const POLL: Duration = Duration::from_millis(200);
const RETRY: Duration = Duration::from_secs(1);
/// Its crawler may have been turned on since.
const ASK_FOR_LIST_AGAIN: Duration = Duration::from_secs(30);
const BUSY_CRAWLER_AWAITED: Duration = Duration::from_secs(30);
const SAVE_EVERY: Duration = Duration::from_secs(1);
const PAGE: usize = 256;
/// Each holds a value of a size that is not known beforehand.
const KEYS_AT_ONCE: usize = 32;

#[derive(Debug, thiserror::Error)]
enum CopyError {
    #[error(transparent)]
    List(#[from] DumpError),
    #[error("{}", .0.text())]
    Key(Failure),
    /// The era is over, or there is nothing left to copy from the server.
    #[error("it was called off")]
    CalledOff,
}

impl From<Failure> for CopyError {
    fn from(failure: Failure) -> Self {
        Self::Key(failure)
    }
}

/// A server's keys, each with its expiry on that server's clock, or 0.
struct List {
    keys: Sorted<1>,
    /// What that clock showed, and the sidecar's time just before.
    clock: (u64, Timestamp),
    count: u64,
}

/// Runs until `stopping` ends.
pub async fn copy_keys(gate: &Gate, stopping: impl AsyncFn()) {
    let mut refused_at: Option<Instant> = None;
    loop {
        let view_changed = gate.engine.context.shared.next_view();
        let has_table = gate.old_servers().is_some();
        tokio::select! {
            biased;
            () = stopping() => return,
            () = sleep(POLL), if has_table => {}
            () = view_changed, if !has_table => {}
        }
        let (Some(old), Some(reading)) = (gate.old_servers(), gate.shared.latest()) else {
            continue;
        };
        let asks_again = refused_at.is_some_and(|at| at.elapsed() >= ASK_FOR_LIST_AGAIN);
        let servers = servers_to_list(&old, &reading.state, asks_again);
        if asks_again || refused_at.is_none() {
            refused_at = Some(Instant::now());
        }
        if servers.is_empty() {
            lock(&gate.shared.findings).copy_error = None;
            continue;
        }
        let Some(lease) = Lease::acquire(&gate.engine, Mark::MigrationLease).await else {
            continue;
        };
        let copier = Copier { gate, old: &old, at_start: &reading.state };
        tokio::select! {
            biased;
            () = stopping() => {}
            () = lease.renew_until_lost() => {}
            () = copier.copy_servers(&servers) => {}
        }
        lease.release().await;
    }
}

fn servers_to_list(old: &OldServers, state: &State, asks_again: bool) -> Vec<ServerId> {
    let is_due = |&id: &ServerId| {
        let name = &old[id].name;
        state.era.side() == Side::Nodes
            && !state.is_switching()
            && state.has_keys_to_copy(name)
            && (asks_again || state.progress(name).listing == Listing::Pending)
    };
    old.ids().filter(is_due).collect()
}

struct Copier<'a> {
    gate: &'a Gate,
    old: &'a OldServers,
    /// The copy ends with this state's era.
    at_start: &'a State,
}

impl Copier<'_> {
    async fn copy_servers(&self, servers: &[ServerId]) {
        let mut last_error = None;
        for &server in servers {
            match self.copy_server(server).await {
                Ok(()) | Err(CopyError::CalledOff) => {}
                Err(why) => last_error = Some(format!("{}: {why}", self.old[server].name)),
            }
        }
        lock(&self.gate.shared.findings).copy_error.clone_from(&last_error);
        if last_error.is_some() {
            sleep(RETRY).await;
        }
    }

    async fn copy_server(&self, server: ServerId) -> Result<(), CopyError> {
        let name = &self.old[server].name;
        self.gate.read().await?;
        let mut progress = self.progress_if_wanted(server).await?;
        let Some(mut list) = self.list(server, progress.next_hash).await? else {
            return self.save(server, Progress { listing: Listing::Refused, ..progress }).await;
        };
        info!(server = name, keys = list.count, "copying an old server's keys");
        (progress.listing, progress.keys_total) = (Listing::Pending, list.count);
        let mut saved_at: Option<Instant> = None;
        loop {
            if saved_at.is_none_or(|at| at.elapsed() >= SAVE_EVERY) {
                self.save(server, progress).await?;
                saved_at = Some(Instant::now());
            }
            self.progress_if_wanted(server).await?;
            let mut page = list.keys.take(PAGE).map_err(DumpError::Spool)?;
            page.dedup_by(|one, other| one.key == other.key);
            let Some(last) = page.last() else { break };
            progress.keys_too_large += self.copy_page(&page, list.clock).await?;
            progress.keys_checked += page.len() as u64;
            progress.next_hash = last.key.digest();
        }
        self.save(server, Progress { listing: Listing::Copied, ..progress }).await?;
        info!(server = name, keys = progress.keys_checked, "an old server's keys are copied");
        Ok(())
    }

    async fn progress_if_wanted(&self, server: ServerId) -> Result<Progress, CopyError> {
        let (state, name) = (self.gate.enter().await?.state, &self.old[server].name);
        let is_wanted = state.era == self.at_start.era
            && state.has_keys_to_copy(name)
            && self.gate.old_servers().is_some_and(|old| old.settings == self.old.settings);
        is_wanted.then(|| state.progress(name)).ok_or(CopyError::CalledOff)
    }

    async fn save(&self, server: ServerId, progress: Progress) -> Result<(), CopyError> {
        let name = &self.old[server].name;
        Ok(self.gate.change(self.at_start.era, |state| state.with_progress(name, progress)).await?)
    }

    /// The keys from this hash on. `None` if the server lists none.
    async fn list(&self, server: ServerId, from_hash: u64) -> Result<Option<List>, CopyError> {
        let server = &self.old[server];
        server.session().await?;
        let endpoint = server.endpoint().ok_or(UNREACHABLE)?;
        let asked_at = self.gate.engine.context.now();
        // memcached's own proxy would list the cache beside it, and not the servers behind it.
        let Some(OwnStats { time, items: count }) = server.own_stats().await? else {
            return Ok(None);
        };
        let mut sorter = Sorter::default();
        let settings = self.gate.engine.context.peers().view.settings.clone();
        let keep = |DumpedItem { key, expires, .. }| {
            let is_reserved = permit::is_its_key(&key) || canaries::is_one_of_their_keys(&key);
            if key.digest() < from_hash || is_reserved || !settings.serves(key.as_bytes()) {
                return Ok(());
            }
            sorter.push(Entry { order: 0, key, data: [expires.unwrap_or(0)] })
        };
        match dump(&server.dialer, &endpoint, BUSY_CRAWLER_AWAITED, keep).await {
            Ok(()) => {}
            Err(DumpError::Disabled(_)) => return Ok(None),
            Err(error) => return Err(error.into()),
        }
        let keys = sorter.finish().map_err(DumpError::Spool)?;
        Ok(Some(List { keys, clock: (time, asked_at), count }))
    }

    /// Keeps to the pace of a refill. Returns how many of the values were too large.
    async fn copy_page(
        &self,
        page: &[Entry<1>],
        (time, asked_at): (u64, Timestamp),
    ) -> Result<u64, Failure> {
        let began = Instant::now();
        let copy = async |Entry { key, data: [expires], .. }: &Entry<1>| {
            let mut both = BothSides::new(self.gate, self.old, key, self.at_start);
            let current = match both.is_mirrored {
                true => both.ask_both().await?.1,
                false => both.read_unmirrored().await?,
            };
            if !both.failed.is_empty() {
                return Err(UNREACHABLE);
            }
            // A release that cannot tell a TTL has it in its list.
            if let Some(item) = current.item().filter(|item| item.is_ttl_assumed) {
                let left = (*expires != 0).then(|| expires.saturating_sub(time));
                let (value, flags, stale) = (item.value.clone(), item.flags, item.stale);
                let expiry = earliest_expiry(left, asked_at);
                // As old as this, it changes only a key that the nodes hold.
                both.import(Import { value, flags, stale, expiry, read_at: Timestamp::ZERO })
                    .await?
                    .ok_or(UNSETTLED)?;
            }
            let size = current.item().map_or(0, |item| item.value.len());
            Ok((size as u64, u64::from(matches!(current, Current::TooLarge))))
        };
        let sum = async |(bytes, large): (u64, u64), (size, is_large): (u64, u64)| {
            Ok((bytes + size, large + is_large))
        };
        let copies = stream::iter(page).map(copy).buffer_unordered(KEYS_AT_ONCE);
        let (bytes, too_large) = copies.try_fold((0, 0), sum).await?;
        let settings = self.gate.engine.context.peers().view.settings.clone();
        let for_keys = page.len() as f64 / f64::from(settings.sweep_keys_per_second);
        let for_bytes = bytes as f64 / settings.sweep_bytes_per_second as f64;
        sleep_until(began + Duration::from_secs_f64(for_keys.max(for_bytes))).await;
        Ok(too_large)
    }
}
