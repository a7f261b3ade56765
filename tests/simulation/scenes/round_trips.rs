//! Scenes about the short cuts: fast rounds, hedged reads and the choice of replicas.

use std::cell::RefCell;
use std::time::Duration;

use futures_util::future::join_all;
use memquorum::config::Reads;
use memquorum::metrics::Event;
use tokio::time::advance;

use super::{
    ask_node, count, cut, delay, get, heal, lock, one_worker, send, set, settle, stage, stage_with,
    timed, wait,
};
use crate::faults::Director;
use crate::history::{Data, Input, Outcome};
use crate::host::Condition;
use crate::plan::Plan;

/// Long enough to count round trips by, and too short for a node to lag.
const FAR: u64 = 20;

async fn learn_distances(director: &Director, sidecar: usize) {
    for _ in 0..30 {
        get(director, sidecar, "none").await;
        wait(30).await;
    }
}

#[test]
fn a_lock_and_an_update_of_a_recent_key_take_one_round_trip() {
    stage_with(4, one_worker, async |director, _| {
        director.fleet.network.lock().set_latency(Duration::from_micros(100));
        (0..3).for_each(|node| delay(director, &[0], node, FAR));
        send(director, 0, "k", set(1, 0)).await;
        for (key, input) in [
            ("lock", lock()),
            ("lock", Input::Delete),
            ("lock", lock()),
            ("k", Input::Incr),
            ("k", Input::Touch(60)),
        ] {
            let took = timed(send(director, 0, key, input.clone())).await;
            assert!(took < 2 * u128::from(FAR), "{input:?} took {took} ms");
            // The next update of the key would wait for this one's second round trip.
            wait(2 * FAR).await;
        }
        // The first `cas` tells the worker that tokens are used.
        let cas = |token| Input::Cas(Data { value: "2".into(), flags: 0 }, 0, token);
        send(director, 0, "other", cas(1)).await;
        send(director, 1, "other", set(1, 0)).await;
        let Outcome::Hit(_, Some(token)) = send(director, 0, "other", Input::Gets).await else {
            panic!()
        };
        assert!(timed(send(director, 0, "other", cas(token))).await < 2 * u128::from(FAR));
    });
}

#[test]
fn a_sidecar_that_recalls_a_key_builds_on_what_another_has_written_since() {
    stage_with(12, one_worker, async |director, _| {
        for turn in 0..10 {
            let key = format!("k{turn}");
            send(director, 0, &key, set(0, 0)).await;
            wait(150).await;
            join_all((0..3).map(|sidecar| send(director, sidecar, &key, Input::Incr))).await;
            assert_eq!(get(director, 1, &key).await, Some(3));
        }
    });
}

#[test]
fn an_add_does_not_take_a_key_that_only_its_arbiter_has_lost() {
    stage(4, async |director, take| {
        send(director, 1, "k", set(7, 0)).await;
        ask_node(director, take as usize % 3, "md k");
        assert_eq!(send(director, 0, "k", lock()).await, Outcome::NotStored);
        assert_eq!(get(director, 2, "k").await, Some(7));
    });
}

/// Each is cut from another node, so the two share one replica.
#[test]
fn a_new_lock_has_one_taker_when_its_rivals_reserve_different_replicas() {
    stage(12, async |director, _| {
        cut(director, &[0], 1);
        cut(director, &[1], 0);
        for turn in 0..20 {
            let key = format!("lock{turn}");
            let takers =
                join_all((0..2).map(|sidecar| send(director, sidecar, &key, lock()))).await;
            assert_eq!(takers.iter().filter(|&outcome| *outcome == Outcome::Done).count(), 1);
        }
    });
}

/// Had the others elected an arbiter, the first could not tell whether its write had counted.
#[test]
fn a_reserved_update_that_is_slow_to_land_keeps_its_outcome() {
    stage_with(6, one_worker, async |director, _| {
        send(director, 0, "k", set(0, 0)).await;
        wait(150).await;
        // Its commit reaches one replica at once, and the others much later.
        let slow = async {
            let far = async {
                while !is_reserved(director) {
                    advance(Duration::from_micros(20)).await;
                }
                [0, 2].into_iter().for_each(|node| delay(director, &[0], node, 70));
            };
            tokio::join!(send(director, 0, "k", Input::Incr), far).0
        };
        let others = async {
            wait(12).await;
            for _ in 0..6 {
                send(director, 1, "k", Input::Incr).await;
            }
        };
        assert_eq!(tokio::join!(slow, others).0, Outcome::Number(1));
    });
}

/// The provisional copies of `k` differ on each replica.
fn is_reserved(director: &Director) -> bool {
    ask_node(director, 0, "mg k f u") != ask_node(director, 1, "mg k f u")
}

/// The other still has to win a race in such a turn. With no turns it would be the 101st.
#[test]
fn a_client_that_updates_without_pause_leaves_turns_for_another() {
    let places = RefCell::new(Vec::new());
    stage_with(6, one_worker, async |director, _| {
        send(director, 0, "k", set(0, 0)).await;
        (0..3).for_each(|node| delay(director, &[0, 1], node, 5));
        let busy = async {
            for _ in 0..100 {
                send(director, 0, "k", Input::Incr).await;
            }
        };
        let other = async {
            wait(50).await;
            send(director, 1, "k", Input::Incr).await
        };
        let Outcome::Number(place) = tokio::join!(busy, other).1 else { panic!("it failed") };
        places.borrow_mut().push(place);
    });
    let places = places.into_inner();
    let mean = places.iter().sum::<u64>() / places.len() as u64;
    assert!(mean < 40 && places.iter().all(|&place| place < 100), "{places:?}");
}

#[test]
fn reads_pass_over_a_distant_node_and_return_to_it() {
    stage_with(6, one_worker, async |director, take| {
        let node = take as usize % 3;
        director.fleet.network.lock().set_latency(Duration::from_micros(100));
        send(director, 0, "k", set(1, 0)).await;
        delay(director, &[0], node, 30);
        learn_distances(director, 0).await;
        for _ in 0..20 {
            assert!(timed(get(director, 0, "k")).await < 30);
        }
        heal(director);
        // A node counts as lagging for a second longer.
        wait(1000).await;
        learn_distances(director, 0).await;
        let reads = || director.fleet.network.lock().hosts[node].reads;
        let before = reads();
        for _ in 0..100 {
            get(director, 0, "k").await;
        }
        assert!(reads() > before + 20, "only {} reads have asked it", reads() - before);
    });
}

#[test]
fn a_read_is_hedged_when_a_node_stalls_and_still_needs_a_majority() {
    stage_with(6, one_worker, async |director, _| {
        send(director, 0, "k", set(0, 0)).await;
        for turn in 1..=9 {
            // One replica is left with the value before, which no read may take its word for.
            let (stale, stalled) = (turn % 3, (turn + 1) % 3);
            let old = director.fleet.network.lock().hosts[stale].save("k");
            send(director, 1, "k", set(turn, 0)).await;
            director.fleet.network.lock().hosts[stale].run(&old);
            director.fleet.network.lock().set_condition(stalled, Condition::Frozen);
            let thaw = async {
                wait(30).await;
                director.fleet.network.lock().set_condition(stalled, Condition::Running);
            };
            assert_eq!(tokio::join!(get(director, 0, "k"), thaw).0, Some(turn));
            wait(50).await;
        }
        assert!(count(director, 0, Event::HedgedRead) > 0);
    });
}

#[test]
fn hedges_stay_a_small_share_of_reads_however_often_nodes_stall() {
    stage_with(2, one_worker, async |director, _| {
        let keys = || (0..16).map(|key| (format!("k{key}"), Input::Get)).collect();
        let process = &director.fleet.all()[0];
        for turn in 0..100 {
            director.fleet.network.lock().set_condition(turn % 3, Condition::Frozen);
            let thaw = async {
                wait(18).await;
                director.fleet.network.lock().set_condition(turn % 3, Condition::Running);
            };
            tokio::join!(director.workload.recorder.exchange(process, keys()), thaw);
            for _ in 0..3 {
                wait(20).await;
                director.workload.recorder.exchange(process, keys()).await;
            }
        }
        let hedges = count(director, 0, Event::HedgedRead);
        assert!((50..6400 / 25).contains(&hedges), "{hedges} of 6,400 reads");
    });
}

/// With a long timeout, a silent node stays connected for seconds after it has fallen behind.
#[test]
fn no_read_is_hedged_on_a_node_that_is_backed_up() {
    stage_with(4, one_worker, async |director, _| {
        director.fleet.network.lock().set_latency(Duration::from_micros(100));
        director.fleet.settings.borrow_mut().timeout = Duration::from_secs(5);
        director.restart(0);
        settle(director, &[0]).await;
        learn_distances(director, 0).await;
        cut(director, &[0], 2);
        for _ in 0..20 {
            get(director, 0, "none").await;
            wait(10).await;
        }
        for (pause, hedges) in [(0, 1), (1300, 0)] {
            wait(pause).await;
            let before = count(director, 0, Event::HedgedRead);
            director.fleet.network.lock().set_condition(1, Condition::Frozen);
            let thaw = async {
                wait(30).await;
                director.fleet.network.lock().set_condition(1, Condition::Running);
            };
            tokio::join!(get(director, 0, "none"), thaw);
            assert_eq!(count(director, 0, Event::HedgedRead) - before, hedges);
        }
    });
}

#[test]
fn a_node_that_was_slow_for_a_moment_is_soon_read_and_repaired_again() {
    stage_with(8, one_worker, async |director, take| {
        director.fleet.network.lock().set_latency(Duration::from_micros(100));
        learn_distances(director, 0).await;
        wait(take * 12).await;
        delay(director, &[0], 2, 2);
        for _ in 0..5 {
            send(director, 0, "k", set(1, 0)).await;
        }
        heal(director);
        wait(10).await;
        ask_node(director, 2, "md k");
        for _ in 0..20 {
            get(director, 0, "k").await;
            wait(1).await;
        }
        let holders = director.fleet.network.lock().hosts_holding("k");
        assert_eq!(holders, [0, 1, 2]);
    });
}

#[test]
fn a_read_of_one_replica_finds_a_key_that_this_replica_has_evicted() {
    stage_with(
        3,
        |plan| Plan { reads: Reads::One, ..plan },
        async |director, take| {
            send(director, 0, "k", set(1, 0)).await;
            for _ in 0..20 {
                ask_node(director, take as usize, "md k");
                assert_eq!(get(director, 0, "k").await, Some(1));
            }
        },
    );
}

#[test]
fn a_reply_does_not_wait_for_a_later_update_that_is_held_up() {
    stage(4, async |director, _| {
        send(director, 0, "first", set(0, 0)).await;
        send(director, 0, "held", set(0, 0)).await;
        // The update of the second key has to wait until this set has landed.
        delay(director, &[1], 2, 80);
        let both = async {
            wait(10).await;
            let updates = ["first", "held"].map(|key| (key.into(), Input::Incr)).into();
            director.workload.recorder.exchange(&director.fleet.all()[2], updates).await
        };
        let (_, calls) = tokio::join!(send(director, 1, "held", set(5, 0)), both);
        assert!(calls[0].end.time + Duration::from_millis(20) < calls[1].end.time);
    });
}
