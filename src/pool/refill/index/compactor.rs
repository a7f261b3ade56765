//! Keeping the key index small, whole and in use, which one sidecar does at a time.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use tracing::{debug, warn};

use super::catalog::{Merged, Run, RunKind};
use super::output::Output;
use super::packing::Sizes;
use super::policy::Work;
use super::{IndexError, catalog, policy, segments};
use crate::clock::Timestamp;
use crate::consensus::view::View;
use crate::pool::context::Context;
use crate::pool::engine::Engine;
use crate::pool::keys::Mark;
use crate::pool::marks::lease::Lease;
use crate::pool::membership::contents::Contents;
use crate::pool::membership::state::ClusterState;
use crate::pool::read::outline::{Outline, outline};
use crate::pool::refill::key_checker::{BATCH, KeyChecker};
use crate::protocol::Key;
use crate::sorter::{Sorted, Sorter};
use crate::timing::LOG_SETTLES_AFTER;

const POLL: Duration = Duration::from_secs(1);
/// The most segments that are kept warm in a second.
const WARM_RATE: u32 = 2000;
const LONGEST_PAUSE: Duration = Duration::from_secs(64);
/// A large index is pruned a part at a time, so that sidecars which do not live long get through it.
const PRUNE_FOR: Duration = Duration::from_secs(20);

/// What one compaction has read.
struct Inputs {
    runs: Vec<Run>,
    names: Sorted<0>,
    /// With the names that come several times.
    count: u64,
    bytes: usize,
}

pub struct Compactor {
    state: Rc<ClusterState>,
    engine: Rc<Engine>,
    context: Rc<Context>,
    checker: Rc<KeyChecker>,
}

impl Compactor {
    pub fn new(state: Rc<ClusterState>, engine: Rc<Engine>, checker: Rc<KeyChecker>) -> Self {
        Self { state, context: engine.context.clone(), engine, checker }
    }

    /// Returns when the sidecar is stopping, and has left the work to another.
    pub async fn run(&self) {
        let stopping = self.state.stopping();
        while stopping.run_until_cancelled(sleep(POLL)).await.is_some() {
            if self.is_needed()
                && let Some(lease) = Lease::acquire(&self.engine, Mark::IndexLease).await
            {
                tokio::select! {
                    biased;
                    () = stopping.cancelled() => {}
                    () = lease.renew_until_lost() => {}
                    () = self.keep_warm() => {}
                    () = self.keep_compact() => {}
                }
                lease.release().await;
            }
        }
    }

    fn is_needed(&self) -> bool {
        let view = self.context.shared.view();
        !view.lists_keys && has_every_segment_in_reach(&view)
    }

    /// Nodes evict what was used longest ago, and a name must outlast a key that is being read.
    async fn keep_warm(&self) {
        loop {
            let mut count = 0;
            let mut runs = catalog::read(&self.context).await.unwrap_or_default();
            // If a node has to evict some, it should be the oldest logs.
            runs.sort_by_key(|run| (run.merged().is_some(), run.made_at));
            for run in runs.into_iter().filter(|run| !run.is_draft()) {
                count = run.segments().saturating_add(count);
                let _ = segments::keep_warm(&self.context, run).await;
            }
            sleep(POLL + POLL * (count / WARM_RATE)).await;
        }
    }

    async fn keep_compact(&self) {
        let (mut pause, mut first_seen) = (POLL, BTreeMap::new());
        while self.is_needed() {
            pause = match self.compact(&mut first_seen).await {
                Ok(()) => POLL,
                Err(error) if pause == LONGEST_PAUSE / 2 => {
                    warn!("the key index keeps growing, since it cannot be compacted: {error}");
                    LONGEST_PAUSE
                }
                Err(error) => {
                    debug!("cannot compact the key index: {error}");
                    LONGEST_PAUSE.min(pause * 2)
                }
            };
            sleep(pause).await;
        }
    }

    fn work(&self, runs: &[Run]) -> Option<Work> {
        let view = self.context.shared.view();
        let is_settled = view.nodes.iter().all(|n| n.route.is_some() && n.trust.is_trusted());
        let items = is_settled.then(|| self.state.roster().contents().items);
        policy::due(runs, items, self.context.now())
    }

    /// `first_seen` has when each run came into sight, so that no other host's clock matters.
    async fn compact(&self, first_seen: &mut BTreeMap<Run, Instant>) -> Result<(), IndexError> {
        let context = &*self.context;
        let (drafts, mut runs): (Vec<Run>, Vec<Run>) =
            catalog::read(context).await?.into_iter().partition(|run| run.is_draft());
        for &draft in drafts.iter().filter(|draft| runs.iter().all(|run| run.id != draft.id)) {
            segments::remove(context, draft).await;
        }
        // This also restores a catalog that a node has evicted.
        catalog::change(context, &runs, &drafts).await?;
        let seen_at = |&run| (run, first_seen.get(&run).copied().unwrap_or_else(Instant::now));
        *first_seen = runs.iter().map(seen_at).collect();
        runs.retain(|run| run.merged().is_some() || first_seen[run].elapsed() >= LOG_SETTLES_AFTER);
        let Some(work) = self.work(&runs) else { return Ok(()) };
        let Inputs { runs: inputs, names, count, bytes } = self.read(&runs, work).await?;
        // Nodes that turn over their keys within seconds have no room for a second copy of so many.
        let Contents { items, evictions, .. } = self.state.roster().contents();
        let work =
            if evictions > 0 && policy::is_bloated(count, items) { Work::Prune } else { work };

        let mut output = Output::new(context, bytes);
        let kind = RunKind::Draft(Sizes::OF_MERGED.most_segments(bytes, &context.peers().view));
        let draft = Run { id: output.id, made_at: context.now(), kind };
        catalog::change(context, &[draft], &[]).await?;
        let last = policy::longest(&inputs);
        let (mut pruned_at, mut pruned_to) =
            last.map_or((Timestamp::ZERO, 0), |last| (last.pruned_at, last.pruned_to));
        let cut_at =
            self.write(names, (work == Work::Prune).then_some(pruned_to), &mut output).await?;
        if work == Work::Prune {
            (pruned_at, pruned_to) = (context.now(), cut_at.unwrap_or(0));
        }
        let merged =
            Merged { segments: output.segments, names: output.names, pruned_at, pruned_to };
        let run = Run { made_at: context.now(), kind: RunKind::Merged(merged), ..draft };
        self.replace(&inputs, run).await?;
        debug!(?work, runs = inputs.len(), names = output.names, "compacted the key index");
        Ok(())
    }

    async fn read(&self, runs: &[Run], work: Work) -> Result<Inputs, IndexError> {
        let (context, view) = (&*self.context, self.context.peers().view.clone());
        let (mut sorter, names, mut bytes) = (Sorter::default(), Cell::new(0), 0);
        let mut keep = |key: Key| {
            names.update(|names| names + 1);
            bytes += 1 + key.as_bytes().len();
            sorter.push(key.into())
        };
        let mut inputs = Vec::from_iter(runs.iter().copied().filter(|run| run.merged().is_none()));
        for &log in &inputs {
            segments::read(context, log, &mut keep).await?;
        }
        for run in policy::absorbed(runs, work, names.get()) {
            segments::read(context, run, &mut keep).await?;
            inputs.push(run);
        }
        // A segment that seemed lost may have been on a node that has just failed.
        if !has_every_segment_in_reach(&view) || !has_every_segment_in_reach(&context.peers().view)
        {
            return Err(IndexError::Nodes);
        }
        Ok(Inputs { runs: inputs, names: sorter.finish()?, count: names.get(), bytes })
    }

    /// Prunes the names from the hash `prune_from` on, and returns where its time ran out.
    async fn write(
        &self,
        mut names: Sorted<0>,
        prune_from: Option<u64>,
        output: &mut Output<'_>,
    ) -> Result<Option<u64>, IndexError> {
        let (mut deadline, mut cut_at) = (None, None);
        loop {
            let mut keys = Vec::from_iter(names.take(BATCH)?.into_iter().map(|entry| entry.key));
            let Some(hash) = keys.last().map(Key::digest) else {
                return output.finish().await.map(|()| cut_at);
            };
            if cut_at.is_none() && prune_from.is_some_and(|from| hash >= from) {
                keys = self.existing(keys).await;
                let deadline = *deadline.get_or_insert_with(|| Instant::now() + PRUNE_FOR);
                cut_at = (Instant::now() >= deadline).then_some(hash);
            }
            for key in &keys {
                output.push(key).await?;
            }
        }
    }

    /// The run is checked once it is listed, when no other sidecar can take it for a dead draft. A
    /// node that has no room for it will have evicted its start to store its end.
    async fn replace(&self, inputs: &[Run], run: Run) -> Result<(), IndexError> {
        let context = &*self.context;
        if run.segments() > 0 {
            catalog::change(context, &[run], &[]).await?;
        }
        if segments::keep_warm(context, run).await? < run.segments() {
            catalog::change(context, &[], &[run]).await?;
            return Err(IndexError::Nodes);
        }
        // In this order, a sidecar that dies leaves no segment that the catalog does not list.
        for &input in inputs {
            segments::remove(context, input).await;
        }
        catalog::change(context, &[], inputs).await.map(drop)
    }

    /// All but those that every replica lacks.
    async fn existing(&self, keys: Vec<Key>) -> Vec<Key> {
        let peers = self.context.peers();
        if peers.view.ids().any(|node| peers.open(node).is_none()) {
            return keys;
        }
        let outlines = outline(&self.context, &keys).await;
        self.checker.throttle(keys.len(), 0, &peers.view.settings).await;
        let found = outlines.into_iter().filter(|(_, outline)| *outline != Outline::Missing);
        found.map(|(key, _)| key.clone()).collect()
    }
}

/// Whether each segment has a replica that is up and has been filled, or else all of its replicas.
fn has_every_segment_in_reach(view: &View) -> bool {
    let ring = view.oldest_ring();
    let nodes = || ring.nodes.iter().map(|node| node.map(|node| &view[node]));
    let up = || nodes().flatten().filter(|node| node.route.is_some());
    let filled = up().filter(|node| node.trust.is_filled).count();
    up().count() == ring.nodes.len() || ring.nodes.len() - filled < ring.copies()
}
