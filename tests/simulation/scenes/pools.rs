//! Two pools side by side, and a pool that is a plain cache.

use super::*;
use crate::process::Life;
use crate::second_pool::{self, SecondPool};

fn with(pool: SecondPool) -> impl Fn(Plan) -> Plan {
    move |plan| Plan { second_pool: Some(pool), ..majority(plan) }
}

fn second_keys() -> Vec<String> {
    (0..30).map(|n| format!("{}{n}", second_pool::PREFIX)).collect()
}

#[test]
fn a_pool_that_is_frozen_holds_up_no_request_for_another() {
    stage_with(2, with(SecondPool::Replicated), async |director, _| {
        for node in second_pool::NODES {
            director.fleet.network.lock().set_condition(node, Condition::Frozen);
        }
        for value in 0..20 {
            let held_up = send(director, 0, "second:k", set(value, 0));
            let (failed, took) = tokio::join!(held_up, timed(send(director, 0, "k", set(1, 0))));
            assert!(matches!(failed, Outcome::Error(_)) && took < 20, "{failed:?}, {took} ms");
            wait(300).await;
        }
        assert!(director.fleet.all()[0].sidecar.status().ready);
        assert!(warnings(director, 0).contains("pool second: too few"));
    });
}

#[test]
fn a_plain_cache_misses_while_a_node_is_away_and_nothing_that_it_missed_comes_back() {
    stage_with(4, with(SecondPool::PlainCache), async |director, take| {
        let (keys, away) = (second_keys(), second_pool::NODES.start);
        for key in &keys {
            send(director, 0, key, set(1, 0)).await;
        }
        let is_away = |key: &&String| director.fleet.network.lock().hosts_holding(key) == [away];
        let missed = Vec::from_iter(keys.iter().filter(is_away));
        assert!(missed.len() > 3);
        cut(director, &[0, 1, 2], away);
        for (turn, key) in missed.iter().enumerate() {
            assert_eq!(send(director, 0, key, Input::Get).await, Outcome::Missing);
            assert_eq!(send(director, 0, key, lock()).await, Outcome::NotStored);
            let (change, reply) = match turn % 3 {
                0 => (set(2, 0), Outcome::Done),
                1 => (Input::Delete, Outcome::Missing),
                _ => (Input::Incr, Outcome::Missing),
            };
            assert_eq!(send(director, 0, key, change).await, reply);
        }
        wait(3000).await;
        if take % 2 == 1 {
            restart(director, &[0, 1, 2]).await;
        }
        heal(director);
        for sidecar in [0, 1, 2].repeat(30) {
            for key in &missed {
                assert_ne!(get(director, sidecar, key).await, Some(1), "{key}");
            }
            wait(300).await;
        }
        settle(director, &[0, 1, 2]).await;
        assert_eq!(send(director, 1, missed[1], lock()).await, Outcome::Done);
    });
}

#[test]
fn a_plain_cache_asks_one_node_once_for_a_read() {
    stage_with(1, with(SecondPool::PlainCache), async |director, _| {
        let reads = || director.fleet.network.lock().hosts.iter().map(|it| it.reads).sum::<usize>();
        for key in second_keys().iter().step_by(2) {
            send(director, 0, key, set(1, 0)).await;
        }
        let before = reads();
        for key in second_keys() {
            get(director, 1, &key).await;
        }
        wait(1000).await;
        assert_eq!(reads() - before, second_keys().len());
    });
}

#[test]
fn a_flush_that_only_some_pools_take_does_not_say_that_nothing_has_changed() {
    stage_with(1, with(SecondPool::Replicated), async |director, _| {
        send(director, 0, "k", set(1, 0)).await;
        kill(director, &Vec::from_iter(second_pool::NODES));
        wait(500).await;
        let failure = Outcome::Error("SERVER_ERROR not every pool could be flushed".into());
        assert_eq!(send(director, 0, "", Input::Flush).await, failure);
        assert_eq!(get(director, 1, "k").await, None);
    });
}

#[test]
fn a_sidecar_that_was_paused_serves_no_copy_that_a_plain_cache_has_since_missed() {
    stage_with(2, with(SecondPool::PlainCache), async |director, take| {
        let (key, paused) = ("second:k", &director.fleet.all()[0]);
        send(director, 0, key, set(1, 0)).await;
        let node = director.fleet.network.lock().hosts_holding(key)[0];
        paused.set_life(Life::Paused);
        cut(director, &[1, 2], node);
        assert_eq!(send(director, 1, key, set(5, 0)).await, Outcome::Done);
        wait(3000).await;
        let input = if take == 0 { Input::Get } else { Input::Incr };
        let resuming = async { paused.set_life(Life::Running) };
        assert_eq!(tokio::join!(send(director, 0, key, input), resuming).0, Outcome::Missing);
    });
}

#[test]
fn a_delete_that_no_node_of_a_plain_cache_heard_of_holds_as_its_node_returns() {
    stage_with(4, with(SecondPool::PlainCache), async |director, _| {
        send(director, 0, "second:k", set(1, 0)).await;
        let node = director.fleet.network.lock().hosts_holding("second:k")[0];
        second_pool::NODES.for_each(|node| cut(director, &[0], node));
        send(director, 0, "second:k", Input::Delete).await;
        wait(2000).await;
        director.fleet.network.lock().heal_node(node);
        for _ in 0..3000 {
            assert_eq!(get(director, 0, "second:k").await, None);
            wait(1).await;
        }
    });
}
