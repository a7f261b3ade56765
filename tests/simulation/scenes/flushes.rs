//! Scenes about requests that overlap a `flush_all`, and nodes that miss one.

use std::time::Duration;

use futures_util::future::join_all;
use memquorum::config::Replicas;
use tokio::time::{Instant, advance};

use super::{cut, get, heal, send, set, settle, stage, stage_with, strict, wait, within};
use crate::history::{Input, Outcome};
use crate::network::Cut;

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
        let key = "k";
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

#[test]
fn a_value_that_is_written_and_replaced_during_a_flush_does_not_return() {
    stage(6, async |director, take| {
        cut(director, &[1], take as usize % 3);
        send(director, 1, "k", set(0, 0)).await;
        // The first sidecar knows of the flush, and the second has yet to read of it.
        let writes = async {
            wait(2).await;
            send(director, 0, "k", set(1, 0)).await;
            wait(6).await;
            send(director, 1, "k", set(2, 0)).await;
        };
        tokio::join!(send(director, 0, "", Input::Flush), writes);
        heal(director);
        settle(director, &[0, 1, 2]).await;
        assert_ne!(get(director, 2, "k").await, Some(1));
    });
}

#[test]
fn increments_that_race_as_a_flush_erases_their_counter_get_different_numbers() {
    stage(12, async |director, take| {
        // The two sidecars then choose different arbiters.
        cut(director, &[1], 0);
        send(director, 1, "other", set(0, 0)).await;
        for turn in 0..25 {
            let key = format!("counter{turn}");
            send(director, 0, &key, set(0, 0)).await;
            send(director, 0, &key, Input::Incr).await;
            let flush = async {
                for _ in 0..turn {
                    advance(Duration::from_micros(50 + 100 * (take % 3))).await;
                }
                send(director, 0, "", Input::Flush).await
            };
            let count = |sidecar| send(director, sidecar, &key, Input::Incr);
            tokio::join!(count(0), count(1), flush);
        }
    });
}

#[test]
fn a_write_that_follows_a_flush_into_its_sidecar_survives() {
    stage(8, async |director, _| {
        for turn in 0..6 {
            let write = async {
                advance(Duration::from_micros(10)).await;
                send(director, 0, "k", set(turn, 0)).await
            };
            tokio::join!(send(director, 0, "", Input::Flush), write);
            assert_eq!(get(director, 1, "k").await, Some(turn));
        }
    });
}

#[test]
fn a_flush_frees_the_memory_of_every_node_even_one_that_missed_it() {
    stage(3, async |director, take| {
        send(director, 0, "old", set(0, 0)).await;
        cut(director, &[0, 1, 2], take as usize);
        send(director, 0, "", Input::Flush).await;
        send(director, 1, "new", set(1, 0)).await;
        heal(director);
        let holders = |key| director.fleet.network.lock().hosts_holding(key);
        within(10_000, "the old key removed", || holders("old").is_empty()).await;
        assert_eq!(holders("new"), [0, 1, 2]);
    });
}

#[test]
fn a_flush_that_could_miss_the_majority_of_some_key_is_refused() {
    stage_with(1, strict(Replicas::Count(3), 5), async |director, _| {
        send(director, 0, "k", set(0, 0)).await;
        cut(director, &[0], 0);
        assert_eq!(send(director, 0, "", Input::Flush).await, Outcome::Done);
        cut(director, &[0], 1);
        assert!(matches!(send(director, 0, "", Input::Flush).await, Outcome::Error(_)));
    });
}

#[test]
fn a_write_survives_a_flush_that_arrived_first_and_waits_for_its_turn() {
    stage(8, async |director, take| {
        send(director, 0, "counter", set(0, 0)).await;
        let first = [("counter".into(), Input::Incr), (String::new(), Input::Flush)];
        let commands = vec![first[take as usize % 2].clone(), (String::new(), Input::Flush)];
        let write = async {
            advance(Duration::from_micros(10)).await;
            send(director, 0, "k", set(1, 0)).await
        };
        let process = &director.fleet.all()[0];
        tokio::join!(director.workload.recorder.exchange(process, commands), write);
        assert_eq!(get(director, 1, "k").await, Some(1));
    });
}

#[test]
fn flushes_from_several_clients_without_pause_do_not_hold_up_other_requests() {
    stage(2, async |director, _| {
        let flush = async |client: u64| {
            wait(client * 40).await;
            for _ in 0..12 {
                send(director, 0, "", Input::Flush).await;
            }
        };
        let work = async |sidecar: usize| {
            for turn in 0..4 {
                wait(100).await;
                let started = Instant::now();
                send(director, sidecar, "k", set(10 * sidecar + turn, 0)).await;
                get(director, sidecar, "k").await;
                assert!(started.elapsed() < Duration::from_millis(500));
            }
        };
        tokio::join!(join_all((0..3).map(flush)), join_all((0..2).map(work)));
    });
}
