//! This sidecar's debts: recording them for others to see, and paying them by replay.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::time::sleep;
use tracing::info;

use super::Supervisor;
use super::check::BATCH;
use super::ledger::Debt;
use crate::cluster::{DebtId, Node};
use crate::node::{Answer, Command, Condition, Link, Patience, Want, Write};
use crate::protocol::Ttl;
use crate::replication::Mark;
use crate::timing::{DEBTOR_MARK_TTL, LEDGER_POLL};

/// Debtors write to the first few nodes that they reach, and others look at a few more.
const DEBTOR_MARK_NODES: usize = 3;
const RETRY: Duration = Duration::from_millis(50);
/// Debts that are looked into at a time, unless all of them have to be.
const DEBTS_PER_LOOK: usize = 16;

impl Supervisor {
    /// Clients wait for this, so it has a loop of its own.
    pub(super) async fn record_debts(&self) {
        loop {
            self.board.write_ledger.notified().await;
            let now = self.board.clock.now();
            let opened: Vec<(Arc<Node>, DebtId)> = self.update(|roster| {
                let debts = roster.nodes.values().filter_map(|watched| {
                    let mut backlog = watched.node.backlog();
                    if !backlog.is_unrecorded() {
                        return None;
                    }
                    let id = backlog.debt().unwrap_or_else(|| DebtId(self.engine.context.random()));
                    backlog.open_debt(id);
                    roster.ledger.owe(id, Debt { since: now, node: watched.node.name.clone() });
                    Some((watched.node.clone(), id))
                });
                debts.collect()
            });
            if !opened.is_empty() {
                self.renew_debts();
            }
            if self.gossip().await {
                opened.iter().for_each(|(node, id)| node.backlog().confirm_recorded(*id));
                self.board.debt_recorded.notify_waiters();
            } else if !opened.is_empty() {
                sleep(RETRY).await;
                self.board.write_ledger.notify_one();
            }
        }
    }

    /// Says that this sidecar is still there to pay its debts.
    pub(super) fn renew_debts(&self) {
        let (roster, links) = (self.roster.borrow(), self.first_links(DEBTOR_MARK_NODES));
        for watched in roster.nodes.values() {
            let mut backlog = watched.node.backlog();
            let Some(debt) = backlog.debt() else { continue };
            if !roster.ledger.debts().contains_key(&debt) {
                // Another sidecar took this one for dead, and swept.
                backlog.open_debt(DebtId(self.engine.context.random()));
                self.board.write_ledger.notify_one();
                continue;
            }
            let ttl = Ttl::from(DEBTOR_MARK_TTL);
            let nothing = Bytes::new();
            let mark = Write::mark(Condition::Always, ttl, &nothing);
            for link in &links {
                link.send(Command::Set(&Mark::Debtor(debt).key(), mark), None, 0, Patience::Wait);
            }
        }
    }

    fn first_links(&self, count: usize) -> Vec<Rc<Link>> {
        let roster = self.roster.borrow();
        let links = roster.contacts().map(|contact| &contact.link.0).filter(|link| link.is_open());
        links.take(count).cloned().collect()
    }

    /// Looks for the debtors of `all` the debts to reachable nodes, or of a few.
    pub(super) async fn find_abandoned_debts(&self, all: bool) {
        let now = self.board.clock.now();
        let mut debts: Vec<DebtId> = {
            let (roster, mut abandoned) = (self.roster.borrow(), self.abandoned.borrow_mut());
            abandoned.retain(|debt| roster.ledger.debts().contains_key(debt));
            let debts = roster.ledger.debts().iter().filter(|(id, debt)| {
                let watched = roster.nodes.get(&debt.node);
                now.since(debt.since) > LEDGER_POLL
                    && !abandoned.contains(id)
                    && watched
                        .is_some_and(|w| w.contact.is_ok() && w.node.backlog().debt() != Some(**id))
            });
            debts.map(|(id, _)| *id).collect()
        };
        if !all && debts.len() > DEBTS_PER_LOOK {
            let start = self.engine.context.random::<u32>() as usize % debts.len();
            debts.rotate_left(start);
            debts.truncate(DEBTS_PER_LOOK);
        }
        let links = self.first_links(DEBTOR_MARK_NODES + 2);
        // The node that is behind may be the one that its debtor cannot reach.
        let enough = self.roster.borrow().layout.nodes.len().clamp(1, 2);
        let looks = debts.iter().map(|debt| {
            let key = Mark::Debtor(*debt).key();
            join_all(links.iter().map(|link| link.ask(Command::Get(&key, Want::Flags))))
        });
        for (debt, answers) in debts.iter().zip(join_all(looks).await) {
            if answers.len() >= enough && answers.iter().all(|answer| *answer == Answer::No) {
                self.abandoned.borrow_mut().insert(*debt);
            }
        }
    }

    pub(super) async fn replay_backlogs(&self) {
        loop {
            let (serial, view) = (self.board.serial(), self.board.view());
            let (mut progress, mut owing) = (false, false);
            // Only a node that the view has as behind loses its stale copies.
            let behind = view.nodes.iter().filter(|node| node.trust.behind_since.is_some());
            for (node, route) in behind.filter_map(|n| Some((&n.node, n.route.as_ref()?))) {
                if node.backlog().debt().is_some() {
                    owing = true;
                    progress |= self.replay_some(node, route.generation).await;
                }
            }
            if !progress {
                self.rest(serial, if owing { RETRY } else { LEDGER_POLL }).await;
            }
        }
    }

    /// Replays one batch, or closes the debt if there is none. Tells whether that got anywhere.
    async fn replay_some(&self, node: &Node, generation: u64) -> bool {
        let (keys, closed) = {
            let mut backlog = node.backlog();
            if backlog.is_unrecorded() {
                return false;
            }
            let (keys, overflowed) = (backlog.lend(BATCH), backlog.has_overflowed());
            let closed = keys.is_empty().then(|| backlog.close()).flatten();
            (keys, closed.map(|debt| (debt, overflowed)))
        };
        match closed {
            Some((debt, true)) => {
                info!(node = node.name, "it missed too much to replay, and will be swept");
                self.abandoned.borrow_mut().insert(debt);
            }
            Some((debt, false)) => {
                self.update(|roster| roster.ledger.pay(debt, self.board.clock.now()));
                self.board.write_ledger.notify_one();
            }
            None => {
                let losses = self.losses(generation);
                let mut failed = self.check(&keys).await.inconclusive;
                if losses.is_none() || self.losses(generation) != losses {
                    failed.clone_from(&keys);
                }
                node.backlog().replayed(&failed);
                return failed.len() < keys.len();
            }
        }
        true
    }

    /// How often replays and sweeps have lost commands to a node since this generation began;
    /// `None` once the node has failed.
    fn losses(&self, generation: u64) -> Option<u64> {
        let peers = self.engine.context.peers();
        let peer = peers.all_open().find(|(_, peer)| peer.route.generation == generation);
        peer.map(|(_, peer)| peer.link.losses())
    }
}
