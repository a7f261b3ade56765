//! Sweeps: listing the nodes' keys and checking each on its replicas. One procedure fills an
//! empty node, rids a stale one of what was deleted, and moves keys between rings.

use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};
use tracing::{info, warn};

use super::Supervisor;
use super::check::BATCH;
use super::lease::Lease;
use super::ledger::RingDates;
use super::marks::{Filled, found};
use super::plan::{Emptying, Plan, may_empty};
use crate::clock::Timestamp;
use crate::cluster::NodeId;
use crate::node::{Answer, Command, DumpError, KeyList, Want, dump_keys};
use crate::protocol::Key;
use crate::replication::{Mark, Peer, Peers, adopt};
use crate::status::SweepStatus;
use crate::timing::LEDGER_POLL;

const LOOK_EVERY: Duration = Duration::from_millis(250);
const LONGEST_REST: Duration = Duration::from_secs(30);
const LOG_EVERY: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
enum Interrupted {
    #[error("a node failed or refused a write, or the ring changed")]
    Changed,
    #[error("another sidecar took over")]
    LeaseLost,
    #[error("cannot list the keys of {0}: {1}")]
    Dump(String, DumpError),
}

impl Supervisor {
    pub(super) async fn run_sweeps(&self) {
        let mut rest = LOOK_EVERY;
        loop {
            let serial = self.board.serial();
            self.find_abandoned_debts(false).await;
            let mut finished = true;
            if !self.plan(&self.engine.context.peers()).is_empty()
                && let Some(lease) = Lease::take(&self.engine).await
            {
                finished = self.sweep_under(lease, rest >= LONGEST_REST / 2).await;
            }
            let calm = self.board.view().rings.len() == 1
                && self.roster.borrow().ledger.debts().is_empty();
            rest = match (finished, calm) {
                (false, _) => LONGEST_REST.min(rest * 2),
                (true, true) => LEDGER_POLL,
                (true, false) => LOOK_EVERY,
            };
            // A sweep changes the view itself, and one that falls short must not spin on that.
            self.rest(if finished { serial } else { self.board.serial() }, rest).await;
        }
    }

    fn plan(&self, peers: &Peers) -> Plan {
        let (roster, abandoned) = (self.roster.borrow(), self.abandoned.borrow());
        Plan::new(&peers.view, &roster.ledger, &abandoned, self.board.clock.now())
    }

    /// Tells whether nothing stands in the way of another sweep.
    async fn sweep_under(&self, lease: Lease<'_>, keeps_failing: bool) -> bool {
        // The last holder may have just done it all.
        self.poll(true).await;
        self.find_abandoned_debts(true).await;
        let peers = self.engine.context.peers();
        let mut sweep = Sweep {
            supervisor: self,
            plan: self.plan(&peers),
            peers,
            began: self.board.clock.now(),
            logged_at: Instant::now(),
            unlisted: Vec::new(),
            warnings: Vec::new(),
        };
        let result = tokio::select! {
            biased;
            result = sweep.run() => result,
            () = lease.keep() => Err(Interrupted::LeaseLost),
        };
        match &result {
            Err(error @ Interrupted::Dump(_, DumpError::Busy | DumpError::Spool(_))) => {
                sweep.warnings.push(error.to_string());
            }
            Err(error) if keeps_failing => {
                sweep.warnings.push(format!("sweeps keep failing: {error}"))
            }
            Err(reason) => info!(%reason, "sweep interrupted; it will start again"),
            Ok(()) => {}
        }
        let finished = result.is_ok() && sweep.warnings.is_empty();
        self.sweep.take();
        self.sweep_warnings.replace(sweep.warnings);
        self.poll(true).await;
        self.gossip().await;
        lease.release().await;
        if result.is_err() {
            sleep(LOOK_EVERY).await;
        }
        finished
    }
}

struct Sweep<'a> {
    supervisor: &'a Supervisor,
    /// As they were at the start. A sweep counts only if all that were open stay open.
    peers: Rc<Peers>,
    plan: Plan,
    began: Timestamp,
    logged_at: Instant,
    /// Nodes whose crawler is off.
    unlisted: Vec<NodeId>,
    warnings: Vec<String>,
}

impl Sweep<'_> {
    async fn run(&mut self) -> Result<(), Interrupted> {
        if self.plan.is_empty() {
            return Ok(());
        }
        let peers = self.peers.clone();
        let mut sources: Vec<(NodeId, &Rc<Peer>)> = peers.all_open().collect();
        if sources.len() != peers.view.nodes.iter().filter(|node| node.route.is_some()).count() {
            return Err(Interrupted::Changed);
        }
        // Targets come first: an empty one is quick to list while it still is empty.
        sources.sort_by_key(|(node, _)| !self.plan.is_target(*node));
        let targets = sources.iter().filter(|(node, _)| self.plan.is_target(*node));
        let targets: Vec<String> = targets.map(|(_, peer)| peer.node.name.clone()).collect();
        let keys_total = self.supervisor.roster.borrow().contacts().map(|c| c.contents.items).sum();
        info!(targets = targets.join(" "), keys_total, "sweep started");
        let status = SweepStatus { targets, keys_total, ..SweepStatus::default() };
        self.supervisor.sweep.replace(Some(status));
        self.advance(0, 0);

        let supervisor = self.supervisor;
        let losses = peers.losses();
        let intact = || {
            let connected =
                sources.iter().all(|(_, peer)| peer.link.is_open()) && peers.losses() == losses;
            let same_rings = supervisor.board.view().rings == peers.view.rings;
            (connected && same_rings).then_some(()).ok_or(Interrupted::Changed)
        };
        for &(node, peer) in &sources {
            let Some(mut list) = self.list(node, peer).await? else {
                self.do_without_list(node, peer).await;
                continue;
            };
            loop {
                let keys =
                    list.take(BATCH).map_err(|e| Interrupted::Dump(peer.node.name.clone(), e))?;
                if keys.is_empty() {
                    break;
                }
                intact()?;
                self.check(keys, node, peer).await?;
            }
        }
        intact()?;
        self.conclude(&sources).await
    }

    /// The keys on a node that the plan has a use for; `None` if its crawler is off.
    async fn list(&mut self, node: NodeId, peer: &Peer) -> Result<Option<KeyList>, Interrupted> {
        let (dialer, mut passed_over) = (&*self.supervisor.board.dialer, 0);
        let wanted = |key: &Key| {
            let replicas = self.peers.view.replicas(key);
            let wanted = !Mark::is_mark(key)
                && (replicas.iter().any(|replica| self.plan.is_target(replica.node))
                    || replicas.iter().all(|replica| replica.node != node));
            passed_over += u64::from(!wanted);
            wanted
        };
        let result = dump_keys(dialer, &peer.route.endpoint, wanted).await;
        self.advance(passed_over, 0);
        match result {
            Ok(list) => Ok(Some(list)),
            Err(error @ DumpError::Disabled(_)) => {
                warn!(
                    node = peer.node.name,
                    "{error}, so they are copied only when read; enable memcached's lru_crawler"
                );
                Ok(None)
            }
            Err(error) => Err(Interrupted::Dump(peer.node.name.clone(), error)),
        }
    }

    /// A node that is behind and cannot be checked key by key has to be emptied.
    async fn do_without_list(&mut self, node: NodeId, peer: &Peer) {
        self.unlisted.push(node);
        if !self.plan.is_behind(node) {
            return;
        }
        let view = &self.peers.view;
        let members: Vec<_> = view.members().map(|(_, member)| member).collect();
        match may_empty(&view[node], &members, view.layout().copies) {
            Emptying::Keep => {}
            Emptying::Empty
                if matches!(peer.link.ask(Command::FlushAll).await, Answer::Done(_)) =>
            {
                warn!(
                    node = peer.node.name,
                    "emptied, as it missed writes that cannot be replayed"
                );
                self.plan.fill.push(node);
            }
            Emptying::Empty | Emptying::Wait => {
                self.plan.debts.retain(|&(_, behind)| behind != node);
                self.warnings.push(format!(
                    "{} missed writes and can neither be swept nor safely emptied; \
                     enable its lru_crawler",
                    peer.node.name
                ));
            }
        }
    }

    async fn check(
        &mut self,
        keys: Vec<Key>,
        node: NodeId,
        peer: &Peer,
    ) -> Result<(), Interrupted> {
        let (view, count) = (&self.peers.view, keys.len() as u64);
        let belongs = |key: &Key| view.replicas(key).iter().any(|replica| replica.node == node);
        let (mut own, strays): (Vec<Key>, Vec<Key>) = keys.into_iter().partition(belongs);
        if self.plan.fill.contains(&node) {
            for key in &strays {
                if adopt(&self.supervisor.engine.context, key, peer).await {
                    own.push(key.clone());
                }
            }
        }
        let mut checked = self.supervisor.check(&own).await;
        // Only a node that is behind needs a verdict on its copies; the others just need copies.
        // But a node that is called filled becomes a witness under `require_majority`.
        let judged = |key: &Key| {
            view.settings.require_majority
                || view.replicas(key).iter().any(|r| self.plan.is_behind(r.node))
        };
        checked.inconclusive.retain(judged);
        if !self.supervisor.check(&checked.inconclusive).await.inconclusive.is_empty() {
            return Err(Interrupted::Changed);
        }
        join_all(strays.iter().map(|key| remove(peer, key))).await;
        self.supervisor.pacer.spend(strays.len(), 0, &view.settings).await;
        self.advance(count, checked.repaired + strays.len() as u64);
        Ok(())
    }

    fn advance(&mut self, checked: u64, repaired: u64) {
        let Some(status) = &mut *self.supervisor.sweep.borrow_mut() else { return };
        status.keys_checked += checked;
        status.keys_repaired += repaired;
        status.keys_total = status.keys_total.max(status.keys_checked);
        if self.logged_at.elapsed() >= LOG_EVERY {
            self.logged_at = Instant::now();
            let SweepStatus { keys_checked, keys_total, keys_repaired, .. } = *status;
            info!(keys_checked, keys_total, keys_repaired, "sweeping");
        }
        crate::sync::lock(&self.supervisor.desk.report).status.sweep = Some(status.clone());
    }

    /// Writes down what the sweep has achieved.
    async fn conclude(&self, sources: &[(NodeId, &Rc<Peer>)]) -> Result<(), Interrupted> {
        let (supervisor, plan, view) = (self.supervisor, &self.plan, &self.peers.view);
        let now = supervisor.board.clock.now();
        let origin = supervisor.roster.borrow().origin(now).unwrap_or(self.began);
        let marked = sources.iter().filter(|(n, _)| plan.is_target(*n));
        let marks = marked.map(|&(node, peer)| {
            let partly = self.unlisted.iter().any(|&source| source != node);
            let known = view[node].trust.whole_since.filter(|_| !plan.fill.contains(&node));
            let whole_since = known.unwrap_or(if partly { now } else { Timestamp::ZERO });
            let at = supervisor.roster.borrow().bears_name_since(&peer.node.name, now);
            Filled { origin, whole_since, at }.write(&peer.link)
        });
        if !join_all(marks).await.iter().all(|answer| matches!(answer, Answer::Done(_))) {
            return Err(Interrupted::Changed);
        }
        // Before the debts are paid, so that an emptied node is never taken for a full one.
        supervisor.poll(true).await;
        let everywhere = view.layout().copies == view.layout().nodes.len();
        supervisor.update(|roster| {
            plan.debts.iter().for_each(|&(debt, _)| roster.ledger.pay(debt, now));
            for &ring in &plan.retire {
                // A ring that was spoken for since the sweep began has had writes that it missed.
                if roster.ledger.rings().get(&ring).is_some_and(|dates| dates.seen <= self.began) {
                    let cleared = if everywhere { now } else { Timestamp::ZERO };
                    let dates = RingDates { retired: now, cleared, ..RingDates::default() };
                    roster.ledger.date_ring(ring, dates);
                }
            }
            for &ring in &plan.clear {
                roster
                    .ledger
                    .date_ring(ring, RingDates { cleared: self.began, ..RingDates::default() });
            }
        });
        let SweepStatus { keys_checked, keys_repaired, .. } =
            supervisor.sweep.borrow().clone().unwrap_or_default();
        let took = Duration::from_millis(now.since(self.began).as_millis() as u64);
        info!(keys_checked, keys_repaired, ?took, "sweep finished");
        Ok(())
    }
}

/// Removes a copy from a node that is not one of the key's replicas.
async fn remove(peer: &Peer, key: &Key) {
    if let Some(Some(copy)) = found(peer.link.ask(Command::Get(key, Want::Cas)).await) {
        peer.link.ask(Command::Delete(key, Some(copy.cas))).await;
    }
}
