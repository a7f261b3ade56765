//! The schedule of a run: its faults, each with clients racing across its edges.

use std::rc::Rc;
use std::time::Duration;

use memquorum::config::Reads;
use memquorum::embedded::Crawler;
use memquorum::timing::TOMBSTONE_TTL;
use rand::prelude::*;
use tokio::time::{Instant, sleep, timeout};
use tracing::info;

use crate::absences::{NOTICE, note_recoveries};
use crate::background::{Background, far_off};
use crate::checker::{Kind, Violation};
use crate::fleet::{Fleet, shifted};
use crate::history::History;
use crate::host::{Condition, Host};
use crate::network::Cut;
use crate::plan::{NODES, Plan, Story};
use crate::process::Life;
use crate::random::{Random, span};
use crate::workload::Workload;

/// How long the sidecars have to report every node up.
const RECOVERY: Duration = Duration::from_secs(300);

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Kill,
    /// The host vanishes, so that nothing refuses a connection, and returns empty.
    PowerLoss,
    Freeze,
    Slow,
    /// It is steadily further away, from every sidecar or from some.
    Distant,
    /// It freezes again and again, each time for less than the timeout.
    Stalls,
    /// From every sidecar, or only from some.
    Partition(Cut, bool),
    Resets,
}

pub struct Director {
    pub plan: Plan,
    pub fleet: Rc<Fleet>,
    pub workload: Rc<Workload>,
    pub random: Random,
    pub history: History,
}

impl Director {
    pub async fn start(&mut self) -> Result<(), Violation> {
        if self.plan.wrong_node_clock {
            let time = shifted(self.fleet.network.lock().true_time(), far_off(&mut self.random));
            self.fleet.network.lock().restart(0, time);
        }
        for number in 0..self.plan.sidecars {
            self.fleet.start(number, &mut self.random);
        }
        self.settle().await
    }

    /// For scenes, which draw nothing at random themselves.
    pub fn restart(&self, sidecar: usize) {
        let seed = self.workload.recorder.now().order;
        self.fleet.start(sidecar, &mut Random::seed_from_u64(seed));
    }

    pub async fn tell_story(&mut self) -> Result<(), Violation> {
        self.workload.fill().await;
        let background = Background::start(&self.plan, &self.fleet, &mut self.random);
        self.pass(50, 3000).await;
        match self.plan.story {
            Story::Calm => {
                for _ in 0..15 {
                    self.maybe_flush(0.15).await;
                    self.pass(5, 2000).await;
                }
            }
            Story::RollingRestart => {
                for node in self.fleet.all_members() {
                    self.outage(node, Fault::Kill).await;
                    self.settle().await?;
                }
            }
            Story::OverlappingFaults => {
                for _ in 0..2 {
                    self.overlapping_faults().await;
                    self.settle().await?;
                    self.pass(1, 6000).await;
                }
            }
            Story::Migration => self.migration().await?,
            Story::Faults | Story::Resizes => {
                for _ in 0..self.random.random_range(2..=4) {
                    self.episode().await;
                    self.settle().await?;
                    self.maybe_flush(0.1).await;
                    self.pass(1, 6000).await;
                }
            }
        }
        drop(background);
        self.settle().await?;
        self.workload.idle().await;
        self.workload.read_all().await;
        Ok(())
    }

    pub async fn episode(&mut self) {
        match (self.plan.story, self.random.random_range(0..5)) {
            (Story::Resizes, 0..3) => return self.resize().await,
            (Story::Resizes, 3) => return self.replace().await,
            _ => {}
        }
        let node = self.draw_member();
        match self.random.random_range(0..7) {
            0 if self.random.random() => self.isolate_sidecar().await,
            0 => self.upset_sidecars().await,
            _ => {
                let fault = self.draw_fault();
                self.outage(node, fault).await;
            }
        }
    }

    pub fn draw_member(&mut self) -> usize {
        *self.fleet.all_members().choose(&mut self.random).unwrap()
    }

    pub fn draw_fault(&mut self) -> Fault {
        match self.random.random_range(0..15) {
            0 | 1 => Fault::Kill,
            2 => Fault::PowerLoss,
            3 | 4 => Fault::Freeze,
            5 => Fault::Slow,
            6 => Fault::Resets,
            7 | 8 => Fault::Partition(Cut::Both, true),
            9 | 10 => Fault::Partition(Cut::Both, false),
            11 | 12 => Fault::Distant,
            13 => Fault::Stalls,
            _ => Fault::Partition(Cut::Replies, self.random.random()),
        }
    }

    async fn outage(&mut self, node: usize, fault: Fault) {
        self.disturb().await;
        info!("fault: {fault:?} of n{node}");
        self.inject(node, fault);

        let long = self.random.random_ratio(1, 3);
        for _ in 0..self.random.random_range(1..=3) {
            self.pass(2, 1000).await;
            self.maybe_flush(0.2).await;
            match fault {
                Fault::Resets => {
                    self.edge().await;
                    self.inject(node, fault);
                }
                Fault::Stalls => self.stall(node).await,
                _ => {}
            }
        }
        if long {
            let least = TOMBSTONE_TTL.as_millis() as u64 + 1000;
            self.pass(least, 2 * least).await;
        }
        if long && self.random.random() {
            self.restart_all().await;
            if self.plan.require_majority
                && self.plan.reads == Reads::Majority
                && self.random.random()
            {
                self.erase_debts(node);
            }
            self.pass(1, 2000).await;
        } else if self.random.random_ratio(1, 5) {
            self.upset_sidecars().await;
        }

        self.edge().await;
        info!("fault over");
        {
            let mut network = self.fleet.network.lock();
            network.set_condition(node, Condition::Running);
            network.heal();
        }
        match self.random.random_range(0..8) {
            0 => self.upset_sidecars().await,
            1 if self.plan.crawler == Crawler::On => self.busy_crawler().await,
            _ => {}
        }
    }

    pub fn inject(&mut self, node: usize, fault: Fault) {
        let mut network = self.fleet.network.lock();
        let sidecars = self.plan.sidecars;
        match fault {
            Fault::Kill => network.set_condition(node, Condition::Dead),
            Fault::PowerLoss => {
                (0..sidecars).for_each(|sidecar| network.cut(sidecar, node, Cut::Both));
                network.set_condition(node, Condition::Dead);
            }
            Fault::Freeze => network.set_condition(node, Condition::Frozen),
            Fault::Slow => {
                self.history.slow_nodes.push(self.fleet.origin.elapsed()..Duration::MAX);
                network.set_condition(node, Condition::Slow(span(&mut self.random, 10, 300)));
            }
            Fault::Distant => {
                self.history.slow_nodes.push(self.fleet.origin.elapsed()..Duration::MAX);
                let (delay, count) =
                    (span(&mut self.random, 5, 40), self.random.random_range(1..=sidecars + 2));
                for sidecar in (0..sidecars).sample(&mut self.random, count) {
                    network.delay(sidecar, node, delay);
                }
            }
            Fault::Stalls => {
                self.history.slow_nodes.push(self.fleet.origin.elapsed()..Duration::MAX)
            }
            Fault::Partition(cut, all) => {
                let count = if all { sidecars } else { self.random.random_range(1..sidecars) };
                for sidecar in (0..sidecars).sample(&mut self.random, count) {
                    info!("fault: s{sidecar} is cut from n{node}");
                    network.cut(sidecar, node, cut);
                }
            }
            Fault::Resets => network.reset(node, 0.6),
        }
    }

    async fn stall(&mut self, node: usize) {
        for _ in 0..3 {
            self.edge().await;
            self.fleet.network.lock().set_condition(node, Condition::Frozen);
            sleep(span(&mut self.random, 3, 40)).await;
            self.fleet.network.lock().set_condition(node, Condition::Running);
            sleep(span(&mut self.random, 1, 100)).await;
        }
    }

    async fn busy_crawler(&mut self) {
        let node = self.random.random_range(0..NODES);
        info!("fault: the crawler of n{node} is busy");
        self.fleet.network.lock().set_crawler(node, Crawler::Busy);
        self.pass(500, 8000).await;
        self.fleet.network.lock().set_crawler(node, Crawler::On);
    }

    /// Restarts or pauses a sidecar in the middle of its requests.
    pub async fn upset_sidecars(&mut self) {
        self.pass(1, 1500).await;
        self.disturb().await;
        let process = self.fleet.all().choose(&mut self.random).unwrap().clone();
        if self.random.random() && !self.fleet.is_out_of_sight() {
            info!("fault: s{} restarts", process.number);
            self.fleet.start(process.number, &mut self.random);
        } else {
            info!("fault: s{} pauses", process.number);
            self.fleet.note_stop(process.number);
            process.set_life(Life::Paused);
            self.pass(20, 8000).await;
            info!("fault: s{} resumes", process.number);
            process.set_life(Life::Running);
        }
    }

    /// Kills a sidecar between any two of the writes to nodes that are under way.
    async fn kill_sidecar(&mut self) {
        let sent = self.fleet.network.lock().sent.clone();
        for _ in 0..self.random.random_range(0..24) {
            let _ = timeout(Duration::from_millis(2), sent.notified()).await;
        }
        if let Some(process) = self.fleet.serving().choose(&mut self.random)
            && !self.fleet.is_out_of_sight()
        {
            info!("fault: s{} is killed", process.number);
            self.fleet.start(process.number, &mut self.random);
        }
    }

    /// No sidecar is left that saw the outage begin.
    async fn restart_all(&mut self) {
        self.edge().await;
        info!("fault: every sidecar restarts");
        for number in 0..self.plan.sidecars {
            self.fleet.start(number, &mut self.random);
        }
    }

    /// Nothing then says what the node has missed. It may lack keys as if it had evicted them, but
    /// nothing stale may come of it.
    fn erase_debts(&mut self, node: usize) {
        info!("fault: every debt is erased");
        let hosts = &mut self.fleet.network.lock().hosts;
        hosts.iter_mut().for_each(Host::erase_debts);
        let keys = self.workload.key_names().into_iter();
        hosts[node].dropped.extend(keys.map(|key| (key, Instant::now())));
    }

    /// A sidecar that reaches no node owes its clients nothing, but must do no harm on its return.
    async fn isolate_sidecar(&mut self) {
        self.disturb().await;
        let Some(process) = self.fleet.serving().choose(&mut self.random).cloned() else { return };
        process.serving.set(false);
        self.workload.idle().await;
        info!("fault: s{} is cut from every node", process.number);
        self.fleet.note_stop(process.number);
        for node in 0..self.plan.hosts() {
            self.fleet.network.lock().cut(process.number, node, Cut::Both);
        }
        let end = Instant::now() + span(&mut self.random, 1000, 15_000);
        self.wait_until(end).await;
        info!("fault over");
        self.fleet.network.lock().heal();
        let deadline = Instant::now() + RECOVERY;
        sleep(NOTICE).await;
        while !self.fleet.sees_all_up(&process) && Instant::now() < deadline {
            self.wait_until(Instant::now() + NOTICE).await;
        }
        process.serving.set(true);
    }

    /// Adds or removes a node, or now and then several. One that is added may have been a member
    /// before, and kept its items.
    pub async fn resize(&mut self) {
        self.disturb().await;
        let mut members = self.fleet.members.borrow().clone();
        let is_large = self.random.random_ratio(1, 3);
        for _ in 0..if is_large { self.random.random_range(2..=6) } else { 1 } {
            if members.len() == 3 || members.len() < NODES && self.random.random() {
                let spares = (0..NODES).filter(|node| !members.contains(node));
                members.push(spares.choose(&mut self.random).unwrap());
                members.sort();
            } else {
                members.remove(self.random.random_range(0..members.len()));
            }
        }
        self.announce(members).await;
        if self.random.random_ratio(1, 4) {
            self.upset_sidecars().await;
        }
    }

    /// A node dies for good, and the sources list another in its place.
    async fn replace(&mut self) {
        self.disturb().await;
        let mut members = self.fleet.members.borrow().clone();
        let spare = (0..NODES).filter(|node| !members.contains(node)).choose(&mut self.random);
        let dead = members.remove(self.random.random_range(0..members.len()));
        info!("fault: n{dead} dies");
        self.inject(dead, Fault::Kill);
        self.pass(1, 8000).await;
        members.extend(spare);
        members.sort();
        self.announce(members).await;
    }

    async fn announce(&mut self, members: Vec<usize>) {
        for &node in members.iter().filter(|node| !self.fleet.members.borrow().contains(node)) {
            self.fleet.network.lock().set_condition(node, Condition::Running);
        }
        info!("fault: the members become {members:?}");
        self.fleet.members.replace(members);
        let mut processes = self.fleet.all();
        processes.shuffle(&mut self.random);
        for process in processes {
            self.edge().await;
            info!("fault: s{} is told", process.number);
            self.fleet.tell(&process.sidecar);
            self.pass(1, 3000).await;
        }
    }

    pub async fn maybe_flush(&mut self, chance: f64) {
        if self.plan.flushes && self.random.random_bool(chance) {
            self.edge().await;
            self.workload.flush();
        }
    }

    pub async fn disturb(&mut self) {
        self.edge().await;
        self.history.outages.push(self.fleet.origin.elapsed()..Duration::MAX);
    }

    /// Returns with requests under way.
    pub async fn edge(&mut self) {
        self.workload.burst();
        sleep(Duration::from_millis(self.random.random_range(0..3))).await;
    }

    /// Lets time pass, with some bursts at random and some just as a sidecar reconnects.
    pub async fn pass(&mut self, from_ms: u64, to_ms: u64) {
        let end = Instant::now() + span(&mut self.random, from_ms, to_ms);
        self.workload.burst();
        if self.plan.short_lives && self.random.random_ratio(1, 2) {
            self.kill_sidecar().await;
        }
        self.wait_until(end).await;
    }

    pub async fn wait_until(&mut self, end: Instant) {
        let dialled = self.fleet.network.lock().dialled.clone();
        while Instant::now() < end {
            let (gap, left) = (span(&mut self.random, 200, 6000), end - Instant::now());
            let reconnected = timeout(gap.min(left), dialled.notified()).await.is_ok();
            let burst = if reconnected { self.random.random_ratio(1, 4) } else { gap < left };
            if burst {
                self.workload.burst();
            }
        }
    }

    pub async fn settle(&mut self) -> Result<(), Violation> {
        let deadline = Instant::now() + RECOVERY;
        self.wait_until(Instant::now() + NOTICE).await;
        while !self.fleet.is_settled() {
            if Instant::now() > deadline {
                let views: Vec<_> = self.fleet.all().iter().map(|p| p.sidecar.status()).collect();
                return Err(Violation { kind: Kind::Stuck, detail: format!("{views:?}") });
            }
            self.wait_until(Instant::now() + Duration::from_millis(250)).await;
        }
        note_recoveries(&self.fleet);
        let now = self.fleet.origin.elapsed();
        let History { outages, slow_nodes, .. } = &mut self.history;
        for span in outages.iter_mut().chain(slow_nodes) {
            span.end = span.end.min(now);
        }
        info!("fault: none, every node is up");
        Ok(())
    }
}
