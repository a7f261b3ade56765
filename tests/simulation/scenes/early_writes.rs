//! Scenes about `writes = "majority"`, in which a replica gets a write after its reply, or never.

use memquorum::config::{Reads, Writes};
use memquorum::metrics::Event;
use memquorum::status::NodeState;

use super::{
    ask_node, count, cut, delay, get, heal, kill, send, set, settle, stage_with, timed, wait,
    within,
};
use crate::faults::Director;
use crate::history::{Input, Outcome};
use crate::plan::Plan;

fn stage(takes: u64, scene: impl AsyncFn(&Director, u64)) {
    stage_with(takes, |plan| Plan { writes: Writes::Majority, workers: Some(1), ..plan }, scene);
}

fn holds(director: &Director, node: usize, key: &str, value: usize) -> bool {
    ask_node(director, node, &format!("mg {key} v")).ends_with(&format!("{value}\r\n"))
}

#[test]
fn a_distant_node_holds_up_no_write_and_gets_them_all() {
    stage(6, async |director, take| {
        let node = take as usize % 3;
        delay(director, &[0], node, 60);
        for turn in 0..20 {
            assert!(timed(send(director, 0, "k", set(turn, 0))).await < 60);
            wait(70).await;
        }
        assert!(holds(director, node, "k", 19));
        // The first update waits for its debt to be recorded.
        send(director, 0, "k", Input::Incr).await;
        for input in [Input::Incr, set(50, 600), Input::Incr] {
            assert!(timed(send(director, 0, "k", input.clone())).await < 60, "{input:?}");
        }
        heal(director);
        settle(director, &[0, 1, 2]).await;
        assert!(holds(director, node, "k", 51));
    });
}

#[test]
fn a_set_that_was_answered_early_outlives_its_sidecar_and_a_node() {
    stage(6, async |director, take| {
        send(director, 0, "k", set(1, 0)).await;
        wait(20).await;
        // It reaches the first replica long before the second, and the third never.
        let [first, second, third] = [0, 1, 2].map(|nth| (take as usize + nth) % 3);
        delay(director, &[0], second, 30);
        cut(director, &[0], third);
        assert_eq!(send(director, 0, "k", set(2, 0)).await, Outcome::Done);
        assert!(count(director, 0, Event::EarlyWrite) > 0);
        cut(director, &[0], second);
        director.restart(0);
        heal(director);
        kill(director, &[first]);
        assert_eq!(get(director, 1, "k").await, Some(2));
    });
}

#[test]
fn a_replica_that_never_confirms_a_set_gets_a_debt() {
    stage(4, async |director, _| {
        send(director, 0, "k", set(1, 0)).await;
        wait(20).await;
        cut(director, &[0], 2);
        assert!(timed(send(director, 0, "k", set(2, 0))).await < 60);
        wait(500).await;
        heal(director);
        settle(director, &[0, 1, 2]).await;
        assert!(holds(director, 2, "k", 2));
    });
}

/// The first set is slow to reach one replica, and the second another.
#[test]
fn a_set_that_lands_late_does_not_hide_the_next_from_a_majority() {
    stage(6, async |director, take| {
        send(director, 0, "k", set(0, 0)).await;
        wait(20).await;
        delay(director, &[0], take as usize % 3, 40);
        delay(director, &[1], (take as usize + 1) % 3, 90);
        send(director, 0, "k", set(1, 0)).await;
        wait(6).await;
        send(director, 1, "k", set(2, 0)).await;
        // An earlier read would repair the key before the first set has landed.
        wait(40).await;
        for _ in 0..40 {
            assert_eq!(get(director, 2, "k").await, Some(2));
            wait(1).await;
        }
    });
}

#[test]
fn a_set_that_lands_late_does_not_outlast_the_next() {
    stage(6, async |director, _| {
        send(director, 0, "k", set(0, 0)).await;
        wait(20).await;
        delay(director, &[0], 2, 60);
        send(director, 0, "k", set(1, 0)).await;
        wait(6).await;
        send(director, 1, "k", set(2, 3)).await;
        wait(6000).await;
        assert_eq!(send(director, 2, "k", Input::Incr).await, Outcome::Missing);
    });
}

#[test]
fn a_value_does_not_outlast_a_shorter_lived_one_whose_sidecar_died() {
    stage(4, async |director, _| {
        send(director, 0, "k", set(1, 0)).await;
        wait(20).await;
        cut(director, &[0], 2);
        assert_eq!(send(director, 0, "k", set(2, 3)).await, Outcome::Done);
        director.restart(0);
        heal(director);
        wait(15_000).await;
        assert_eq!(send(director, 1, "k", Input::Incr).await, Outcome::Missing);
    });
}

#[test]
fn sets_that_shorten_lives_do_not_keep_a_debt_open() {
    stage(3, async |director, _| {
        cut(director, &[0], 2);
        send(director, 0, "k", set(0, 0)).await;
        wait(500).await;
        heal(director);
        // It is the last to answer, and not slow.
        delay(director, &[0], 2, 2);
        for turn in 0..600 {
            send(director, 0, "k", set(turn, 9000 - 2 * turn as u32)).await;
            wait(5).await;
        }
        assert!(director.fleet.is_settled());
    });
}

#[test]
fn a_late_set_of_a_dead_sidecar_does_not_outlast_the_next() {
    stage(12, async |director, _| {
        send(director, 0, "k", set(0, 0)).await;
        wait(20).await;
        delay(director, &[0], 2, 60);
        send(director, 0, "k", set(1, 0)).await;
        director.restart(0);
        heal(director);
        wait(6).await;
        send(director, 1, "k", set(2, 3)).await;
        wait(80).await;
        wait(6000).await;
        assert_eq!(send(director, 2, "k", Input::Incr).await, Outcome::Missing);
    });
}

/// The second set reaches only the replica that the first is slow to reach, and one other.
#[test]
fn a_set_that_lands_late_does_not_hide_one_that_a_replica_has_missed() {
    stage(6, async |director, take| {
        let [late, away] = [0, 1].map(|nth| (take as usize + nth) % 3);
        send(director, 0, "k", set(0, 0)).await;
        cut(director, &[1], away);
        let sees_it_down = || director.fleet.all()[1].sidecar.status().nodes[away].state;
        within(10_000, "a node down", || sees_it_down() == NodeState::Down).await;
        delay(director, &[0], late, 40);
        send(director, 0, "k", set(1, 0)).await;
        wait(6).await;
        send(director, 1, "k", set(2, 0)).await;
        wait(40).await;
        for _ in 0..20 {
            assert_eq!(get(director, 2, "k").await, Some(2));
        }
    });
}

#[test]
fn a_set_whose_sidecar_dies_leaves_no_replica_stale_for_reads_of_one() {
    let settings = |plan| Plan { writes: Writes::Majority, reads: Reads::One, ..plan };
    stage_with(6, settings, async |director, take| {
        send(director, 0, "k", set(1, 0)).await;
        wait(20).await;
        cut(director, &[0], take as usize % 3);
        assert_eq!(send(director, 0, "k", set(2, 0)).await, Outcome::Done);
        director.restart(0);
        wait(3000).await;
        for _ in 0..20 {
            assert_eq!(get(director, 1, "k").await, Some(2));
        }
    });
}
