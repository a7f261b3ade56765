//! One sidecar whose heartbeat is overdue, from the first reading of its journal to its removal.

use std::collections::BTreeSet;

use futures_util::future::join_all;
use hashbrown::HashSet;
use tokio::time::Instant;
use xxhash_rust::xxh3::xxh3_64;

use super::heartbeat::{self, Heartbeat};
use super::pages::{self, Page};
use super::round::Round;
use crate::cluster::SidecarId;
use crate::protocol::Key;
use crate::replication::{Context, Mark, journaled_writes};
use crate::timing::SIDECAR_GONE_AFTER;

pub struct OverdueSidecar {
    id: SidecarId,
    heartbeat: Heartbeat,
    /// When this heartbeat was first read.
    heard_at: Instant,
    /// Its whole journal has been noted since then.
    is_noted: bool,
    /// The hashes of the pages whose writes have been noted, so that none is finished twice.
    noted_pages: BTreeSet<u64>,
    /// The keys of those writes, until they are finished.
    keys: HashSet<Key>,
}

impl OverdueSidecar {
    pub fn new(id: SidecarId, heartbeat: Heartbeat) -> Self {
        let (is_noted, noted_pages, keys) = Default::default();
        Self { id, heartbeat, heard_at: Instant::now(), is_noted, noted_pages, keys }
    }

    pub fn hear(&mut self, heartbeat: Heartbeat) {
        if heartbeat != self.heartbeat {
            (self.heartbeat, self.heard_at, self.is_noted) = (heartbeat, Instant::now(), false);
        }
    }

    /// Notes the writes that it may not have finished. Once it is gone and they are all finished,
    /// this removes its marks, and returns its id.
    pub async fn tend(&mut self, round: &Round<'_>, context: &Context) -> Option<SidecarId> {
        self.keys.retain(|key| context.board.unfinished.of(key).is_some());
        let is_gone = self.heard_at.elapsed() >= SIDECAR_GONE_AFTER;
        if self.is_noted && !(is_gone && self.keys.is_empty()) {
            return None;
        }
        let journals = join_all(round.nodes().map(|node| pages::read(round, node, self.id))).await;
        let pages = Vec::from_iter(journals.into_iter().flatten());
        self.note(&pages, context);
        if !is_gone || !self.is_noted || !self.keys.is_empty() {
            return None;
        }
        for page in pages {
            round.remove(page.node, &Mark::Journal(self.id, page.number).key());
        }
        heartbeat::remove(round, self.id);
        Some(self.id)
    }

    fn note(&mut self, pages: &[Page], context: &Context) {
        // A page that is dated far ahead is left from a time when its clock was wrong.
        let latest = context.horizon(context.now().max(self.heartbeat.written_at));
        let span = self.heartbeat.finished_until..=latest;
        let noted_before = std::mem::take(&mut self.noted_pages);
        self.is_noted = true;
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
                self.is_noted = false;
            }
        }
    }
}
