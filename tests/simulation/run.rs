//! One run, from a seed to a verdict.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::rc::Rc;
use std::sync::Once;
use std::time::Duration;
use std::{fmt, panic};

use memquorum::config::{Reads, Writes};
use memquorum::embedded::Crawler;
use memquorum::timing::INDEX_WINDOW;
use rand::prelude::*;
use tokio::runtime::Builder;
use tokio::task::{LocalSet, spawn_local};
use tokio::time::Instant;
use tracing::{Level, info};
use tracing_subscriber::fmt::format::Writer;

use crate::absences::{self, Membership};
use crate::checker::{self, Kind, Violation};
use crate::faults::Director;
use crate::fleet::{Fleet, HostClock};
use crate::history::{Call, Eviction, FlushMark, History, Input, MIGRATION_MARK, Moment};
use crate::network::{EPOCH, Network};
use crate::old_server::OldServer;
use crate::plan::Plan;
use crate::random::Random;
use crate::second_pool::{self, SecondPool};
use crate::workload::Workload;

/// How long a sidecar takes to start.
const START: Duration = Duration::from_secs(2);

thread_local! {
    /// Tokio catches a task's panic, so the hook leaves it here.
    static PANIC: Cell<Option<String>> = const { Cell::new(None) };
}

pub struct Run {
    pub plan: Plan,
    pub history: History,
    /// As [`checker::check`] gives it, if the run came to its end.
    pub verdict: Result<usize, Violation>,
}

/// With a level, the engine's log and the simulation's are printed, in simulated time.
pub fn run(plan: impl Fn(&mut Random) -> Plan, seed: u64, log: Option<Level>) -> Run {
    let mut random = Random::seed_from_u64(seed);
    let plan = plan(&mut random);
    run_script(plan, random, log, async |director| director.tell_story().await)
}

/// What happens once the sidecars have started.
pub trait Script: AsyncFnOnce(&mut Director) -> Result<(), Violation> {}

impl<F: AsyncFnOnce(&mut Director) -> Result<(), Violation>> Script for F {}

pub fn run_script(plan: Plan, random: Random, log: Option<Level>, script: impl Script) -> Run {
    watch_for_panics();
    let runtime = Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    let mut run = LocalSet::new().block_on(&runtime, simulate(plan, random, log, script));
    if let Some(detail) = PANIC.take() {
        run.verdict = Err(Violation { kind: Kind::Panic, detail });
    }
    run.verdict = run.verdict.and_then(|_| checker::check(&run.history));
    run
}

async fn simulate(plan: Plan, mut random: Random, log: Option<Level>, script: impl Script) -> Run {
    let origin = Instant::now();
    let _log = log.map(|level| tracing::subscriber::set_default(logger(level, origin)));
    info!("{plan:?}");

    let network = Network::new(plan.hosts(), Random::from_rng(&mut random));
    (0..plan.hosts()).for_each(|node| network.lock().set_crawler(node, plan.crawler));
    for &abilities in &plan.old_servers {
        let time = EPOCH - Duration::from_micros(random.random_range(0..1_000_000));
        network.lock().old_servers.push(OldServer::new(abilities, time));
    }
    spawn_local(network.clone().run());
    let earliest = network.lock().true_time() - plan.skew / 2;
    let clock = |_| HostClock::new(earliest + plan.skew.mul_f64(random.random()));
    let fleet = Rc::new(Fleet {
        clocks: (0..plan.sidecars).map(clock).collect(),
        network,
        settings: plan.settings().into(),
        workers: plan.workers,
        witness: plan.witness.into(),
        second_pool: plan.second_pool,
        origin,
        members: RefCell::new((0..plan.members).collect()),
        memberships: RefCell::default(),
        processes: RefCell::default(),
        stops: RefCell::default(),
    });
    spawn_local(absences::watch(fleet.clone()));
    let workload = Workload::new(fleet.clone(), &plan, Random::from_rng(&mut random));
    let history = History {
        has_witness: plan.witness.is_some(),
        second_pool: plan.second_pool,
        reads_one: plan.reads == Reads::One,
        answers_early: plan.writes == Writes::Majority,
        ..History::default()
    };
    let mut director = Director { plan, fleet, workload, random, history };
    let verdict = match director.start().await {
        Ok(()) => script(&mut director).await,
        stuck => stuck,
    };
    director.history.calls = director.workload.recorder.calls.take();
    note_what_nodes_did(&mut director);
    note_possible_losses(&mut director);
    director.history.evictions.values_mut().for_each(|evictions| evictions.sort());
    Run { plan: director.plan, history: director.history, verdict: verdict.map(|()| 0) }
}

fn note_what_nodes_did(Director { fleet, history, .. }: &mut Director) {
    history.absences.clone_from(&fleet.network.lock().absences);
    history.memberships = fleet.memberships.take();
    let second = fleet.second_pool.map(SecondPool::replicas);
    let nodes = Vec::from_iter(second_pool::NODES);
    history.memberships.extend(second.map(|it| Membership::new(&nodes, it, Duration::ZERO)));
    history.stops = fleet.stops.take();
    let mut floors = Vec::new();
    for (node, host) in fleet.network.lock().hosts.iter().enumerate() {
        for (key, at) in &host.dropped {
            let eviction = Eviction { at: *at - fleet.origin, node: Some(node) };
            history.evictions.entry(key.clone()).or_default().push(eviction);
        }
        for (key, at) in &host.crossed {
            history.crossed_sets.entry(key.clone()).or_default().push(*at - fleet.origin);
        }
        history.refusals.extend(host.refused_at.iter().map(|&at| at - fleet.origin));
        floors.extend(host.floors.iter().map(|&(floor, at)| (at - fleet.origin, node, floor)));
    }
    floors.sort();
    let mut first_written = BTreeMap::new();
    for (written, node, floor) in floors {
        let announced = *first_written.entry(floor).or_insert(written);
        history.flush_marks.push(FlushMark { written, node, announced });
    }
}

/// The checker takes a value that a documented limit may have lost for one that was evicted.
fn note_possible_losses(Director { plan, history, .. }: &mut Director) {
    let unindexed = match plan.crawler {
        Crawler::On => Vec::new(),
        _ => unindexed_writes(history),
    };
    history.losses.extend(lost_migration_marks(history, plan));
    let History { calls, absences, evictions, losses, .. } = history;
    let mut note = |key: &String, at| {
        evictions.entry(key.clone()).or_default().push(Eviction { at, node: None });
    };
    let writes = || calls.iter().filter(|call| !call.is_read());

    // A write that one node missed and another lost cannot be told from one that was deleted.
    let mut lossy = Vec::new();
    for emptied in absences.iter().filter(|absence| absence.has_lost_data) {
        let is_second = |node| second_pool::NODES.contains(node);
        let others = absences.iter().filter(|other| {
            other.node != emptied.node && is_second(&other.node) == is_second(&emptied.node)
        });
        let missing = others.filter(|other| other.out().contains(&emptied.began));
        lossy.extend(missing.map(|other| other.began..emptied.began));
    }
    for write in writes().filter(|write| write.falls_in(&lossy)) {
        note(&write.key, write.end.time);
    }

    for write in unindexed {
        note(&write.key, write.end.time);
    }

    // A flush that is cut short may have stopped a migration's copy, and done no more.
    if !plan.old_servers.is_empty() {
        let flushes = writes().filter(|call| call.input == Input::Flush && call.is_unknown());
        losses.extend(flushes.map(|flush| flush.start.time..flush.end.time));
    }
    for key in calls.iter().map(|call| &call.key).collect::<BTreeSet<_>>() {
        losses.iter().for_each(|span| note(key, span.start));
    }
    for write in writes().filter(|write| write.falls_in(losses)) {
        note(&write.key, write.end.time);
    }
}

/// Only a running sidecar can put back the mark of a migration that a majority has lost.
fn lost_migration_marks(history: &History, plan: &Plan) -> Vec<Range<Duration>> {
    let is_lost = |&at: &Duration| {
        let is_starting = |sidecar| {
            let mut stops = history.stops.iter().filter(|stop| stop.0 == sidecar);
            stops.any(|stop| (stop.1..stop.1 + START).contains(&at))
        };
        (0..plan.sidecars).all(is_starting)
            && history.absences.iter().any(|absence| absence.out().contains(&at))
    };
    let evictions = history.evictions.get(MIGRATION_MARK).into_iter().flatten();
    evictions.map(|eviction| eviction.at).filter(is_lost).map(|at| at..at + START).collect()
}

/// The key index lacks what a sidecar wrote just before it stopped, or since it last had a majority
/// of nodes that were not out.
fn unindexed_writes(history: &History) -> Vec<Call> {
    let is_lost_by = |write: &Call, at: Duration| {
        let due = Moment { time: write.end.time + INDEX_WINDOW, order: 0 };
        let lacks_majority_at = |moment| {
            checker::lacks_majority(&Call { start: moment, end: moment, ..write.clone() }, history)
        };
        let last_chance = Moment { time: at.saturating_sub(INDEX_WINDOW), order: 0 };
        write.start.time <= at
            && (at <= due.time || lacks_majority_at(due) && lacks_majority_at(last_chance))
    };
    let is_lost = |write: &&Call| {
        history.stops.iter().any(|&(sidecar, at)| sidecar == write.sidecar && is_lost_by(write, at))
    };
    history.calls.iter().filter(|call| !call.is_read()).filter(is_lost).cloned().collect()
}

fn watch_for_panics() {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let print = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            PANIC.set(Some(info.to_string()));
            print(info);
        }));
    });
}

fn logger(level: Level, origin: Instant) -> impl tracing::Subscriber {
    struct Since(Instant);
    impl tracing_subscriber::fmt::time::FormatTime for Since {
        fn format_time(&self, out: &mut Writer) -> fmt::Result {
            write!(out, "{:.6}", self.0.elapsed().as_secs_f64())
        }
    }
    let format = tracing_subscriber::fmt().with_timer(Since(origin)).with_target(false);
    format.with_ansi(false).with_max_level(level).with_test_writer().finish()
}
