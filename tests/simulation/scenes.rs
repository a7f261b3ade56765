//! Races that random runs meet too seldom, staged so that they do not depend on a lucky seed.

use std::time::Duration;

use futures_util::future::join_all;
use memquorum::config::Replicas;
use rand::SeedableRng;
use tokio::time::sleep;

use crate::faults::Director;
use crate::history::{Data, Input, OVERLAP_PREFIX, Outcome};
use crate::network::{Condition, Cut};
use crate::plan::{Plan, Story};
use crate::random::Random;
use crate::run::run_script;

/// Plays a scene on three nodes and three sidecars, under several seeds, for the checker to judge.
pub fn stage(takes: u64, scene: impl AsyncFn(&Director, u64)) {
    stage_with(takes, |plan| plan, scene);
}

pub fn stage_with(takes: u64, change: impl Fn(Plan) -> Plan, scene: impl AsyncFn(&Director, u64)) {
    for take in 0..takes {
        let mut random = Random::seed_from_u64(take);
        let plan = Plan {
            story: Story::Calm,
            sidecars: 3,
            members: 3,
            replicas: Replicas::All,
            crawler: true,
            ..Plan::new(&mut random)
        };
        let run = run_script(
            change(plan),
            random,
            crate::log_level(),
            async |director: &mut Director| {
                director.history.first_fault = Some(Duration::ZERO);
                scene(director, take).await;
                Ok(())
            },
        );
        assert!(run.history.calls.len() > 2);
        run.verdict.unwrap_or_else(|violation| panic!("take {take}: {violation}"));
    }
}

pub async fn send(director: &Director, sidecar: usize, key: &str, input: Input) -> Outcome {
    let process = &director.fleet.all()[sidecar];
    let key = if input == Input::Flush { "" } else { key };
    director.workload.recorder.exchange(process, vec![(key.into(), input)]).await.remove(0).outcome
}

pub fn set(value: usize, ttl: u32) -> Input {
    Input::Set(Data { value: value.to_string(), flags: 0 }, ttl)
}

pub async fn wait(millis: u64) {
    sleep(Duration::from_millis(millis)).await;
}

#[test]
fn an_item_that_one_sidecar_saw_expire_is_gone_for_all() {
    stage(4, async |director, take| {
        director.fleet.network.lock().cut(0, take as usize % 3, Cut::Both);
        send(director, 1, "k", set(0, 3)).await;
        for _ in 0..32 {
            wait(100).await;
            for sidecar in [1, 2, 0] {
                send(director, sidecar, "k", Input::Get).await;
            }
        }
    });
}

#[test]
fn an_expiry_is_final_on_clocks_that_differ() {
    stage(4, async |director, _| {
        send(director, 0, "k", set(0, 1)).await;
        wait(985).await;
        for turn in 0..60 {
            send(director, turn % 3, "k", Input::Get).await;
        }
    });
}

#[test]
fn a_node_that_answers_just_in_time_does_not_hold_up_updates() {
    stage(4, async |director, _| {
        send(director, 0, "k", set(0, 0)).await;
        director.fleet.network.lock().set_condition(0, Condition::Slow(Duration::from_millis(95)));
        let count = async |sidecar| {
            for _ in 0..15 {
                send(director, sidecar, "k", Input::Incr).await;
            }
        };
        join_all((0..3).map(count)).await;
    });
}

#[test]
fn a_flush_does_not_revive_a_key_whose_delete_a_node_missed() {
    stage(6, async |director, _| {
        send(director, 0, "k", set(0, 0)).await;
        director.fleet.network.lock().cut(0, 0, Cut::Both);
        send(director, 0, "k", Input::Delete).await;
        send(director, 1, "other", Input::Delete).await;
        let update = async {
            wait(10).await;
            send(director, 1, "k", Input::Incr).await;
        };
        tokio::join!(send(director, 0, "", Input::Flush), update);
    });
}

#[test]
fn writes_at_one_instant_or_during_a_flush_get_different_tokens() {
    stage(8, async |director, _| {
        let key = OVERLAP_PREFIX;
        let client = async |number: usize| {
            for turn in 0..12 {
                let commands = [set(100 * number + turn, 0), Input::Gets];
                let commands = commands.map(|input| (key.into(), input)).into();
                let process = &director.fleet.all()[number % 3];
                director.workload.recorder.exchange(process, commands).await;
            }
        };
        tokio::join!(send(director, 0, "", Input::Flush), join_all((0..6).map(client)));
    });
}
