//! The I/O of one sweep.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::Instant;
use tracing::info;

use super::io::{Action, Completion, Env, Event, Interrupted, KeySource, Progress, SweepEnd};
use super::machine::Sweep;
use super::plan::may_purge;
use crate::clock::Timestamp;
use crate::cluster::NodeId;
use crate::node::{Command, Condition, DumpError, DumpedItem, KeyList, Want, dump_keys};
use crate::protocol::Key;
use crate::recovery::exchange::MarkExchange;
use crate::recovery::key_checker::{BATCH, KeyChecker};
use crate::recovery::marks::{Coverage, found};
use crate::recovery::state::ClusterState;
use crate::replication::{Context, Peer, Peers, adopt};
use crate::status::SweepStatus;

const LOG_EVERY: Duration = Duration::from_secs(10);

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
    /// The list that is being worked through.
    list: Option<KeyList>,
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
            list: None,
            status: SweepStatus::default(),
            logged_at: Instant::now(),
        }
    }

    pub fn open_nodes(&self) -> Vec<NodeId> {
        self.open.keys().copied().collect()
    }

    pub async fn run(mut self, sweep: &mut Sweep<'_>) -> Result<(), Interrupted> {
        let mut action = sweep.begin();
        loop {
            let event = match action {
                Action::Announce(targets) => {
                    self.announce(&targets);
                    Event::Done
                }
                Action::List(node, KeySource::Crawler) => {
                    Event::Listed(self.crawl(node, sweep).await)
                }
                Action::Empty(node) => {
                    Event::Answered(vec![self.open[&node].link.ask(Command::FlushAll).await])
                }
                Action::NextKeys => Event::Keys(self.next_keys()),
                Action::Adopt(node, strays) => Event::Adopted(self.adopt(node, strays).await),
                Action::Check(keys) => {
                    Event::Checked(self.checker.check(&keys, sweep.depth()).await)
                }
                Action::RemoveStrays(node, strays, progress) => {
                    join_all(strays.iter().map(|key| remove(self.open[&node], key))).await;
                    self.checker.throttle(strays.len(), 0, &self.peers.view.settings).await;
                    self.advance(progress);
                    Event::Done
                }
                Action::WriteFilled(marks) => {
                    let writes = marks
                        .iter()
                        .map(|(node, mark)| mark.write(&self.open[node].link, Condition::Always));
                    Event::Answered(join_all(writes).await)
                }
                Action::ReadMarks => {
                    self.exchange.poll(Coverage::All).await;
                    Event::Done
                }
                Action::Finish(SweepEnd::NothingToDo) => return Ok(()),
                Action::Finish(SweepEnd::Completed(completion)) => {
                    self.complete(&completion);
                    return Ok(());
                }
                Action::Finish(SweepEnd::Interrupted(reason)) => return Err(reason),
            };
            let now = self.state.board().clock.now();
            // A purge gives way to all other work.
            let undisturbed = self.is_undisturbed()
                && (sweep.purged_floor().is_none() || may_purge(&self.state.board().view()));
            action = sweep.resume(event, &Env { roster: &self.state.roster(), now, undisturbed });
        }
    }

    fn is_undisturbed(&self) -> bool {
        self.open.values().all(|peer| peer.link.is_open())
            && self.peers.losses() == self.losses_at_start
            && self.state.board().view().rings == self.peers.view.rings
    }

    fn announce(&mut self, targets: &[NodeId]) {
        let targets: Vec<String> =
            targets.iter().map(|node| self.open[node].node.name.clone()).collect();
        let keys_total = self.state.roster().connections().map(|c| c.contents.items).sum();
        info!(targets = targets.join(" "), keys_total, "sweep started");
        self.status = SweepStatus { targets, keys_total, ..SweepStatus::default() };
        self.advance(Progress::default());
    }

    async fn crawl(&mut self, node: NodeId, sweep: &Sweep<'_>) -> Result<(), DumpError> {
        let (dialer, mut passed_over) = (&*self.state.board().dialer, 0);
        let purge_below = self.purge_below(node, sweep);
        let wanted = |item: &DumpedItem| {
            let wanted = item.cas < purge_below && sweep.wants(node, &item.key);
            passed_over += u64::from(!wanted);
            wanted
        };
        let result = dump_keys(dialer, &self.open[&node].route.endpoint, wanted).await;
        self.advance(Progress { checked: passed_over, repaired: 0 });
        self.list = Some(result?);
        Ok(())
    }

    /// A purge has no use for what the node stored after the flush's mark.
    fn purge_below(&self, node: NodeId, sweep: &Sweep<'_>) -> u64 {
        let roster = self.state.roster();
        let cas = sweep.purged_floor().and_then(|floor| {
            let marks = &roster.nodes.get(&self.open[&node].node.name)?.connection()?.marks;
            // That of a delayed flush is stored long before its date.
            (marks.flushes.floor(Timestamp::ZERO) >= floor).then_some(marks.flushes_cas)
        });
        cas.unwrap_or(u64::MAX)
    }

    /// A list is dropped at its end, so that no two take up the temporary directory at once.
    fn next_keys(&mut self) -> Result<Vec<Key>, DumpError> {
        let Some(list) = &mut self.list else { return Ok(Vec::new()) };
        let keys = list.take(BATCH)?;
        if keys.is_empty() {
            self.list = None;
        }
        Ok(keys)
    }

    async fn adopt(&self, node: NodeId, strays: Vec<Key>) -> Vec<Key> {
        let mut adopted = Vec::new();
        for key in strays {
            if adopt(self.context, &key, self.open[&node]).await {
                adopted.push(key);
            }
        }
        adopted
    }

    fn advance(&mut self, progress: Progress) {
        let status = &mut self.status;
        status.keys_checked += progress.checked;
        status.keys_repaired += progress.repaired;
        status.keys_total = status.keys_total.max(status.keys_checked);
        if self.logged_at.elapsed() >= LOG_EVERY {
            self.logged_at = Instant::now();
            let SweepStatus { keys_checked, keys_total, keys_repaired, .. } = *status;
            info!(keys_checked, keys_total, keys_repaired, "sweeping");
        }
        self.state.show_sweep(status);
    }

    fn complete(&self, completion: &Completion) {
        self.state.update(|roster| completion.record(&mut roster.ledger));
        let SweepStatus { keys_checked, keys_repaired, .. } = self.status;
        let took =
            Duration::from_millis(completion.ended.since(completion.began).as_millis() as u64);
        info!(keys_checked, keys_repaired, ?took, "sweep finished");
    }
}

/// Removes a copy from a node that is not one of the key's replicas.
async fn remove(peer: &Peer, key: &Key) {
    if let Ok(Some(copy)) = found(peer.link.ask(Command::Get(key, Want::Cas)).await) {
        peer.link.ask(Command::Delete(key, Some(copy.cas))).await;
    }
}
