//! Scenes about requests that race each other, or an expiry.

use std::time::Duration;

use futures_util::future::join_all;
use memquorum::status::NodeState;
use tokio::time::Instant;

use super::{
    ask_node, cut, delay, get, heal, kill, one_worker, send, set, stage, stage_with, state, timed,
    wait, within,
};
use crate::history::{Data, Input, Outcome};
use crate::host::Condition;
use crate::network::Cut;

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
fn an_update_does_not_wait_for_sets_that_crossed_and_have_landed() {
    stage(4, async |director, _| {
        let key = "counter";
        // The older set is held back from one node until the newer has landed there.
        cut(director, &[0], 0);
        let newer = async {
            wait(10).await;
            send(director, 1, key, set(1, 0)).await;
            heal(director);
        };
        tokio::join!(send(director, 0, key, set(0, 0)), newer);
        let began = Instant::now();
        assert_eq!(send(director, 2, key, Input::Incr).await, Outcome::Number(2));
        assert!(
            began.elapsed() < director.fleet.settings.borrow().timeout / 2,
            "{:?}",
            began.elapsed()
        );
    });
}

/// Writers count on one key and then on another, so a reader that goes the other way round must
/// never find the second ahead.
#[test]
fn a_pipeline_keeps_its_order_across_keys() {
    stage(12, async |director, take| {
        send(director, 0, "first", set(0, 0)).await;
        send(director, 0, "second", Input::Set(Data { value: String::new(), flags: 0 }, 0)).await;
        let slow = Condition::Slow(Duration::from_millis(take % 4 * 5));
        director.fleet.network.lock().set_condition(take as usize % 3, slow);
        let pipeline = async |sidecar: usize, commands: [(&str, Input); 2]| {
            let commands = commands.map(|(key, input)| (key.into(), input)).into();
            director.workload.recorder.exchange(&director.fleet.all()[sidecar], commands).await
        };
        let write = async |sidecar| {
            for _ in 0..15 {
                let commands = [("first", Input::Incr), ("second", Input::Append("x".into()))];
                pipeline(sidecar, commands).await;
            }
        };
        let read = async {
            for _ in 0..30 {
                let calls = pipeline(2, [("second", Input::Get), ("first", Input::Incr)]).await;
                let (Outcome::Hit(second, _), Outcome::Number(first)) =
                    (&calls[0].outcome, &calls[1].outcome)
                else {
                    panic!("{calls:?}");
                };
                let all = director.workload.recorder.calls.borrow();
                let own = all.iter().filter(|c| c.sidecar == 2 && c.key == "first").count();
                assert!(second.value.len() + own <= *first as usize, "{calls:?}");
            }
        };
        tokio::join!(write(0), write(1), read);
    });
}

#[test]
fn an_update_asks_a_slow_node_again_when_another_has_failed() {
    stage(6, async |director, _| {
        send(director, 0, "k", set(0, 0)).await;
        // A short stall makes the sidecar do without the first node.
        director.fleet.network.lock().set_condition(0, Condition::Slow(Duration::from_millis(95)));
        for _ in 0..4 {
            send(director, 0, "k", Input::Incr).await;
        }
        director.fleet.network.lock().set_condition(0, Condition::Running);
        cut(director, &[0], 2);
        let Outcome::Number(count) = send(director, 0, "k", Input::Incr).await else { panic!() };
        for node in [0, 1] {
            assert!(ask_node(director, node, "mg k v").ends_with(&format!("{count}\r\n")));
        }
    });
}

#[test]
fn updates_do_without_a_slow_node_just_after_another_has_stalled() {
    stage_with(4, one_worker, async |director, _| {
        delay(director, &[0], 1, 60);
        send(director, 0, "k", set(0, 0)).await;
        heal(director);
        for _ in 0..8 {
            send(director, 0, "k", set(0, 0)).await;
        }
        // The other clients' updates may have done without it meanwhile.
        within(1000, "its debt is paid", || state(director, 0, 1) == NodeState::Up).await;
        delay(director, &[0], 0, 90);
        // One finds that the node is slow, and the next records its debt.
        for _ in 0..2 {
            send(director, 0, "k", Input::Incr).await;
        }
        assert!(timed(send(director, 0, "k", Input::Incr)).await < 90);
    });
}

#[test]
fn a_node_that_updates_do_without_is_not_reported_up() {
    stage(6, async |director, _| {
        send(director, 0, "k", set(0, 0)).await;
        director.fleet.network.lock().set_condition(0, Condition::Slow(Duration::from_millis(95)));
        for _ in 0..8 {
            send(director, 0, "k", Input::Incr).await;
        }
        director.fleet.network.lock().set_condition(0, Condition::Running);
        within(5000, "every node up", || director.fleet.is_settled()).await;
        let Outcome::Number(count) = send(director, 0, "k", Input::Incr).await else { panic!() };
        assert!(ask_node(director, 0, "mg k v").ends_with(&format!("{count}\r\n")));
    });
}

/// The delete does without the slow node, and is replayed to it on another connection.
#[test]
fn a_set_that_is_slow_to_land_does_not_undo_the_replay_of_its_delete() {
    stage(4, async |director, _| {
        send(director, 0, "k", set(0, 0)).await;
        director.fleet.network.lock().set_condition(2, Condition::Slow(Duration::from_millis(90)));
        for turn in 0..40 {
            send(director, 0, "k", Input::Incr).await;
            let commands = [set(turn, 0), Input::Delete].map(|input| (format!("k{turn}"), input));
            director.workload.recorder.exchange(&director.fleet.all()[0], commands.into()).await;
        }
        director.fleet.network.lock().set_condition(2, Condition::Running);
        wait(6000).await;
        for turn in 0..40 {
            assert_eq!(send(director, 1, &format!("k{turn}"), Input::Incr).await, Outcome::Missing);
        }
    });
}

/// A repair reads the whole value, so one for each write could flood the links to the other nodes.
#[test]
fn writes_of_one_key_that_a_frozen_node_makes_late_share_their_repairs() {
    stage_with(4, one_worker, async |director, _| {
        director.workload.idle().await;
        let reads = || director.fleet.network.lock().hosts[0].reads;
        let before = reads();
        director.fleet.network.lock().set_condition(2, Condition::Frozen);
        let sets = (0..100).map(|value| ("k".into(), set(value, 0))).collect();
        director.workload.recorder.exchange(&director.fleet.all()[0], sets).await;
        assert!((1..10).contains(&(reads() - before)), "{} reads", reads() - before);
        director.fleet.network.lock().set_condition(2, Condition::Running);
    });
}

/// The first set is dated earlier, and reaches two nodes last.
#[test]
fn sets_that_crossed_keep_the_value_that_was_read_when_a_node_dies() {
    stage_with(6, one_worker, async |director, take| {
        send(director, 0, "k", set(0, 0)).await;
        (0..2).for_each(|node| delay(director, &[0], node, 30));
        let later = async {
            wait(10).await;
            send(director, 1, "k", set(2, 0)).await;
        };
        tokio::join!(send(director, 0, "k", set(1, 0)), later);
        heal(director);
        assert_eq!(get(director, 2, "k").await, Some(1));
        wait(300).await;
        kill(director, &[take as usize % 3]);
        assert_eq!(get(director, 1, "k").await, Some(1));
    });
}
