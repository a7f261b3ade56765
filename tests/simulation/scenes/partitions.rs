//! Scenes in which several nodes are out at once: zones that are cut off, links that stall or are
//! slow, and nodes that start or restart empty together.

use std::time::Duration;

use memquorum::status::NodeState;

use super::{
    cut, delay, evict, fingerprint, get, heal, is_refused, kill, last_node, list, lock, majority,
    one_worker, restart_empty, send, set, settle, stage_with, state, timed, until_replaced, wait,
    within,
};
use crate::faults::Director;
use crate::history::{Input, Outcome};
use crate::host::Condition;
use crate::process::Life;

/// The first sidecar and the first node are cut off from the rest.
async fn cut_off_first_zone(director: &Director) {
    cut(director, &[1, 2], 0);
    cut(director, &[0], 1);
    cut(director, &[0], 2);
    // The first node then has a ledger in which both of the others are behind.
    send(director, 0, "unanswered", set(0, 0)).await;
    let is_down = |sidecar, node| state(director, sidecar, node) == NodeState::Down;
    within(5000, "the cut noticed", || is_down(0, 1) && is_down(0, 2) && is_down(1, 0)).await;
}

fn failures(director: &Director, sidecar: usize) -> u64 {
    let nodes = director.fleet.all()[sidecar].sidecar.status().nodes;
    nodes.iter().map(|node| node.counts.failures).sum()
}

#[test]
fn a_zone_that_is_cut_off_refuses_everything_and_the_others_nothing() {
    stage_with(4, majority, async |director, _| {
        send(director, 0, "k", set(1, 0)).await;
        cut_off_first_zone(director).await;
        for (key, input) in [("lock", lock()), ("k", set(2, 0)), ("k", Input::Incr)] {
            assert!(matches!(send(director, 0, key, input.clone()).await, Outcome::Error(_)));
            assert!(!matches!(send(director, 1, key, input).await, Outcome::Error(_)));
        }
        assert!(!director.fleet.all()[0].sidecar.status().ready);
        wait(6000).await;
        heal(director);
        settle(director, &[0, 1, 2]).await;
        assert_eq!(get(director, 0, "k").await, Some(3));
        assert_eq!(send(director, 0, "lock", lock()).await, Outcome::NotStored);
    });
}

/// The small zone's list is the older of the two, and the large zone has moved the keys to its own.
#[test]
fn the_list_of_a_zone_that_was_cut_off_does_not_take_over_the_keys() {
    stage_with(6, majority, async |director, take| {
        send(director, 0, "deleted", set(1, 0)).await;
        cut_off_first_zone(director).await;
        let processes = director.fleet.all();
        // The zone's list has the one node that it is left with, or new ones beside it.
        let listed: &[usize] = if take < 4 { &[0] } else { &[0, 3, 4] };
        director.fleet.tell_of(&processes[0].sidecar, listed);
        wait(500).await;
        director.fleet.members.replace(vec![1, 2]);
        processes[1..].iter().for_each(|process| director.fleet.tell(&process.sidecar));
        settle(director, &[1, 2]).await;
        assert!(is_refused(director, 0, "lock").await);
        assert_eq!(send(director, 1, "lock", lock()).await, Outcome::Done);
        assert_eq!(send(director, 1, "deleted", Input::Delete).await, Outcome::Done);
        wait(6000).await;
        heal(director);
        if take % 2 == 0 {
            wait(3000).await;
            assert_eq!(send(director, 0, "lock", lock()).await, Outcome::NotStored);
        }
        list(director, &[0, 1, 2]);
        // Nobody is left to replay what those have missed, so they stay behind for a while.
        director.restart(0);
        wait(1500).await;
        assert_eq!(send(director, 1, "deleted", Input::Incr).await, Outcome::Missing);
        settle(director, &[0, 1, 2]).await;
        assert_eq!(send(director, 0, "deleted", Input::Incr).await, Outcome::Missing);
        assert_eq!(send(director, 2, "lock", lock()).await, Outcome::NotStored);
    });
}

#[test]
fn nodes_that_are_all_slow_stay_in_use() {
    stage_with(3, majority, async |director, take| {
        let millis = [150, 400, 800][take as usize];
        (0..3).for_each(|node| delay(director, &[0, 1, 2], node, millis));
        director.restart(0);
        within(15_000, "a start", || director.fleet.all()[0].serving.get()).await;
        settle(director, &[0, 1, 2]).await;
        for turn in 0..10 {
            assert_eq!(send(director, 0, "k", set(turn, 0)).await, Outcome::Done);
            assert_eq!(send(director, 0, "k", Input::Incr).await, Outcome::Number(turn as u64 + 1));
            assert_eq!(get(director, 1, "k").await, Some(turn + 1));
            assert_eq!(send(director, 2, &format!("lock{turn}"), lock()).await, Outcome::Done);
        }
        assert_eq!(failures(director, 0), 0);
        assert!(director.fleet.is_settled());
    });
}

#[test]
fn a_node_that_a_majority_needs_is_waited_for_but_not_for_ever() {
    stage_with(4, majority, async |director, _| {
        let freeze = |condition| director.fleet.network.lock().set_condition(1, condition);
        kill(director, &[0]);
        assert_eq!(send(director, 0, "k", set(1, 0)).await, Outcome::Done);
        freeze(Condition::Frozen);
        let thaw = async {
            wait(900).await;
            freeze(Condition::Running);
        };
        let (outcome, ()) = tokio::join!(send(director, 0, "k", Input::Incr), thaw);
        assert_eq!(outcome, Outcome::Number(2));
        freeze(Condition::Frozen);
        assert!(timed(async { assert!(is_refused(director, 0, "lock").await) }).await < 1200);
    });
}

#[test]
fn reads_do_not_wait_out_a_long_timeout_of_a_frozen_node() {
    stage_with(2, majority, async |director, _| {
        send(director, 0, "k", set(1, 0)).await;
        director.fleet.settings.borrow_mut().timeout = Duration::from_secs(10);
        director.fleet.reload(&director.fleet.all()[0]);
        director.fleet.network.lock().set_condition(2, Condition::Frozen);
        for _ in 0..80 {
            assert_eq!(get(director, 0, "k").await, Some(1));
            wait(100).await;
        }
    });
}

/// The set reaches one replica at once. An update that built on it there would be overwritten on
/// the other two.
#[test]
fn a_set_that_waits_for_its_majority_does_not_land_on_an_update() {
    stage_with(6, majority, async |director, _| {
        send(director, 0, "k", set(1, 0)).await;
        wait(20).await;
        (1..3).for_each(|node| delay(director, &[0], node, 600));
        let update = async {
            wait(20).await;
            assert_eq!(send(director, 1, "k", Input::Incr).await, Outcome::Number(11));
        };
        let reads = async {
            wait(590).await;
            for _ in 0..40 {
                get(director, 2, "k").await;
                wait(1).await;
            }
        };
        tokio::join!(send(director, 0, "k", set(10, 0)), update, reads);
    });
}

#[test]
fn a_new_cluster_serves_with_a_node_down() {
    stage_with(4, majority, async |director, take| {
        kill(director, &[0]);
        (1..3).for_each(|node| restart_empty(director, node));
        // Sidecars that remember the cluster before must start the new one too.
        if take % 2 == 0 {
            (0..3).for_each(|sidecar| director.restart(sidecar));
        }
        let is_ready = || director.fleet.all()[0].sidecar.status().ready;
        wait(100).await;
        within(2000, "two nodes", is_ready).await;
        assert_eq!(send(director, 0, "k", set(1, 0)).await, Outcome::Done);
        assert_eq!(get(director, 0, "k").await, Some(1));
        let are_up = || (1..3).all(|node| state(director, 1, node) == NodeState::Up);
        within(10_000, "both nodes up", are_up).await;
        director.fleet.network.lock().set_condition(0, Condition::Running);
        settle(director, &[0, 1, 2]).await;
        kill(director, &[1]);
        assert_eq!(send(director, 2, "k", Input::Incr).await, Outcome::Number(2));
    });
}

#[test]
fn two_nodes_that_restart_empty_are_refilled_from_the_third() {
    stage_with(4, majority, async |director, take| {
        send(director, 0, "k", set(1, 0)).await;
        wait(20).await;
        // The third may be out of reach at that moment.
        if take % 2 == 0 {
            cut(director, &[0, 1, 2], 2);
        }
        (0..2).for_each(|node| restart_empty(director, node));
        wait(3000).await;
        heal(director);
        settle(director, &[0, 1, 2]).await;
        assert_eq!(director.fleet.network.lock().hosts_holding("k"), [0, 1, 2]);
        assert_eq!(get(director, 1, "k").await, Some(1));
        assert_eq!(get(director, 2, "k").await, Some(1));
    });
}

#[test]
fn a_lock_that_one_node_evicted_is_held_although_the_others_have_debts() {
    stage_with(4, majority, async |director, _| {
        send(director, 2, "lock", lock()).await;
        for (sidecar, node) in [(0, 1), (1, 2)] {
            cut(director, &[sidecar], node);
            send(director, sidecar, "other", set(0, 0)).await;
        }
        wait(6000).await;
        evict(director, &[0], "lock");
        assert_eq!(send(director, 2, "lock", lock()).await, Outcome::NotStored);
    });
}

/// Takes 0 and 1 are paid by a replay, 2 and 3 by a sweep. In the odd ones, a node that has missed
/// nothing is filled again meanwhile.
#[test]
fn without_a_majority_no_node_is_up_while_the_only_holder_of_its_writes_is_away() {
    stage_with(4, last_node, async |director, take| {
        let all = [0, 1, 2];
        send(director, 0, "k", set(1, 0)).await;
        cut(director, &all, 0);
        if take % 2 == 0 {
            cut(director, &all, 1);
        }
        wait(3000).await;
        assert_eq!(send(director, 0, "k", set(2, 0)).await, Outcome::Done);
        wait(1500).await;
        cut(director, &all, 2);
        if take % 2 == 1 {
            restart_empty(director, 1);
        }
        wait(1500).await;
        (0..2).for_each(|node| director.fleet.network.lock().heal_node(node));
        wait(3000).await;
        if take >= 2 {
            director.restart(0);
        }
        wait(20_000).await;
        assert!((0..2).all(|node| state(director, 1, node) == NodeState::Syncing));
        heal(director);
        settle(director, &all).await;
        assert_eq!(get(director, 1, "k").await, Some(2));
    });
}

#[test]
fn a_key_that_a_read_has_missed_stays_gone() {
    stage_with(4, majority, async |director, _| {
        send(director, 0, "k", set(1, 0)).await;
        wait(3000).await;
        evict(director, &[0, 1], "k");
        let mut has_missed = false;
        for turn in 0..30 {
            let is_hit = get(director, turn % 3, "k").await.is_some();
            assert!(!(has_missed && is_hit));
            has_missed |= !is_hit;
        }
    });
}

#[test]
#[ignore = "a late set from before a flush overwrites a later one; see docs/guarantees.md"]
fn a_set_that_stalls_across_a_flush_does_not_remove_a_later_value() {
    stage_with(4, majority, async |director, _| {
        // Each of its workers opens its connections first.
        for _ in 0..8 {
            send(director, 0, "k", set(0, 0)).await;
        }
        (0..3).for_each(|node| cut(director, &[0], node));
        let meanwhile = async {
            wait(50).await;
            assert_eq!(send(director, 1, "", Input::Flush).await, Outcome::Done);
            assert_eq!(send(director, 1, "k", set(2, 0)).await, Outcome::Done);
            heal(director);
        };
        tokio::join!(send(director, 0, "k", set(1, 0)), meanwhile);
        assert!(get(director, 1, "k").await.is_some());
    });
}

#[test]
fn a_set_that_stalls_across_two_others_does_not_bring_back_the_first() {
    stage_with(4, majority, async |director, _| {
        for _ in 0..8 {
            send(director, 0, "k", set(0, 0)).await;
        }
        (0..3).for_each(|node| cut(director, &[0], node));
        let meanwhile = async {
            wait(20).await;
            assert_eq!(send(director, 1, "k", set(2, 0)).await, Outcome::Done);
            cut(director, &[1], 2);
            assert_eq!(send(director, 1, "k", set(3, 0)).await, Outcome::Done);
            (0..2).for_each(|node| director.fleet.network.lock().heal_node(node));
        };
        tokio::join!(send(director, 0, "k", set(1, 0)), meanwhile);
        for _ in 0..10 {
            assert_ne!(get(director, 2, "k").await, Some(2));
        }
    });
}

/// The first lock is stored without node 1, and its sidecar stalls before it has recorded that. A
/// rival that cannot reach node 0 then finds one copy, and takes the key for absent.
#[test]
fn a_lock_that_was_given_up_as_lost_is_not_granted_to_its_stalled_writer() {
    stage_with(
        4,
        |plan| one_worker(majority(plan)),
        async |director, take| {
            // No other write may give node 1 a debt.
            director.workload.idle().await;
            for (sidecar, node) in [(0, 1), (1, 0)] {
                cut(director, &[sidecar], node);
                get(director, sidecar, "other").await;
                let is_down = || state(director, sidecar, node) == NodeState::Down;
                within(10_000, "the cut noticed", is_down).await;
            }
            let rival = async {
                for _ in ["the reservation", "the commit"] {
                    until_replaced(director, 2, "k", &fingerprint(director, 2, "k")).await;
                }
                director.fleet.network.lock().reset(0, 1.0);
                director.fleet.all()[0].set_life(Life::Paused);
                let outcome = send(director, 1, "k", lock()).await;
                if take % 2 == 1 {
                    send(director, 1, "k", set(2, 0)).await;
                }
                director.fleet.network.lock().heal_node(1);
                director.fleet.all()[0].set_life(Life::Running);
                outcome
            };
            let (first, second) = tokio::join!(send(director, 0, "k", lock()), rival);
            assert_eq!(second, Outcome::Done);
            assert_ne!(first, Outcome::Done);
        },
    );
}
