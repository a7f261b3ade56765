//! Faults and races that random runs meet too seldom, staged so that they do not depend on a lucky
//! seed.

mod clocks;
mod dead_sidecars;
mod debts;
mod early_writes;
mod eviction;
mod flushes;
mod index;
mod membership;
mod migration;
mod partitions;
mod pools;
mod races;
mod refusals;
mod resizes;
mod round_trips;
mod witnesses;

use std::iter::repeat;
use std::time::Duration;

use memquorum::config::{Reads, Replicas, Writes};
use memquorum::embedded::Crawler;
use memquorum::metrics::Event;
use memquorum::status::NodeState;
use rand::SeedableRng;
use tokio::time::{Instant, advance, sleep};

use crate::absences::note_recoveries;
use crate::faults::Director;
use crate::history::{Data, Input, Outcome};
use crate::host::{Condition, Spelled};
use crate::network::Cut;
use crate::plan::{Plan, Story};
use crate::random::Random;
use crate::run::run_script;

/// Plays a scene on three nodes and three sidecars, under several seeds, for the checker to judge.
/// It is played with `require_majority` and without, unless its plan says which.
fn stage(takes: u64, scene: impl AsyncFn(&Director, u64)) {
    stage_with(takes, |plan| plan, scene);
}

fn stage_with(takes: u64, change: impl Fn(Plan) -> Plan, scene: impl AsyncFn(&Director, u64)) {
    for (require_majority, take) in [true, false].into_iter().flat_map(|m| repeat(m).zip(0..takes))
    {
        let mut random = Random::seed_from_u64(take);
        let plan = change(Plan {
            story: Story::Calm,
            sidecars: 3,
            members: 3,
            witness: None,
            second_pool: None,
            replicas: Replicas::All,
            require_majority,
            reads: Reads::Majority,
            writes: Writes::All,
            full_nodes: false,
            wrong_clocks: false,
            wrong_node_clock: false,
            short_lives: false,
            skew: Duration::from_millis(2),
            crawler: Crawler::On,
            ..Plan::new(&mut random)
        });
        if plan.require_majority != require_majority {
            continue;
        }
        let run = run_script(plan, random, crate::log_level(), async |director: &mut Director| {
            scene(director, take).await;
            Ok(())
        });
        assert!(run.history.calls.len() > 2);
        match run.verdict {
            Ok(excused) => assert_eq!(excused, 0, "take {take}: crossed sets gave a wrong answer"),
            Err(violation) => {
                panic!("take {take}, require_majority = {require_majority}: {violation}")
            }
        }
    }
}

async fn send(director: &Director, sidecar: usize, key: &str, input: Input) -> Outcome {
    let process = &director.fleet.all()[sidecar];
    let key = if input == Input::Flush { "" } else { key };
    director.workload.recorder.exchange(process, vec![(key.into(), input)]).await.remove(0).outcome
}

fn set(value: usize, ttl: u32) -> Input {
    Input::Set(Data { value: value.to_string(), flags: 0 }, ttl)
}

async fn wait(millis: u64) {
    sleep(Duration::from_millis(millis)).await;
}

fn warnings(director: &Director, sidecar: usize) -> String {
    director.fleet.all()[sidecar].sidecar.status().warnings.join("\n")
}

async fn within(millis: u64, what: &str, condition: impl Fn() -> bool) {
    for _ in 0..millis / 10 {
        if condition() {
            return;
        }
        wait(10).await;
    }
    panic!("{what}: not within {millis} ms");
}

/// Replaces these sidecars, and waits until the new ones serve.
async fn restart(director: &Director, sidecars: &[usize]) {
    sidecars.iter().for_each(|&sidecar| director.restart(sidecar));
    let serves = |&sidecar: &usize| director.fleet.all()[sidecar].serving.get();
    within(5000, "serving", || sidecars.iter().all(serves)).await;
}

async fn settle(director: &Director, sidecars: &[usize]) {
    let processes = director.fleet.all();
    let all_up = || sidecars.iter().all(|&s| director.fleet.sees_all_up(&processes[s]));
    wait(300).await;
    within(60_000, "every node up", all_up).await;
    note_recoveries(&director.fleet);
}

fn kill(director: &Director, nodes: &[usize]) {
    nodes.iter().for_each(|&n| director.fleet.network.lock().set_condition(n, Condition::Dead));
}

fn lock() -> Input {
    Input::Add(Data { value: "held".into(), flags: 0 }, 0)
}

fn one_worker(plan: Plan) -> Plan {
    Plan { workers: Some(1), ..plan }
}

fn strict(replicas: Replicas, members: usize) -> impl Fn(Plan) -> Plan {
    move |plan| Plan { require_majority: true, replicas, members, ..plan }
}

fn majority(plan: Plan) -> Plan {
    Plan { require_majority: true, ..plan }
}

fn last_node(plan: Plan) -> Plan {
    Plan { require_majority: false, ..plan }
}

fn state(director: &Director, sidecar: usize, node: usize) -> NodeState {
    let nodes = director.fleet.all()[sidecar].sidecar.status().nodes;
    nodes.iter().find(|shown| shown.name == format!("n{node}")).unwrap().state
}

fn list(director: &Director, members: &[usize]) {
    director.fleet.members.replace(members.into());
    director.fleet.all().iter().for_each(|process| director.fleet.tell(&process.sidecar));
}

async fn is_refused(director: &Director, sidecar: usize, key: &str) -> bool {
    matches!(send(director, sidecar, key, lock()).await, Outcome::Error(_))
}

fn cut(director: &Director, sidecars: &[usize], node: usize) {
    sidecars.iter().for_each(|&s| director.fleet.network.lock().cut(s, node, Cut::Both));
}

fn delay(director: &Director, sidecars: &[usize], node: usize, millis: u64) {
    let delay = Duration::from_millis(millis);
    sidecars.iter().for_each(|&s| director.fleet.network.lock().delay(s, node, delay));
}

/// How long it takes, in simulated milliseconds.
async fn timed(calls: impl Future) -> u128 {
    let began = Instant::now();
    calls.await;
    began.elapsed().as_millis()
}

fn count(director: &Director, sidecar: usize, event: Event) -> u64 {
    director.fleet.all()[sidecar].sidecar.totals().event(event)
}

fn heal(director: &Director) {
    director.fleet.network.lock().heal();
}

/// The value that a `get` shows.
async fn get(director: &Director, sidecar: usize, key: &str) -> Option<usize> {
    match send(director, sidecar, key, Input::Get).await {
        Outcome::Hit(data, _) => data.value.parse().ok(),
        _ => None,
    }
}

/// Sends one command straight to a node.
fn ask_node(director: &Director, node: usize, command: &str) -> String {
    String::from_utf8_lossy(&director.fleet.network.lock().hosts[node].ask(command)).into()
}

/// Tells one version of a node's copy from another.
fn fingerprint(director: &Director, node: usize, key: &str) -> String {
    ask_node(director, node, &format!("mg {key} f"))
}

/// Returns as soon as a write has reached the node, before the writer can have its reply.
async fn until_replaced(director: &Director, node: usize, key: &str, old_fingerprint: &str) {
    while fingerprint(director, node, key) == old_fingerprint {
        advance(Duration::from_micros(10)).await;
    }
}

fn evict(director: &Director, nodes: &[usize], key: &str) {
    let item = Spelled { key: key.into(), is_mark: false };
    for &node in nodes {
        director.fleet.network.lock().hosts[node].evict(&item);
    }
}

fn restart_empty(director: &Director, node: usize) {
    kill(director, &[node]);
    director.fleet.network.lock().set_condition(node, Condition::Running);
}
