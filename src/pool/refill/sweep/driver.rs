//! The I/O of one sweep.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use tokio::time::{Instant, sleep, sleep_until};
use tracing::info;

use super::checkpoint::Checkpoint;
use super::indexed::IndexCount;
use super::io::{Action, Completion, Env, Event, Interrupted, Need, SweepEnd};
use super::keys::{Gathering, SweepKeys};
use super::machine::Sweep;
use super::plan::{Plan, may_purge};
use super::{checkpoint, indexed};
use crate::clock::Timestamp;
use crate::consensus::filled::FilledMark;
use crate::consensus::view::NodeId;
use crate::node::{Answer, Command, Condition, DumpError, DumpedItem, Link, Want, dump};
use crate::pool::context::Context;
use crate::pool::marks::exchange::MarkExchange;
use crate::pool::marks::node_marks::{Coverage, found, write_filled};
use crate::pool::membership::state::ClusterState;
use crate::pool::peers::{Peer, Peers};
use crate::pool::refill::adopt::adopt;
use crate::pool::refill::index::IndexError;
use crate::pool::refill::key_checker::{BATCH, KeyChecker};
use crate::protocol::Key;
use crate::status::SweepStatus;
use crate::timing::INDEX_AWAITED;

/// More would finish sooner, and keep clients waiting longer on a busy node.
const KEYS_AT_ONCE: usize = 2 * BATCH;
const LOG_EVERY: Duration = Duration::from_secs(10);
const SAVE_EVERY: Duration = Duration::from_millis(500);
/// How long a crawler that is busy is waited for.
const PATIENCE: Duration = Duration::from_secs(60);
const PATIENCE_IF_SPARE: Duration = Duration::from_secs(3);

pub struct SweepDriver<'a> {
    state: &'a ClusterState,
    context: &'a Context,
    exchange: &'a MarkExchange,
    checker: &'a KeyChecker,
    /// As they were at the start.
    peers: &'a Peers,
    /// Those that were open then. The sweep names no other node.
    open: BTreeMap<NodeId, &'a Rc<Peer>>,
    losses_at_start: u64,
    /// The nodes that keep the checkpoint.
    keepers: Vec<NodeId>,
    /// The latest that may be saved.
    checkpoint: RefCell<Checkpoint>,
}

/// What the driver holds for the sweep between its actions.
struct Work {
    /// From then on the key index has every key that was written before the sweep began.
    index_ready_at: Instant,
    gathering: Gathering,
    keys: Option<SweepKeys>,
    status: SweepStatus,
    logged_at: Instant,
}

impl<'a> SweepDriver<'a> {
    pub fn new(
        state: &'a ClusterState,
        context: &'a Context,
        exchange: &'a MarkExchange,
        checker: &'a KeyChecker,
        peers: &'a Peers,
    ) -> Self {
        Self {
            state,
            context,
            exchange,
            checker,
            peers,
            open: peers.all_open().collect(),
            losses_at_start: peers.losses(),
            keepers: Vec::new(),
            checkpoint: RefCell::default(),
        }
    }

    /// Takes up a sweep that was left unfinished, if the plan has one, or else starts a new one.
    pub async fn prepare(&mut self, plan: Plan) -> Result<Sweep<'a>, Interrupted> {
        let view = &*self.peers.view;
        if self.open.len() != view.reachable().count() {
            return Err(Interrupted::Changed);
        }
        let reads = self
            .open
            .iter()
            .map(async |(&node, peer)| Some((node, checkpoint::read(&peer.link).await?)));
        let stored = join_all(reads).await.into_iter().flatten().collect();
        let (plan, checkpoint) = match plan.unfinished(view, &stored) {
            Some(unfinished) => unfinished,
            None => {
                let began = self.context.now();
                let starts = plan.keepers(view).map(|node| checkpoint::start(self.link(node)));
                try_join_all(starts).await.map_err(|_| Interrupted::Changed)?;
                let jobs = plan.jobs(view);
                (plan, Checkpoint { began, jobs, ..Checkpoint::default() })
            }
        };
        self.keepers = plan.keepers(view).collect();
        self.checkpoint.replace(checkpoint.clone());
        Ok(Sweep::new(view, plan, checkpoint))
    }

    /// Saves the checkpoint again and again, and returns when the sweep cannot go on.
    pub async fn save_until_disturbed(&self) {
        loop {
            sleep(SAVE_EVERY).await;
            // Following the view closes the link of a node that has gone down.
            self.context.peers();
            if !self.is_undisturbed() || self.save().await.is_err() {
                return;
            }
        }
    }

    pub async fn save(&self) -> Result<(), Interrupted> {
        let latest = self.checkpoint.borrow().clone();
        let saves = self.keepers.iter().map(|&node| checkpoint::save(self.link(node), &latest));
        try_join_all(saves).await.map(drop).map_err(|_| Interrupted::Changed)
    }

    /// For a sweep that is over, or that must not be taken up again.
    pub async fn remove_checkpoint(&self) {
        join_all(self.keepers.iter().map(|&node| checkpoint::remove(self.link(node)))).await;
    }

    pub async fn run(&self, mut sweep: Sweep<'_>) -> Result<Completion, Interrupted> {
        let mut work = self.announce(&sweep);
        let mut action = self.step(&mut sweep, Sweep::begin);
        loop {
            let event = match action {
                Action::List(node, need) => {
                    Event::Listed(self.crawl(node, need, &sweep, &mut work.gathering).await)
                }
                Action::ReadIndex(nodes) => {
                    sleep_until(work.index_ready_at).await;
                    Event::Indexed(self.read_index(&nodes, &sweep, &mut work.gathering).await)
                }
                Action::Sort => {
                    let (gathering, from) =
                        (std::mem::take(&mut work.gathering), sweep.checkpoint().position);
                    let sorted = gathering
                        .finish(&self.peers.view, from, |key| sweep.needs_check(key))
                        .await;
                    Event::Sorted(sorted.map(|(keys, census)| {
                        work.keys = Some(keys);
                        census
                    }))
                }
                Action::NextKeys => {
                    self.show_progress(&sweep, &mut work);
                    Event::Keys(
                        work.keys.as_mut().map_or(Ok(Vec::new()), |keys| keys.take(KEYS_AT_ONCE)),
                    )
                }
                Action::Adopt(strays) => Event::Adopted(self.adopt(strays).await),
                Action::Check(keys) => {
                    Event::Checked(self.checker.check(&keys, sweep.depth(), sweep.joining()).await)
                }
                Action::RecordGains(nodes, at) => {
                    self.record_gains(&nodes, at).await;
                    Event::Done
                }
                Action::Remove(strays) => {
                    self.remove(&strays).await;
                    Event::Done
                }
                Action::WriteFilled(marks) => Event::Answered(self.write_filled(&marks).await),
                Action::ReadMarks => {
                    self.exchange.poll(Coverage::All).await;
                    Event::Done
                }
                Action::Finish(SweepEnd::Completed(completion)) => {
                    let SweepStatus { keys_checked, keys_repaired, .. } = work.status;
                    let millis = completion.ended.since(completion.began).as_millis();
                    let took = Duration::from_millis(millis as u64);
                    info!(keys_checked, keys_repaired, ?took, "sweep finished");
                    return Ok(completion);
                }
                Action::Finish(SweepEnd::Interrupted(reason)) => return Err(reason),
            };
            action = self.step(&mut sweep, |sweep, env| sweep.resume(event, env));
        }
    }

    fn step<'s>(
        &self,
        sweep: &mut Sweep<'s>,
        decide: impl FnOnce(&mut Sweep<'s>, &Env) -> Action,
    ) -> Action {
        // A purge gives way to all other work.
        let undisturbed = self.is_undisturbed()
            && (sweep.purged_floor().is_none() || may_purge(&self.state.shared().view()));
        decide(sweep, &Env { roster: &self.state.roster(), now: self.context.now(), undisturbed })
    }

    fn is_undisturbed(&self) -> bool {
        self.open.values().all(|peer| peer.link.is_open())
            && self.peers.losses() == self.losses_at_start
            && self.state.shared().view().rings == self.peers.view.rings
    }

    fn link(&self, node: NodeId) -> &Link {
        &self.open[&node].link
    }

    fn announce(&self, sweep: &Sweep<'_>) -> Work {
        let targets: Vec<String> =
            sweep.targets().map(|node| self.open[&node].node.name.clone()).collect();
        let keys_total = self.state.roster().contents().items;
        let keys_checked = sweep.checkpoint().progress.checked;
        info!(targets = targets.join(" "), keys_checked, keys_total, "sweep started");
        let status = SweepStatus { targets, keys_total, keys_checked, ..SweepStatus::default() };
        self.state.show_sweep(&status);
        let (now, gathering) = (Instant::now(), Gathering::default());
        Work { index_ready_at: now + INDEX_AWAITED, gathering, keys: None, status, logged_at: now }
    }

    async fn crawl(
        &self,
        node: NodeId,
        need: Need,
        sweep: &Sweep<'_>,
        gathering: &mut Gathering,
    ) -> Result<(), DumpError> {
        let keep = |item: DumpedItem| match sweep.wants(node, &item.key) {
            true => gathering.add(node, item),
            false => Ok(()),
        };
        let patience = if need == Need::Spare { PATIENCE_IF_SPARE } else { PATIENCE };
        dump(
            self.state.shared().dialer().as_ref(),
            &self.open[&node].route.endpoint,
            patience,
            keep,
        )
        .await
    }

    async fn read_index(
        &self,
        nodes: &[NodeId],
        sweep: &Sweep<'_>,
        gathering: &mut Gathering,
    ) -> Result<IndexCount, IndexError> {
        let links = Vec::from_iter(nodes.iter().map(|&node| (node, self.link(node))));
        let keep = |node, item: DumpedItem| gathering.add(node, item);
        indexed::list(self.context, &links, |node, key| sweep.may_hold(node, key), keep).await
    }

    async fn adopt(&self, strays: Vec<(NodeId, Key)>) -> Vec<Key> {
        let mut adopted = Vec::new();
        for (node, key) in strays {
            if adopt(self.context, &key, self.open[&node]).await {
                adopted.push(key);
            }
        }
        adopted
    }

    async fn record_gains(&self, nodes: &[NodeId], at: Timestamp) {
        let (view, left) = (&self.peers.view, self.peers.view.oldest_ring().ring.layout().id());
        self.state.update(|roster| {
            for &node in nodes {
                roster.ledger.record_gain(&view[node].name, left, at);
            }
        });
        self.exchange.gossip().await;
    }

    async fn remove(&self, strays: &[(NodeId, Key)]) {
        let remove = async |(node, key): &(NodeId, Key)| {
            let link = self.link(*node);
            if let Ok(Some(copy)) = found(link.ask(Command::Get(key, Want::FlagsAndCas)).await) {
                link.ask(Command::Delete(key, Some(copy.cas))).await;
            }
        };
        join_all(strays.iter().map(remove)).await;
        self.checker.throttle(strays.len(), 0, &self.peers.view.settings).await;
    }

    async fn write_filled(&self, marks: &[(NodeId, FilledMark)]) -> Vec<Answer> {
        if self.save().await.is_err() {
            return vec![Answer::Lost];
        }
        let write = |&(node, mark)| write_filled(self.link(node), mark, Condition::Always);
        join_all(marks.iter().map(write)).await
    }

    fn show_progress(&self, sweep: &Sweep<'_>, work: &mut Work) {
        self.checkpoint.borrow_mut().clone_from(sweep.checkpoint());
        let (status, progress) = (&mut work.status, sweep.checkpoint().progress);
        (status.keys_checked, status.keys_repaired) = (progress.checked, progress.repaired);
        status.keys_total = sweep.keys_total().max(progress.checked);
        if work.logged_at.elapsed() >= LOG_EVERY {
            work.logged_at = Instant::now();
            let SweepStatus { keys_checked, keys_total, keys_repaired, .. } = *status;
            info!(keys_checked, keys_total, keys_repaired, "sweeping");
        }
        self.state.show_sweep(status);
    }
}
