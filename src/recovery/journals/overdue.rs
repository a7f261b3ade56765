//! One sidecar whose heartbeat is overdue, from the first reading of its journal to its removal.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use hashbrown::HashSet;
use tokio::task::spawn_local;
use tokio::time::Instant;
use xxhash_rust::xxh3::xxh3_64;

use super::heartbeat::{self, Heartbeat};
use super::pages;
use super::round::Round;
use crate::clock::Timestamp;
use crate::cluster::SidecarId;
use crate::protocol::Key;
use crate::replication::{Context, journaled_writes};
use crate::timing::{HEARTBEAT_OVERDUE, SIDECAR_GONE_AFTER};

/// While several nodes are out, its journal is kept this long, in case they hold its only pages.
const KEPT_AMID_FAILURES: Duration = Duration::from_secs(60);

/// What a reading of its journal came to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reading {
    /// There was no room to note all of its writes.
    Partial,
    Whole,
    /// It is gone and its writes are finished, so its marks are being removed.
    Last,
}

pub struct OverdueSidecar {
    id: SidecarId,
    heartbeat: Heartbeat,
    /// When this heartbeat was first read.
    heard_at: Instant,
    /// It is not the first that was read while the sidecar has been overdue.
    has_changed: bool,
    is_gone: bool,
    /// The hashes of the pages whose writes have been noted, so that they are not finished again
    /// at each reading.
    noted_pages: BTreeSet<u64>,
    /// The keys of those writes, until they are finished.
    keys: HashSet<Key>,
}

impl OverdueSidecar {
    pub fn new(id: SidecarId, heartbeat: Heartbeat) -> Self {
        let (has_changed, is_gone, noted_pages, keys) = Default::default();
        Self { id, heartbeat, heard_at: Instant::now(), has_changed, is_gone, noted_pages, keys }
    }

    pub fn update_heartbeat(&mut self, heartbeat: Heartbeat) {
        if heartbeat != self.heartbeat {
            (self.heartbeat, self.heard_at) = (heartbeat, Instant::now());
            (self.has_changed, self.is_gone) = (true, false);
        }
    }

    /// Whether its heartbeat keeps changing. It is then overdue only because its clock differs from
    /// this sidecar's, or its writes are slow.
    pub fn is_beating(&self) -> bool {
        self.has_changed && self.heard_at.elapsed() <= HEARTBEAT_OVERDUE
    }

    /// Notes the writes that it may not have finished.
    pub async fn check_journal(&mut self, round: &Round<'_>, context: &Context) -> Reading {
        let silence = self.heard_at.elapsed();
        if silence >= SIDECAR_GONE_AFTER && !std::mem::replace(&mut self.is_gone, true) {
            // While it lived, a write could land after its key had been repaired.
            self.noted_pages.clear();
        }
        self.keys.retain(|key| context.board.unfinished.of(key).is_some());
        let journals = join_all(round.nodes().map(|node| pages::read(round, node, self.id))).await;
        if !self.note(&journals.concat(), context) {
            return Reading::Partial;
        }
        let may_have_more = !round.gaps.is_complete() && silence < KEPT_AMID_FAILURES;
        if !self.is_gone || !self.keys.is_empty() || may_have_more {
            return Reading::Whole;
        }
        for (_, peer) in round.peers.all_open() {
            spawn_local(pages::remove(peer.clone(), self.id));
        }
        heartbeat::remove(round.peers, self.id);
        Reading::Last
    }

    /// Returns whether there was room for all the writes.
    fn note(&mut self, pages: &[Bytes], context: &Context) -> bool {
        let (Heartbeat { written_at, finished_until, .. }, now) = (self.heartbeat, context.now());
        // Its clock may have been ahead for a while, at its last heartbeat or at an old page.
        let earliest = if finished_until > now { Timestamp::ZERO } else { finished_until };
        let span = earliest..=context.horizon(now.max(written_at));
        let (noted_before, mut has_noted_all) = (std::mem::take(&mut self.noted_pages), true);
        for page in pages {
            let hash = xxh3_64(page);
            if noted_before.contains(&hash) {
                self.noted_pages.insert(hash);
                continue;
            }
            let mut is_noted = true;
            let writes = journaled_writes(page);
            for (key, write) in writes.filter(|(_, write)| span.contains(&write.journaled_at)) {
                // It goes on without room, since a later key may be one that is held already.
                let has_room = context.board.unfinished.note(&key, write, now);
                self.keys.extend(has_room.then_some(key));
                is_noted &= has_room;
            }
            self.noted_pages.extend(is_noted.then_some(hash));
            has_noted_all &= is_noted;
        }
        has_noted_all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_sidecar_is_beating_while_its_heartbeat_changes_whatever_time_that_gives() {
        let at = |time| Heartbeat { written_at: Timestamp(time), ..Heartbeat::default() };
        let mut sidecar = OverdueSidecar::new(SidecarId(1), at(1));
        for (time, is_beating) in [(1, false), (2, true), (3, true), (3, false)] {
            tokio::time::advance(Duration::from_secs(1)).await;
            sidecar.update_heartbeat(at(time));
            assert_eq!(sidecar.is_beating(), is_beating);
        }
    }
}
