//! The loop that runs a sweep whenever one is needed and no other sidecar is at it.

use std::rc::Rc;

use tokio::time::sleep;
use tracing::info;

use super::driver::SweepDriver;
use super::io::Interrupted;
use super::plan::{Plan, needless_rings};
use super::schedule::{Outlook, SHORTEST_PAUSE, Schedule};
use crate::consensus::ledger::RingDates;
use crate::consensus::view::{NodeView, View};
use crate::pool::engine::Engine;
use crate::pool::keys::Mark;
use crate::pool::marks::exchange::MarkExchange;
use crate::pool::marks::lease::Lease;
use crate::pool::marks::node_marks::Coverage;
use crate::pool::membership::state::ClusterState;
use crate::pool::missed_writes::debtors::Debtors;
use crate::pool::peers::Peers;
use crate::pool::refill::key_checker::KeyChecker;
use crate::timing::LEDGER_SPREAD;

pub struct Sweeper {
    state: Rc<ClusterState>,
    engine: Rc<Engine>,
    debtors: Rc<Debtors>,
    exchange: Rc<MarkExchange>,
    checker: Rc<KeyChecker>,
}

impl Sweeper {
    pub fn new(
        state: Rc<ClusterState>,
        engine: Rc<Engine>,
        debtors: Rc<Debtors>,
        exchange: Rc<MarkExchange>,
        checker: Rc<KeyChecker>,
    ) -> Self {
        Self { state, engine, debtors, exchange, checker }
    }

    /// Returns when the sidecar is stopping, and has left any sweep for another to go on with.
    pub async fn run(&self) {
        let (shared, mut schedule) = (self.state.shared(), Schedule::new());
        while !self.state.stopping().is_cancelled() {
            let mut serial = shared.serial();
            self.debtors.find_abandoned(Coverage::Sample).await;
            self.retire_needless_rings();
            let outlook = if self.plan(&self.engine.context.peers().view).is_empty() {
                self.state.end_sweep(Vec::new());
                self.outlook()
            } else if let Some(lease) = Lease::acquire(&self.engine, Mark::Lease).await {
                self.sweep_under(lease, &schedule).await
            } else {
                self.outlook()
            };
            // A sweep changes the view itself, and one that falls short must not spin on that.
            if outlook == Outlook::Failing {
                serial = shared.serial();
            }
            let pause = self.state.wait_for_new_view(serial, schedule.next_pause(outlook));
            self.state.stopping().run_until_cancelled(pause).await;
        }
    }

    fn retire_needless_rings(&self) {
        let (view, now) = (self.state.shared().view(), self.state.shared().clock().now());
        let rings = needless_rings(&view, &self.state.roster().ledger, now);
        // The fill that is still to come removes their leftovers.
        let dates = RingDates { retired: now, cleared: now, ..RingDates::default() };
        for ring in rings {
            self.state.update(|roster| roster.ledger.date_ring(ring, dates));
        }
    }

    fn plan(&self, view: &View) -> Plan {
        let now = self.state.shared().clock().now();
        Plan::new(view, &self.state.roster().ledger, &self.debtors.abandoned(), now).or_purge(
            view,
            self.engine.context.flushes().floor(now),
            now,
        )
    }

    /// The outlook when no sweep has fallen short.
    fn outlook(&self) -> Outlook {
        let has_one_ring = self.state.shared().view().rings.len() == 1;
        if has_one_ring && self.state.roster().ledger.debts().is_empty() {
            Outlook::Settled
        } else {
            Outlook::Unsettled
        }
    }

    async fn sweep_under(&self, lease: Lease<'_>, schedule: &Schedule) -> Outlook {
        let result = tokio::select! {
            biased;
            result = self.sweep() => result,
            () = lease.renew_until_lost() => Err(Interrupted::LeaseLost),
        };
        let mut warnings = Vec::new();
        match &result {
            Err(error) if error.needs_operator() => warnings.push(error.to_string()),
            Err(error) if schedule.keeps_failing() => {
                warnings.push(format!("sweeps keep failing: {error}"));
            }
            Err(reason) => info!(%reason, "sweep interrupted; it will be taken up again"),
            Ok(()) => {}
        }
        self.state.end_sweep(warnings);
        self.exchange.poll(Coverage::All).await;
        self.exchange.gossip().await;
        lease.release().await;
        if result.is_ok() {
            return self.outlook();
        }
        self.state.stopping().run_until_cancelled(sleep(SHORTEST_PAUSE)).await;
        Outlook::Failing
    }

    async fn sweep(&self) -> Result<(), Interrupted> {
        // The last holder may have just done it all.
        self.exchange.poll(Coverage::All).await;
        self.debtors.find_abandoned(Coverage::All).await;
        self.take_over_debts().await;
        self.wait_for_debtors().await?;
        let peers = self.engine.context.peers();
        let plan = self.plan(&peers.view);
        let result = self.carry_out(plan.clone(), &peers).await;
        // A move that is held back must not keep nodes from being filled and scrubbed.
        if matches!(result, Err(Interrupted::NoRoom(_))) && !plan.retire.is_empty() {
            self.carry_out(Plan { retire: Vec::new(), ..plan }, &peers).await?;
        }
        result
    }

    async fn carry_out(&self, plan: Plan, peers: &Peers) -> Result<(), Interrupted> {
        if plan.is_empty() {
            return Ok(());
        }
        let context = &self.engine.context;
        let mut driver =
            SweepDriver::new(&self.state, context, &self.exchange, &self.checker, peers);
        let sweep = driver.prepare(plan).await?;
        let result = tokio::select! {
            biased;
            result = driver.run(sweep) => result,
            () = driver.save_until_disturbed() => Err(Interrupted::Changed),
            () = self.state.stopping().cancelled() => Err(Interrupted::Stopping),
        };
        if let Ok(completion) = &result {
            // The nodes come first. Those of a retired ring are about to be dropped, and must be
            // able to tell a sidecar that knows no others where the keys have gone.
            let mut ledger = self.state.roster().ledger.clone();
            completion.record(&mut ledger);
            self.exchange.deliver(ledger.clone()).await;
            self.state.update(|roster| roster.ledger.merge(&ledger));
        }
        match result {
            // One that was held back has done nothing, and must not keep other work waiting.
            Ok(_) | Err(Interrupted::NoRoom(_)) => driver.remove_checkpoint().await,
            Err(_) => _ = driver.save().await,
        }
        result.map(drop)
    }

    async fn take_over_debts(&self) {
        let (debts, now) =
            (self.plan(&self.state.shared().view()).debts, self.engine.context.now());
        if debts.iter().all(|(debt, _)| *debt == debt.taken_over()) {
            return;
        }
        self.state.update(|roster| {
            for (debt, _) in debts {
                self.debtors.abandon(roster.ledger.take_over(debt, now));
            }
        });
        self.exchange.gossip().await;
    }

    /// A debtor that has only lost its marks counts on its debt until it has read of the take-over,
    /// which the ledger shows as a payment. The sweep could pass a key that it writes meanwhile.
    async fn wait_for_debtors(&self) -> Result<(), Interrupted> {
        let (view, now) = (self.state.shared().view(), self.engine.context.now());
        let paid_at = |node: &NodeView| self.state.roster().ledger.last_paid_at(&node.name);
        let taken_at = self.plan(&view).debts.iter().map(|&(_, id)| paid_at(&view[id])).max();
        let Some(taken_at) = taken_at else { return Ok(()) };
        let wait = sleep(LEDGER_SPREAD.saturating_sub(now.since(taken_at)));
        self.state.stopping().run_until_cancelled(wait).await.ok_or(Interrupted::Stopping)
    }
}
