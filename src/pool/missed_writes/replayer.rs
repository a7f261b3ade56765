//! Paying this sidecar's debts, by replaying the keys that a node missed.

use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use tracing::info;

use super::debtors::Debtors;
use crate::consensus::ledger::Debt;
use crate::consensus::view::Joining;
use crate::node::{Answer, Command};
use crate::pool::context::Context;
use crate::pool::membership::state::ClusterState;
use crate::pool::node::Node;
use crate::pool::peers::Peer;
use crate::pool::refill::key_checker::{BATCH, Depth, KeyChecker};
use crate::pool::shared::Signal;
use crate::protocol::Key;
use crate::timing::{LEDGER_POLL, patience};

const RETRY: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Replay {
    Advanced,
    Stalled,
}

pub struct Replayer {
    state: Rc<ClusterState>,
    context: Rc<Context>,
    debtors: Rc<Debtors>,
    checker: Rc<KeyChecker>,
}

impl Replayer {
    pub fn new(
        state: Rc<ClusterState>,
        context: Rc<Context>,
        debtors: Rc<Debtors>,
        checker: Rc<KeyChecker>,
    ) -> Self {
        Self { state, context, debtors, checker }
    }

    pub async fn run(&self) {
        loop {
            let (serial, view) = (self.context.shared.serial(), self.context.shared.view());
            if view.settings.is_plain_cache() {
                self.void_for_abandoned_debts();
            }
            let (mut progress, mut owing) = (false, false);
            let behind = view.ids().filter(|&id| view[id].trust.is_behind);
            for (node, generation) in
                behind.filter_map(|id| Some((view.node(id), view[id].generation()?)))
            {
                if node.backlog().debt().is_some() {
                    owing = true;
                    progress |= self.replay_batch(node, generation).await == Replay::Advanced;
                }
            }
            if !progress {
                self.state.wait_for_new_view(serial, if owing { RETRY } else { LEDGER_POLL }).await;
            }
        }
    }

    /// Replays one batch, or closes the debt if there is none.
    async fn replay_batch(&self, node: &Node, generation: u64) -> Replay {
        let landing = patience(self.context.shared.view().settings.timeout);
        let (keys, overflowed, closed) = {
            let mut backlog = node.backlog();
            if backlog.is_unrecorded() {
                return Replay::Stalled;
            }
            let (keys, overflowed) = (backlog.lend(BATCH, landing), backlog.has_overflowed());
            if keys.is_empty() && !overflowed && !backlog.is_empty() {
                return Replay::Stalled;
            }
            let closed = if keys.is_empty() { backlog.close() } else { None };
            (keys, overflowed, closed)
        };
        match closed {
            Some(debt) if overflowed => {
                info!(node = node.name, "it missed too much to replay");
                self.debtors.abandon(debt);
            }
            Some(debt) => {
                self.state
                    .update(|roster| roster.ledger.pay(debt, self.context.shared.clock().now()));
                self.context.shared.signal(Signal::LedgerChanged);
            }
            None => {
                let losses = self.losses(generation);
                let mut failed = self.replay(&keys, generation).await;
                if losses.is_none() || self.losses(generation) != losses {
                    failed.clone_from(&keys);
                }
                node.backlog().replayed(&failed);
                if failed.len() >= keys.len() {
                    return Replay::Stalled;
                }
            }
        }
        Replay::Advanced
    }

    /// Returns the keys that have to be tried again. A plain cache has no copy to give the node.
    async fn replay(&self, keys: &[Key], generation: u64) -> Vec<Key> {
        if !self.context.shared.view().settings.is_plain_cache() {
            return self.checker.check(keys, Depth::Differing, Joining::Fill).await.inconclusive;
        }
        let Some(peer) = self.peer(generation) else { return keys.into() };
        let answers = join_all(keys.iter().map(|key| peer.link.ask(Command::Delete(key, None))));
        let failed = keys.iter().zip(answers.await);
        let failed = failed.filter(|(_, answer)| !matches!(answer, Answer::Done(_) | Answer::No));
        failed.map(|(key, _)| key.clone()).collect()
    }

    /// Nobody knows which keys these nodes of a plain cache have missed, so they give up all.
    fn void_for_abandoned_debts(&self) {
        let abandoned = self.debtors.abandoned().clone();
        if !abandoned.iter().any(|debt| self.state.roster().ledger.debts().contains_key(debt)) {
            return;
        }
        let now = self.context.now();
        self.state.update(|roster| {
            for debt in abandoned {
                if let Some(Debt { node, .. }) = roster.ledger.debts().get(&debt).cloned() {
                    info!(node, "it may hold stale keys, so all that it holds counts as missing");
                    roster.ledger.void(&node, now);
                    roster.ledger.pay(debt, now);
                }
            }
        });
        self.context.shared.signal(Signal::LedgerChanged);
    }

    /// How often replays and sweeps have lost commands to a node since this generation began;
    /// `None` once the node has failed.
    fn losses(&self, generation: u64) -> Option<u64> {
        self.peer(generation).map(|peer| peer.link.losses())
    }

    fn peer(&self, generation: u64) -> Option<Rc<Peer>> {
        let peers = self.context.peers();
        let peer = peers.all_open().find(|(_, peer)| peer.route.generation == generation);
        peer.map(|(_, peer)| peer.clone())
    }
}
