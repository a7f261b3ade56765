//! The loop that runs a sweep whenever one is needed and no other sidecar is at it.

use std::rc::Rc;

use tokio::time::sleep;
use tracing::info;

use super::driver::SweepDriver;
use super::io::Interrupted;
use super::lease::SweepLease;
use super::machine::Sweep;
use super::plan::Plan;
use super::schedule::{Outlook, SHORTEST_PAUSE, Schedule};
use crate::cluster::View;
use crate::node::DumpError;
use crate::recovery::debtors::Debtors;
use crate::recovery::exchange::MarkExchange;
use crate::recovery::key_checker::KeyChecker;
use crate::recovery::marks::Coverage;
use crate::recovery::state::ClusterState;
use crate::replication::Engine;

pub struct Sweeper {
    state: Rc<ClusterState>,
    engine: Engine,
    debtors: Rc<Debtors>,
    exchange: Rc<MarkExchange>,
    checker: Rc<KeyChecker>,
}

impl Sweeper {
    pub fn new(
        state: Rc<ClusterState>,
        engine: Engine,
        debtors: Rc<Debtors>,
        exchange: Rc<MarkExchange>,
        checker: Rc<KeyChecker>,
    ) -> Self {
        Self { state, engine, debtors, exchange, checker }
    }

    pub async fn run(&self) {
        let (board, mut schedule) = (self.state.board(), Schedule::new());
        loop {
            let mut serial = board.serial();
            self.debtors.find_abandoned(Coverage::Sample).await;
            let outlook = if !self.plan(&self.engine.context.peers().view).is_empty()
                && let Some(lease) = SweepLease::acquire(&self.engine).await
            {
                self.sweep_under(lease, &schedule).await
            } else {
                self.outlook()
            };
            // A sweep changes the view itself, and one that falls short must not spin on that.
            if outlook == Outlook::Failing {
                serial = board.serial();
            }
            self.state.wait_for_new_view(serial, schedule.next_pause(outlook)).await;
        }
    }

    fn plan(&self, view: &View) -> Plan {
        let now = self.state.board().clock.now();
        Plan::new(view, &self.state.roster().ledger, &self.debtors.abandoned(), now).or_purge(
            view,
            self.engine.context.flushes().floor(now),
            now,
        )
    }

    /// The outlook when no sweep has fallen short.
    fn outlook(&self) -> Outlook {
        let has_one_ring = self.state.board().view().rings.len() == 1;
        if has_one_ring && self.state.roster().ledger.debts().is_empty() {
            Outlook::Settled
        } else {
            Outlook::Unsettled
        }
    }

    async fn sweep_under(&self, lease: SweepLease<'_>, schedule: &Schedule) -> Outlook {
        // The last holder may have just done it all.
        self.exchange.poll(Coverage::All).await;
        self.debtors.find_abandoned(Coverage::All).await;
        let context = &self.engine.context;
        let peers = context.peers();
        let (plan, began) = (self.plan(&peers.view), self.state.board().clock.now());
        let driver = SweepDriver::new(&self.state, context, &self.exchange, &self.checker, &peers);
        let mut sweep = Sweep::new(&peers.view, plan, driver.open_nodes(), began);
        let result = tokio::select! {
            biased;
            result = driver.run(&mut sweep) => result,
            () = lease.renew_until_lost() => Err(Interrupted::LeaseLost),
        };
        let mut warnings = sweep.into_warnings();
        match &result {
            Err(error @ Interrupted::Dump(_, DumpError::Busy | DumpError::Spool(_))) => {
                warnings.push(error.to_string());
            }
            Err(error) if schedule.keeps_failing() => {
                warnings.push(format!("sweeps keep failing: {error}"));
            }
            Err(reason) => info!(%reason, "sweep interrupted; it will start again"),
            Ok(()) => {}
        }
        let fell_short = result.is_err() || !warnings.is_empty();
        self.state.end_sweep(warnings);
        self.exchange.poll(Coverage::All).await;
        self.exchange.gossip().await;
        lease.release().await;
        if result.is_err() {
            sleep(SHORTEST_PAUSE).await;
        }
        if fell_short { Outlook::Failing } else { self.outlook() }
    }
}
