//! Finding the sidecars whose heartbeats are overdue, and keeping this one in the directory.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures_util::future::{join, join_all, join3};
use futures_util::{StreamExt, stream};
use tokio::time::{Instant, sleep_until};

use super::directory::{self, Directory};
use super::finisher;
use super::heartbeat::{self, Heartbeat};
use super::overdue::{OverdueSidecar, Reading};
use super::round::Round;
use crate::clock::Timestamp;
use crate::cluster::SidecarId;
use crate::recovery::handle::SupervisorHandle;
use crate::replication::Context;
use crate::timing::JOURNALS_POLL;

/// A sidecar watches those that follow it in the directory, until this many of them are alive. So
/// its work does not grow with the fleet, and even a long run of dead ones has this many watchers.
const LIVING_WATCHED: usize = 16;
/// After most of a large fleet has died, the rest are reached as the first are removed.
const MOST_WATCHED: usize = 256;
const JOURNALS_AT_ONCE: usize = 16;
/// What a sidecar has on a node besides its pages: a heartbeat, and its threads' `landed` marks.
const OTHER_MARKS: usize = 8;

pub struct JournalWatcher {
    context: Rc<Context>,
    handle: Arc<SupervisorHandle>,
    overdue: BTreeMap<SidecarId, OverdueSidecar>,
}

impl JournalWatcher {
    pub fn new(context: Rc<Context>, handle: Arc<SupervisorHandle>) -> Self {
        Self { context, handle, overdue: BTreeMap::new() }
    }

    /// Never returns. It also keeps this sidecar's heartbeat, and runs the finisher.
    pub async fn run(mut self) {
        let context = self.context.clone();
        join3(self.watch(), heartbeat::keep(&context), finisher::run(&context)).await;
    }

    async fn watch(&mut self) {
        let board = self.context.board.clone();
        loop {
            let (view_changed, next) =
                (board.view_changed.notified(), Instant::now() + JOURNALS_POLL);
            let (peers, has_started) = (self.context.peers(), self.handle.started.is_cancelled());
            let has_nodes = peers.all_open().next().is_some();
            if has_nodes {
                self.poll(&Round::new(&peers)).await;
            }
            if has_started {
                self.handle.has_announced_itself.cancel();
            }
            tokio::select! {
                biased;
                () = board.read_journals.notified() => {}
                () = self.handle.started.cancelled(), if !has_started => {}
                () = view_changed, if !has_nodes => {}
                () = sleep_until(next) => {}
            }
        }
    }

    async fn poll(&mut self, round: &Round<'_>) {
        let (context, started) = (self.context.clone(), self.context.now());
        let (board, directory) = (&context.board, Directory::read(round).await);
        let listing = async {
            if !directory.lists_everywhere(board.id) {
                // Without one, it would be overdue as soon as it was listed.
                heartbeat::send(&context);
                directory::update(round, board.id, &[]).await;
            }
        };
        let reading = async {
            let others = directory.following(board.id);
            let mut heartbeats = self.find_overdue(round, &others, started).await;
            heartbeats.push(Heartbeat::own(&context));
            board.sidecars_marks.store(marks_of(others.len() + 1, &heartbeats), Ordering::Relaxed);
            self.check_journals(round, started).await
        };
        let ((), gone) = join(listing, reading).await;
        if !gone.is_empty() {
            directory::update(round, board.id, &gone).await;
        }
    }

    /// Returns all the heartbeats that it has read.
    async fn find_overdue(
        &mut self,
        round: &Round<'_>,
        others: &[SidecarId],
        now: Timestamp,
    ) -> Vec<Heartbeat> {
        let (mut known, mut living) = (std::mem::take(&mut self.overdue), 0);
        let mut rest = others.iter().copied().take(MOST_WATCHED).peekable();
        let mut heartbeats = Vec::new();
        while living < LIVING_WATCHED && rest.peek().is_some() {
            let read = async |id: SidecarId| (id, heartbeat::read(round, id).await);
            for (id, heartbeat) in join_all(rest.by_ref().take(LIVING_WATCHED).map(read)).await {
                let mut is_alive = heartbeat.shows_life(now);
                if heartbeat.is_overdue(now) {
                    let mut sidecar =
                        known.remove(&id).unwrap_or_else(|| OverdueSidecar::new(id, heartbeat));
                    sidecar.update_heartbeat(heartbeat);
                    is_alive |= sidecar.is_beating();
                    self.overdue.insert(id, sidecar);
                }
                living += usize::from(is_alive);
                heartbeats.push(heartbeat);
            }
        }
        heartbeats
    }

    /// Returns the sidecars that are gone.
    async fn check_journals(&mut self, round: &Round<'_>, started: Timestamp) -> Vec<SidecarId> {
        let checks =
            self.overdue.values_mut().map(|sidecar| sidecar.check_journal(round, &self.context));
        let readings: Vec<_> = stream::iter(checks).buffered(JOURNALS_AT_ONCE).collect().await;
        if !round.gaps.is_void() {
            let had_room = !readings.contains(&Reading::Partial);
            self.context.board.unfinished.note_reading(started, had_room);
        }
        let sidecars = self.overdue.keys().zip(readings);
        sidecars.filter(|&(_, reading)| reading == Reading::Last).map(|(&id, _)| id).collect()
    }
}

/// About how many marks a node holds for so many sidecars, judged by the heartbeats of some.
fn marks_of(sidecars: usize, sample: &[Heartbeat]) -> usize {
    let pages = sample.iter().map(|heartbeat| heartbeat.pages).fold(0, usize::saturating_add);
    pages.div_ceil(sample.len()).saturating_add(OTHER_MARKS).saturating_mul(sidecars)
}
