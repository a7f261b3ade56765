//! Recording this sidecar's new debts in the ledger, for other sidecars to see.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::debtors::Debtors;
use crate::consensus::debt::DebtId;
use crate::consensus::ledger::Debt;
use crate::pool::context::Context;
use crate::pool::marks::exchange::MarkExchange;
use crate::pool::marks::node_marks::Delivery;
use crate::pool::membership::state::ClusterState;
use crate::pool::node::Node;
use crate::pool::shared::Signal;

const RETRY: Duration = Duration::from_millis(50);

pub struct DebtRecorder {
    state: Rc<ClusterState>,
    context: Rc<Context>,
    debtors: Rc<Debtors>,
    exchange: Rc<MarkExchange>,
}

impl DebtRecorder {
    pub fn new(
        state: Rc<ClusterState>,
        context: Rc<Context>,
        debtors: Rc<Debtors>,
        exchange: Rc<MarkExchange>,
    ) -> Self {
        Self { state, context, debtors, exchange }
    }

    /// Clients wait for this, so it has a loop of its own.
    pub async fn run(&self) {
        loop {
            self.context.shared.signalled(Signal::LedgerChanged).await;
            let now = self.context.shared.clock().now();
            let opened: Vec<(Arc<Node>, DebtId)> = self.state.update(|roster| {
                let debts = roster.nodes.values().filter_map(|record| {
                    let mut backlog = record.node.backlog();
                    if !backlog.is_unrecorded() {
                        return None;
                    }
                    let id = backlog.debt().unwrap_or_else(|| DebtId(self.context.random()));
                    backlog.open_debt(id);
                    roster.ledger.owe(id, Debt { since: now, node: record.node.name.clone() });
                    Some((record.node.clone(), id))
                });
                debts.collect()
            });
            if !opened.is_empty() {
                self.debtors.renew_own_marks();
            }
            if self.exchange.gossip().await == Delivery::Confirmed {
                for (node, id) in &opened {
                    node.confirm_recorded(*id);
                }
            } else if !opened.is_empty() {
                sleep(RETRY).await;
                self.context.shared.signal(Signal::LedgerChanged);
            }
        }
    }
}
