//! Finding the sidecars whose heartbeats are overdue, and keeping this one in the directory.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures_util::future::{join, join_all, join3};
use futures_util::{StreamExt, stream};
use tokio::time::{Instant, sleep_until};

use super::directory::{self, Directory};
use super::overdue::OverdueSidecar;
use super::round::Round;
use super::{finisher, heartbeat};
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
        let others = directory.following(board.id);
        board.listed_sidecars.store(others.len() + 1, Ordering::Relaxed);
        let listing = async {
            if !directory.lists_everywhere(board.id) {
                // Without one, it would be overdue as soon as it was listed.
                heartbeat::send(&context);
                directory::update(round, board.id, &[]).await;
            }
        };
        let reading = async {
            self.find_overdue(round, &others, started).await;
            let checks =
                self.overdue.values_mut().map(|sidecar| sidecar.check_journal(round, &context));
            let gone: Vec<_> = stream::iter(checks).buffered(JOURNALS_AT_ONCE).collect().await;
            if !round.has_lost_answers() {
                board.unfinished.set_read_at(started);
            }
            Vec::from_iter(gone.into_iter().flatten())
        };
        let ((), gone) = join(listing, reading).await;
        if !gone.is_empty() {
            directory::update(round, board.id, &gone).await;
        }
    }

    async fn find_overdue(&mut self, round: &Round<'_>, others: &[SidecarId], now: Timestamp) {
        let (mut known, mut living) = (std::mem::take(&mut self.overdue), 0);
        let mut rest = others.iter().copied().take(MOST_WATCHED).peekable();
        while living < LIVING_WATCHED && rest.peek().is_some() {
            let read = async |id: SidecarId| (id, heartbeat::read(round, id).await);
            for (id, heartbeat) in join_all(rest.by_ref().take(LIVING_WATCHED).map(read)).await {
                living += usize::from(heartbeat.shows_life(now));
                if heartbeat.is_overdue(now) {
                    let mut sidecar =
                        known.remove(&id).unwrap_or_else(|| OverdueSidecar::new(id, heartbeat));
                    sidecar.update_heartbeat(heartbeat);
                    self.overdue.insert(id, sidecar);
                }
            }
        }
    }
}
