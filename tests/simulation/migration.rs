//! The story of a migration: an operator switches sides again and again, amid faults.

use std::rc::Rc;
use std::time::Duration;

use memquorum::clock::{Clock, SteadyClock};
use memquorum::embedded::Crawler;
use memquorum::migration::{Switch, SwitchError, Switched};
use memquorum::sidecar::Sidecar;
use memquorum::status::{MigrationState, MigrationStatus};
use memquorum::timing::MIGRATION_MARK_FRESH;
use rand::prelude::*;
use tokio::task::{LocalSet, spawn_local};
use tokio::time::{Instant, sleep, timeout};
use tracing::{Instrument, info, info_span};

use crate::checker::{Kind, Violation};
use crate::faults::Director;
use crate::fleet::Fleet;
use crate::history::Input;
use crate::host::Condition;
use crate::network::Cut;
use crate::plan::NODES;
use crate::random::{Random, span};

/// How long the sidecars have to agree on a state.
const PATIENCE: Duration = Duration::from_secs(120);

/// Runs `migrate` as the command does, with a sidecar of its own. Dropping this kills it.
pub async fn migrate(fleet: Rc<Fleet>, to: Switch, force: bool) -> Result<Switched, SwitchError> {
    let time = fleet.network.lock().true_time();
    let clock = Clock::Simulated(SteadyClock::new(time).into());
    let sidecar = Sidecar::new(fleet.setups(fleet.clocks.len()), clock, time.0);
    sidecar.begin_stop();
    fleet.tell(&sidecar);
    let (tasks, supervised) = (LocalSet::new(), sidecar.clone());
    tasks.spawn_local(async move { supervised.supervise().await });
    let command = async {
        sidecar.started().await;
        info!("fault: migrate {to:?}");
        let outcome = sidecar.switch(&sidecar.pools()[0], to, force).await;
        info!("fault: migrate {to:?} gives {outcome:?}");
        outcome
    };
    tasks.run_until(command).instrument(info_span!("operator")).await
}

pub fn statuses(fleet: &Fleet) -> Vec<MigrationStatus> {
    fleet.all().iter().filter_map(|process| process.sidecar.status().migration).collect()
}

impl Director {
    pub async fn migration(&mut self) -> Result<(), Violation> {
        for _ in 0..self.random.random_range(2..=5) {
            self.switch_sides().await?;
            self.maybe_flush(0.15).await;
            self.pass(1, 4000).await;
            if self.random.random_ratio(1, 4) {
                self.old_server_outage().await?;
            }
            self.ejection().await?;
        }
        if self.status().await?.state == MigrationState::Complete {
            self.remove_table().await;
        }
        Ok(())
    }

    /// The switch may fall before a fault, in it or after it. The command may be killed.
    async fn switch_sides(&mut self) -> Result<(), Violation> {
        let (before, began) = (self.status().await?, self.fleet.origin.elapsed());
        let is_forwarding = before.state == MigrationState::Forwarding;
        let to = if is_forwarding { Switch::TakeOver } else { Switch::Back };
        let deletes_changed_keys = !is_forwarding && !self.plan.old_servers[0].is_mirrored();
        // A proxy lists no keys, so only a flush completes its copy.
        let is_flushed = before.state == MigrationState::Complete;
        let is_cold = before.old_servers.iter().any(|server| server.stale)
            || !is_forwarding && self.has_flush_failed_since_switch()
            || deletes_changed_keys
                && self.plan.old_servers[0].is_proxy
                && (self.plan.crawler != Crawler::On || is_flushed);
        let stale_on_replicas = self.take_stale_on_replicas();
        if !is_forwarding && !stale_on_replicas.is_empty() {
            let detail = format!("a replica behind the proxy lacks {stale_on_replicas:?}");
            return Err(Violation { kind: Kind::Stuck, detail });
        }
        let is_killed = self.random.random_ratio(1, 5);
        let life = if is_killed { span(&mut self.random, 20, 3000) } else { PATIENCE };
        let (fleet, workload) = (self.fleet.clone(), self.workload.clone());
        let mut random = Random::from_rng(&mut self.random);
        let operator = spawn_local(async move {
            sleep(span(&mut random, 1, 3000)).await;
            let clients = async {
                loop {
                    let is_switching = statuses(&fleet).iter().any(|status| status.switching);
                    if random.random_ratio(1, if is_switching { 3 } else { 10 }) {
                        workload.burst();
                    }
                    sleep(span(&mut random, 10, 40)).await;
                }
            };
            tokio::select! {
                biased;
                outcome = timeout(life, migrate(fleet.clone(), to, is_cold)) => outcome,
                never = clients => never,
            }
        });
        let is_disturbed = self.random.random_ratio(2, 3);
        if is_disturbed {
            self.episode().await;
        }
        let outcome = operator.await.unwrap();
        let is_as_expected = match outcome {
            Ok(Ok(Switched::Now)) => true,
            // After a flush, going back needs a list of the nodes' keys.
            Ok(Err(SwitchError::Unmirrored(_))) => self.plan.crawler != Crawler::On,
            _ => false,
        };
        if !is_disturbed && !is_killed && !is_as_expected {
            return Err(Violation { kind: Kind::Stuck, detail: format!("{to:?}: {outcome:?}") });
        }
        self.settle().await?;
        self.status().await?;
        let now = self.fleet.origin.elapsed();
        self.history.switches.push(began..now);
        if is_cold || deletes_changed_keys {
            self.history.losses.push(began..now);
        }
        // Those are the clients' own, from before a take-over.
        if is_forwarding {
            self.workload.idle().await;
            self.take_stale_on_replicas();
        }
        Ok(())
    }

    /// The operator is then asked to repeat it, or to go back cold.
    fn has_flush_failed_since_switch(&self) -> bool {
        let since = self.history.switches.last().map_or(Duration::ZERO, |switch| switch.start);
        let calls = self.workload.recorder.calls.borrow();
        let last = calls.iter().rfind(|call| call.input == Input::Flush);
        last.is_some_and(|flush| flush.is_unknown() && flush.end.time >= since)
    }

    fn take_stale_on_replicas(&self) -> Vec<String> {
        let servers = &mut self.fleet.network.lock().old_servers;
        servers.iter_mut().flat_map(|server| std::mem::take(&mut server.stale_on_replica)).collect()
    }

    /// A proxy hides that a server behind it is down. Full nodes are left out, since here they do
    /// not count what they evict, and sidecars rely on that.
    async fn ejection(&mut self) -> Result<(), Violation> {
        if !self.plan.old_servers[0].is_proxy
            || self.plan.full_nodes
            || self.status().await?.state == MigrationState::Forwarding
        {
            return Ok(());
        }
        let (fleet, began) = (self.fleet.clone(), self.fleet.origin.elapsed());
        let eject = |is_on| {
            info!("fault: the proxy ejects a server: {is_on}");
            fleet.network.lock().old_servers.iter_mut().for_each(|old| old.is_ejecting = is_on);
        };
        eject(true);
        self.pass(100, 3000).await;
        eject(false);
        self.workload.idle().await;
        let ejection = began..self.fleet.origin.elapsed();
        self.history.losses.push(ejection.clone());
        self.history.ejections.push(ejection);
        self.pass(1, 8000).await;
        Ok(())
    }

    /// While they answer, the old servers have no stand-in. After a take-over no request may fail,
    /// and only the keys that are not yet copied may be lost.
    async fn old_server_outage(&mut self) -> Result<(), Violation> {
        let (before, sidecars) = (self.status().await?, self.plan.sidecars);
        self.disturb().await;
        let began = self.fleet.origin.elapsed();
        let server = NODES + self.random.random_range(0..before.old_servers.len());
        let (kind, count) =
            (self.random.random_range(0..4), self.random.random_range(1..=sidecars));
        info!("fault: kind {kind} of the old server n{server}");
        {
            let mut network = self.fleet.network.lock();
            let some = (0..sidecars).sample(&mut self.random, count).into_iter();
            match kind {
                0 => network.set_condition(server, Condition::Frozen),
                1 => network.reset(server, 0.8),
                2 => some.for_each(|sidecar| network.cut(sidecar, server, Cut::Both)),
                _ => some.for_each(|sidecar| network.cut(sidecar, server, Cut::Replies)),
            }
        }
        self.pass(5, 3000).await;
        self.edge().await;
        info!("fault over");
        self.fleet.network.lock().heal_node(server);
        self.settle().await?;
        self.agree("the old servers to answer", |status| {
            status.old_servers.iter().all(|server| server.error.is_none())
        })
        .await?;
        self.workload.idle().await;
        sleep(MIGRATION_MARK_FRESH).await;
        let outage = began..self.fleet.origin.elapsed();
        match before.state {
            MigrationState::Forwarding => self.history.unserved.push(outage),
            MigrationState::Copying => self.history.losses.push(outage),
            MigrationState::Complete => {}
        }
        Ok(())
    }

    async fn remove_table(&mut self) {
        self.fleet.settings.borrow_mut().migration = None;
        for process in self.fleet.all() {
            self.edge().await;
            info!("fault: s{} loses the table", process.number);
            self.fleet.reload(&process);
            self.pass(1, 6000).await;
        }
        self.workload.idle().await;
        let mut network = self.fleet.network.lock();
        network.old_servers.iter_mut().for_each(|server| server.condition = Condition::Frozen);
    }

    async fn status(&mut self) -> Result<MigrationStatus, Violation> {
        self.agree("the switch to end", |status| !status.switching).await?;
        Ok(statuses(&self.fleet).remove(0))
    }

    /// Waits until every sidecar reports the same state, and a status that `is_wanted`.
    async fn agree(
        &mut self,
        what: &str,
        is_wanted: impl Fn(&MigrationStatus) -> bool,
    ) -> Result<(), Violation> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            self.wait_until(Instant::now() + MIGRATION_MARK_FRESH).await;
            let all = statuses(&self.fleet);
            let is_agreed = all.iter().all(|one| one.state == all[0].state && is_wanted(one));
            if is_agreed && self.fleet.is_settled() {
                return Ok(());
            }
            if Instant::now() > deadline {
                return Err(Violation { kind: Kind::Stuck, detail: format!("{what}: {all:?}") });
            }
        }
    }
}
