//! A deterministic simulation of several sidecars, their clients and their nodes, under faults.
//! `docs/simulation.md` says what is checked and how to replay a seed.

mod absences;
mod background;
mod checker;
mod client;
mod faults;
mod fleet;
mod history;
mod host;
mod migration;
mod network;
mod old_server;
mod overlapping;
mod plan;
mod process;
mod random;
mod run;
mod scenes;
mod second_pool;
mod socket;
mod workload;

use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{env, thread};

use clap::ValueEnum;
use memquorum::config::Writes;
use memquorum::failpoint::Failpoint;
use rand::SeedableRng;
use tracing::Level;

use crate::checker::Kind;
use crate::plan::Plan;
use crate::random::Random;
use crate::run::{Run, run};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const QUICK: Range<u64> = 0..400;
const QUICK_MIGRATIONS: Range<u64> = 0..60;

/// `SEEDS` is one seed, which is then logged at the level `LOG`, or a range such as `0..10000`.
fn chosen_seeds(quick: Range<u64>) -> (Vec<u64>, Option<Level>) {
    let Ok(seeds) = env::var("SEEDS") else {
        return (quick.collect(), None);
    };
    let number = |text: &str| text.parse::<u64>().expect("SEEDS is a number, or FROM..TO");
    match seeds.split_once("..") {
        Some((from, to)) => ((number(from)..number(to)).collect(), None),
        None => (vec![number(&seeds)], log_level().or(Some(Level::DEBUG))),
    }
}

/// `WRITES` and `REFUSALS` take the place of what the seed would give.
fn with_overrides(mut plan: Plan) -> Plan {
    if let Ok(word) = env::var("WRITES") {
        plan.writes = Writes::from_str(&word, false).expect("WRITES is all or majority");
    }
    if let Ok(share) = env::var("REFUSALS") {
        plan.full_nodes = true;
        plan.refusals = share.parse().expect("REFUSALS is a share of the writes, such as 0.03");
    }
    plan
}

fn log_level() -> Option<Level> {
    env::var("LOG").ok().map(|name| name.parse().expect("LOG is info, debug or trace"))
}

#[test]
fn every_history_keeps_the_promises() {
    check_seeds(Plan::new, QUICK);
}

#[test]
fn every_migration_keeps_the_promises() {
    check_seeds(Plan::for_migration, QUICK_MIGRATIONS);
}

#[derive(Default)]
struct Totals {
    calls: usize,
    unknown: usize,
    excused: usize,
    failed: Vec<u64>,
}

impl Totals {
    fn add(&mut self, seed: u64, run: &Run) {
        self.calls += run.history.calls.len();
        self.unknown += run.history.calls.iter().filter(|call| call.is_unknown()).count();
        match &run.verdict {
            Ok(keys) => self.excused += keys,
            Err(violation) => {
                println!("seed {seed}: {:?}\n{violation}\n", run.plan);
                self.failed.push(seed);
            }
        }
    }
}

/// Runs the seeds on every core. `STORY` leaves out those that tell another.
fn check_seeds(plan: fn(&mut Random) -> Plan, quick: Range<u64>) {
    let (mut seeds, log) = chosen_seeds(quick);
    if let Ok(story) = env::var("STORY") {
        seeds
            .retain(|&seed| format!("{:?}", plan(&mut Random::seed_from_u64(seed)).story) == story);
    }
    let next = AtomicUsize::new(0);
    let totals = Mutex::new(Totals::default());
    let work = || {
        while let Some(&seed) = seeds.get(next.fetch_add(1, Ordering::Relaxed)) {
            let run = run(|random| with_overrides(plan(random)), seed, log);
            totals.lock().unwrap().add(seed, &run);
        }
    };
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().unwrap().get() {
            scope.spawn(work);
        }
    });
    let Totals { calls, unknown, excused, failed } = totals.into_inner().unwrap();
    println!(
        "{} seeds, {calls} calls, {unknown} of unknown outcome, {excused} keys excused for crossed sets",
        seeds.len()
    );
    assert!(calls > 0, "nothing ran");
    assert!(failed.is_empty(), "{} failed; replay one with SEEDS=n: {failed:?}", failed.len());
}

#[test]
fn a_seed_gives_the_same_history_twice() {
    for seed in 0..6 {
        let plan = if seed < 4 { Plan::new } else { Plan::for_migration };
        let [first, second] = [(); 2].map(|()| run(plan, seed, None).history);
        assert!(first.calls.len() > 50);
        assert!(first == second, "seed {seed} gave two histories");
    }
}

#[test]
fn some_seed_gives_a_wrong_answer_without_each_safeguard() {
    use Failpoint::{AgreementAssumed, DecisionAssumed, MinorityServed};
    for failpoint in [MinorityServed, DecisionAssumed, AgreementAssumed] {
        Failpoint::choose(Some(failpoint));
        let is_wrong =
            |seed| run(Plan::new, seed, None).verdict.is_err_and(|it| it.kind == Kind::Wrong);
        // The quick seeds pass with every safeguard.
        assert!(QUICK.clone().any(is_wrong), "no seed catches {failpoint:?}");
    }
}
