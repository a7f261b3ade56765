//! One sidecar whose heartbeat is overdue, from the first reading of its journal to its removal.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::join_all;
use hashbrown::HashSet;
use tokio::time::Instant;
use xxhash_rust::xxh3::xxh3_64;

use super::heartbeat::{self, Heartbeat};
use super::pages::{self, Page};
use super::round::Round;
use crate::clock::Timestamp;
use crate::cluster::SidecarId;
use crate::protocol::Key;
use crate::replication::{Context, Mark, journaled_writes};
use crate::timing::SIDECAR_GONE_AFTER;

/// While several nodes are out, its journal is kept this long, in case they hold its only pages.
const KEPT_AMID_FAILURES: Duration = Duration::from_secs(60);

pub struct OverdueSidecar {
    id: SidecarId,
    heartbeat: Heartbeat,
    /// When this heartbeat was first read.
    heard_at: Instant,
    is_gone: bool,
    /// The hashes of the pages whose writes have been noted, so that they are not finished again
    /// at each reading.
    noted_pages: BTreeSet<u64>,
    /// The keys of those writes, until they are finished.
    keys: HashSet<Key>,
}

impl OverdueSidecar {
    pub fn new(id: SidecarId, heartbeat: Heartbeat) -> Self {
        let (is_gone, noted_pages, keys) = Default::default();
        Self { id, heartbeat, heard_at: Instant::now(), is_gone, noted_pages, keys }
    }

    pub fn update_heartbeat(&mut self, heartbeat: Heartbeat) {
        if heartbeat != self.heartbeat {
            (self.heartbeat, self.heard_at, self.is_gone) = (heartbeat, Instant::now(), false);
        }
    }

    /// Notes the writes that it may not have finished. Once it is gone and they are all finished,
    /// this removes its marks, and returns its id.
    pub async fn check_journal(
        &mut self,
        round: &Round<'_>,
        context: &Context,
    ) -> Option<SidecarId> {
        let silence = self.heard_at.elapsed();
        if silence >= SIDECAR_GONE_AFTER && !std::mem::replace(&mut self.is_gone, true) {
            // While it lived, a write could land after its key had been repaired.
            self.noted_pages.clear();
        }
        self.keys.retain(|key| context.board.unfinished.of(key).is_some());
        let journals = join_all(round.nodes().map(|node| pages::read(round, node, self.id))).await;
        let pages = Vec::from_iter(journals.into_iter().flatten());
        let is_finished = self.note(&pages, context) && self.keys.is_empty();
        if !self.is_gone || !is_finished || !round.is_complete() && silence < KEPT_AMID_FAILURES {
            return None;
        }
        for page in pages {
            round.remove(page.node, &Mark::Journal(self.id, page.number).key());
        }
        heartbeat::remove(round, self.id);
        Some(self.id)
    }

    /// Returns whether there was room for all the writes.
    fn note(&mut self, pages: &[Page], context: &Context) -> bool {
        let (Heartbeat { written_at, finished_until }, now) = (self.heartbeat, context.now());
        // Its clock may have been ahead for a while, at its last heartbeat or at an old page.
        let earliest = if finished_until > now { Timestamp::ZERO } else { finished_until };
        let span = earliest..=context.horizon(now.max(written_at));
        let (noted_before, mut has_noted_all) = (std::mem::take(&mut self.noted_pages), true);
        for page in pages {
            let mut writes = journaled_writes(&page.bytes)
                .filter(|(_, write)| span.contains(&write.journaled_at));
            let note = |(key, write)| {
                let has_room = context.board.unfinished.note(&key, write);
                self.keys.extend(has_room.then_some(key));
                has_room
            };
            let hash = xxh3_64(&page.bytes);
            if noted_before.contains(&hash) || writes.all(note) {
                self.noted_pages.insert(hash);
            } else {
                has_noted_all = false;
            }
        }
        has_noted_all
    }
}
