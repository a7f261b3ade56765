//! Which debts still have a sidecar that can pay them by replay.
//!
//! A debtor keeps a short-lived mark on the nodes for each of its debts. A debt that has no such
//! mark is *abandoned*, and only a sweep can pay it.

use std::cell::{Ref, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::join_all;

use crate::consensus::debt::DebtId;
use crate::node::{Answer, Command, Condition, Patience, Want, Write};
use crate::pool::context::Context;
use crate::pool::keys::Mark;
use crate::pool::marks::node_marks::Coverage;
use crate::pool::membership::state::ClusterState;
use crate::pool::shared::Signal;
use crate::protocol::Ttl;
use crate::timing::{DEBTOR_MARK_TTL, LEDGER_POLL};

/// Debtors write to the first few nodes that they reach, and others read a few more.
const DEBTOR_MARK_NODES: usize = 3;
/// Debts whose marks are read at a time, unless all of them have to be.
const DEBTS_PER_SAMPLE: usize = 16;

pub struct Debtors {
    state: Rc<ClusterState>,
    context: Rc<Context>,
    abandoned: RefCell<BTreeSet<DebtId>>,
}

impl Debtors {
    pub fn new(state: Rc<ClusterState>, context: Rc<Context>) -> Self {
        Self { state, context, abandoned: RefCell::default() }
    }

    /// Debts that no sidecar can pay by replaying. Not to be held across an await.
    pub fn abandoned(&self) -> Ref<'_, BTreeSet<DebtId>> {
        self.abandoned.borrow()
    }

    pub fn abandon(&self, debt: DebtId) {
        self.abandoned.borrow_mut().insert(debt);
    }

    /// Says that this sidecar is still there to pay its debts.
    pub fn renew_own_marks(&self) {
        let roster = self.state.roster();
        let links = roster.first_links(DEBTOR_MARK_NODES);
        for record in roster.nodes.values() {
            let mut backlog = record.node.backlog();
            let Some(debt) = backlog.debt() else { continue };
            if !roster.ledger.debts().contains_key(&debt) {
                // Another sidecar took this one for dead, and swept.
                backlog.open_debt(DebtId(self.context.random()));
                self.context.shared.signal(Signal::LedgerChanged);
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

    /// Reads the debtors' marks of the debts to reachable nodes.
    pub async fn find_abandoned(&self, coverage: Coverage) {
        let now = self.context.shared.clock().now();
        let mut debts: Vec<DebtId> = {
            let (roster, mut abandoned) = (self.state.roster(), self.abandoned.borrow_mut());
            abandoned.retain(|debt| roster.ledger.debts().contains_key(debt));
            let debts = roster.ledger.debts().iter().filter(|(id, debt)| {
                let record = roster.nodes.get(&debt.node);
                now.since(debt.since) > LEDGER_POLL
                    && !abandoned.contains(id)
                    && record.is_some_and(|record| {
                        record.is_up() && record.node.backlog().debt() != Some(**id)
                    })
            });
            debts.map(|(id, _)| *id).collect()
        };
        if coverage == Coverage::Sample && debts.len() > DEBTS_PER_SAMPLE {
            let start = self.context.random::<u32>() as usize % debts.len();
            debts.rotate_left(start);
            debts.truncate(DEBTS_PER_SAMPLE);
        }
        let links = self.state.roster().first_links(DEBTOR_MARK_NODES + 2);
        // The node that is behind may be the one that its debtor cannot reach.
        let enough = self.state.roster().layout.nodes.len().clamp(1, 2);
        let reads = debts.iter().map(|debt| {
            let key = Mark::Debtor(*debt).key();
            join_all(links.iter().map(|link| link.ask(Command::Get(&key, Want::Flags))))
        });
        for (debt, answers) in debts.iter().zip(join_all(reads).await) {
            if answers.len() >= enough && answers.iter().all(|answer| *answer == Answer::No) {
                self.abandon(*debt);
            }
        }
    }
}
