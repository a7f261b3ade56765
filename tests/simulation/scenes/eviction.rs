//! Scenes about nodes that are short of memory, or have lost what they held.

use std::time::Duration;

use memquorum::config::Replicas;

use super::{
    ask_node, cut, delay, evict, fingerprint, get, heal, kill, lock, majority, one_worker, restart,
    restart_empty, send, set, settle, stage, stage_with, strict, timed, until_replaced, wait,
};
use crate::faults::Director;
use crate::history::{Data, Input, Outcome};
use crate::process::Life;

fn evict_every_mark(director: &Director, node: usize) {
    let host = &mut director.fleet.network.lock().hosts[node];
    let marks = host.older_than(Duration::ZERO).into_iter().filter(|item| item.is_mark);
    marks.for_each(|mark| host.evict(&mark));
}

/// Has a sidecar find out which nodes it cannot reach.
async fn notice(director: &Director, sidecar: usize) {
    for _ in 0..2 {
        send(director, sidecar, &format!("noise{sidecar}"), Input::Delete).await;
    }
}

#[test]
fn an_outage_does_not_keep_tombstones_or_short_lived_values_for_longer() {
    stage(1, async |director, _| {
        kill(director, &[2]);
        notice(director, 0).await;
        send(director, 0, "brief", set(0, 1)).await;
        send(director, 0, "deleted", set(0, 0)).await;
        send(director, 0, "deleted", Input::Delete).await;
        send(director, 0, "lock", Input::Add(Data { value: "1".into(), flags: 0 }, 1)).await;
        for (key, millis) in [("brief", 2010), ("lock", 0), ("deleted", 2000)] {
            wait(millis).await;
            assert_eq!(ask_node(director, 0, &format!("mg {key}")), "EN\r\n");
        }
    });
}

#[test]
fn a_key_that_an_update_found_absent_stays_absent() {
    stage(3, async |director, take| {
        send(director, 0, "k", set(0, 0)).await;
        wait(2500).await;
        evict(director, &[0, 1], "k");
        cut(director, &[0], 2);
        let update = [Input::Incr, Input::Touch(0), Input::Append("0".into())];
        assert_ne!(send(director, 0, "k", update[take as usize].clone()).await, Outcome::Done);
        wait(6000).await;
        heal(director);
        settle(director, &[0, 1, 2]).await;
        for turn in 0..12 {
            assert_eq!(get(director, turn % 3, "k").await, None);
        }
    });
}

#[test]
fn a_delete_holds_when_its_tombstones_are_evicted_before_the_ledger_is_next_read() {
    stage(6, async |director, _| {
        send(director, 0, "k", set(0, 0)).await;
        wait(2500).await;
        cut(director, &[0], 2);
        assert_eq!(send(director, 0, "k", Input::Delete).await, Outcome::Done);
        evict(director, &[0, 1], "k");
        for turn in 0..12 {
            assert_eq!(get(director, 1 + turn % 2, "k").await, None);
        }
    });
}

#[test]
fn a_debt_and_a_flush_outlast_the_eviction_of_every_mark() {
    stage(2, async |director, _| {
        send(director, 0, "flushed", set(0, 0)).await;
        send(director, 0, "", Input::Flush).await;
        send(director, 0, "deleted", set(0, 0)).await;
        cut(director, &[0, 1, 2], 2);
        send(director, 0, "deleted", Input::Delete).await;
        (0..3).for_each(|node| evict_every_mark(director, node));
        wait(6000).await;
        heal(director);
        restart(director, &[0, 1, 2]).await;
        for turn in 0..12 {
            assert_eq!(get(director, turn % 3, ["flushed", "deleted"][turn % 2]).await, None);
        }
    });
}

#[test]
fn a_node_that_is_empty_or_behind_is_no_witness_under_require_majority() {
    stage_with(4, strict(Replicas::All, 3), async |director, take| {
        send(director, 0, "k", set(0, 0)).await;
        wait(2500).await;
        cut(director, &[0, 1, 2], 0);
        send(director, 0, "k", set(1, 0)).await;
        wait(1500).await;
        cut(director, &[0, 1, 2], 1);
        restart_empty(director, 2);
        // The new value is out of reach for a while, or is lost altogether.
        if take % 2 == 0 {
            restart_empty(director, 1);
        }
        director.fleet.network.lock().heal_node(0);
        wait(4000).await;
        // The checker allows for neither, so these reads are judged here.
        let recorded = director.workload.recorder.calls.borrow().clone();
        assert_ne!(get(director, 0, "k").await, Some(0));
        heal(director);
        settle(director, &[0, 1, 2]).await;
        for sidecar in 0..3 {
            assert_eq!(get(director, sidecar, "k").await, (take % 2 == 1).then_some(1));
        }
        director.workload.recorder.calls.replace(recorded);
        send(director, 0, "other", Input::Get).await;
    });
}

/// The two trusted replicas drop the count at once, as they do when each refuses a write.
#[test]
fn a_young_copy_on_a_replica_that_is_behind_does_not_replace_a_later_one_that_was_dropped() {
    stage(4, async |director, take| {
        cut(director, &[1], 2);
        send(director, 1, "missed", set(0, 0)).await;
        wait(1500).await;
        send(director, 0, "k", set(7, 0)).await;
        assert_eq!(send(director, 1, "k", Input::Incr).await, Outcome::Number(8));
        evict(director, &[0, 1], "k");
        wait(take * 200).await;
        assert_eq!(send(director, 0, "k", Input::Incr).await, Outcome::Missing);
    });
}

/// The update's sidecar is paused before it has heard that its commit was stored. Two nodes drop
/// the item at the start of its last second.
#[test]
fn an_update_that_was_held_up_does_not_copy_back_what_reads_have_seen_expire() {
    stage(4, async |director, _| {
        send(director, 1, "k", set(7, 3)).await;
        wait(100).await;
        let held_up = async {
            until_replaced(director, 0, "k", &fingerprint(director, 0, "k")).await;
            let process = &director.fleet.all()[0];
            process.set_life(Life::Paused);
            assert_eq!(send(director, 1, "k", Input::Incr).await, Outcome::Number(9));
            wait(2050).await;
            evict(director, &[1, 2], "k");
            process.set_life(Life::Running);
        };
        tokio::join!(send(director, 0, "k", Input::Incr), held_up);
        assert_eq!(get(director, 2, "k").await, None);
    });
}

#[test]
fn a_short_lived_write_that_a_node_missed_outlasts_the_young_value_that_it_replaced() {
    stage(6, async |director, take| {
        cut(director, &[0], 2);
        if take % 2 == 0 {
            notice(director, 0).await;
        }
        send(director, 1, "k", set(0, 0)).await;
        wait(10).await;
        send(director, 0, "k", set(1, 1)).await;
        for turn in 0..40 {
            wait(100).await;
            assert_ne!(get(director, 1 + turn % 2, "k").await, Some(0));
        }
    });
}

#[test]
fn nodes_that_evicted_their_filled_marks_still_show_up_a_stale_node_to_new_sidecars() {
    stage(2, async |director, _| {
        send(director, 0, "k", set(0, 0)).await;
        cut(director, &[0, 1, 2], 2);
        send(director, 0, "k", Input::Delete).await;
        wait(6000).await;
        for node in 0..2 {
            // `memquorum mark filled`
            assert_eq!(ask_node(director, node, "md bWVtcXVvcnVtIG1hcmsgZmlsbGVk b"), "HD\r\n");
        }
        (0..3).for_each(|sidecar| director.restart(sidecar));
        wait(3000).await;
        heal(director);
        settle(director, &[0, 1, 2]).await;
        assert_eq!(get(director, 1, "k").await, None);
    });
}

#[test]
fn a_replica_that_reads_avoid_is_given_back_a_key_that_they_find() {
    stage_with(3, one_worker, async |director, take| {
        let far = take as usize;
        delay(director, &[0], far, 30);
        for turn in 0..5 {
            send(director, 0, "k", set(turn, 0)).await;
        }
        wait(2500).await;
        evict(director, &[far], "k");
        assert!(timed(get(director, 0, "k")).await < 30);
        wait(300).await;
        assert_eq!(director.fleet.network.lock().hosts_holding("k"), [0, 1, 2]);
    });
}

#[test]
fn deleted_keys_stay_deleted_when_every_record_of_the_deletes_is_lost() {
    stage_with(4, majority, async |director, _| {
        send(director, 0, "k", set(1, 0)).await;
        cut(director, &[0, 1, 2], 2);
        send(director, 0, "k", Input::Delete).await;
        director.fleet.all().iter().for_each(|process| process.set_life(Life::Killed));
        wait(5000).await;
        (0..3).for_each(|node| evict_every_mark(director, node));
        heal(director);
        restart(director, &[0, 1, 2]).await;
        for turn in 0..12 {
            assert_eq!(get(director, turn % 3, "k").await, None);
        }
    });
}

/// One sidecar has found the key on two replicas, and its write to the third is on its way. Another
/// cannot reach the first, so it finds too few copies. From take 6 on it finds none.
#[test]
fn a_repair_that_is_under_way_does_not_undo_a_miss() {
    let plan = |plan| one_worker(majority(plan));
    stage_with(8, plan, async |director, take| {
        director.fleet.network.lock().set_latency(Duration::from_micros(100));
        send(director, 1, "k", set(0, 0)).await;
        cut(director, &[0], 0);
        notice(director, 0).await;
        wait(2500).await;
        evict(director, &[2], "k");
        delay(director, &[1], 2, 25);
        let stale_cas = Input::Cas(Data { value: "1".into(), flags: 0 }, 0, 1);
        let repair = send(director, 1, "k", if take % 2 == 0 { stale_cas } else { Input::Incr });
        let miss = async {
            wait(30).await;
            if take >= 6 {
                evict(director, &[1], "k");
            }
            send(director, 0, "k", if take < 2 { Input::Get } else { Input::Delete }).await;
        };
        tokio::join!(repair, miss);
        for turn in 0..6 {
            get(director, 1 + turn % 2, "k").await;
        }
    });
}

/// A delete has reached only its arbiter, node 0, when the others elect a new one. Node 1 then
/// drops the item, and with it its promise.
#[test]
fn an_arbiter_does_not_return_to_office_through_a_replica_that_has_forgotten_its_promise() {
    stage_with(
        4,
        |plan| one_worker(majority(plan)),
        async |director, take| {
            send(director, 1, "k", set(7, 0)).await;
            for (sidecar, node) in [(0, 2), (1, 0), (2, 2)] {
                cut(director, &[sidecar], node);
                notice(director, sidecar).await;
            }
            let before = fingerprint(director, 0, "k");
            let meanwhile = async {
                until_replaced(director, 0, "k", &before).await;
                let process = &director.fleet.all()[0];
                process.set_life(Life::Paused);
                send(director, 1, "k", if take < 2 { Input::Delete } else { Input::Incr }).await;
                evict(director, &[1], "k");
                if take >= 2 {
                    assert_eq!(send(director, 2, "k", lock()).await, Outcome::Done);
                    send(director, 1, "k", Input::Get).await;
                }
                process.set_life(Life::Running);
            };
            tokio::join!(send(director, 0, "k", Input::Delete), meanwhile);
        },
    );
}

/// An update reads two replicas before a `set` and the third after it, so it outvotes that `set`.
#[test]
fn a_copy_that_is_outvoted_by_mistake_still_counts_when_a_node_dies() {
    stage_with(
        2,
        |plan| one_worker(majority(plan)),
        async |director, _| {
            director.fleet.network.lock().set_latency(Duration::from_micros(100));
            send(director, 1, "k", set(1, 0)).await;
            wait(500).await;
            delay(director, &[0], 0, 20);
            let meanwhile = async {
                wait(2).await;
                send(director, 1, "k", set(10, 0)).await;
                send(director, 1, "k", Input::Incr).await;
                let before = ask_node(director, 0, "mg k c");
                while ask_node(director, 0, "mg k c") == before {
                    wait(1).await;
                }
                director.fleet.all()[0].set_life(Life::Killed);
                kill(director, &[2]);
                assert_eq!(get(director, 1, "k").await, Some(11));
            };
            tokio::join!(send(director, 0, "k", Input::Incr), meanwhile);
        },
    );
}

#[test]
fn a_miss_that_rests_on_an_old_tombstone_is_not_followed_by_a_hit() {
    stage_with(
        2,
        |plan| one_worker(majority(plan)),
        async |director, take| {
            for (sidecar, node) in [(0, 1), (1, 0)] {
                cut(director, &[sidecar], node);
                notice(director, sidecar).await;
            }
            send(director, 2, "k", set(1, 0)).await;
            send(director, 2, "k", Input::Delete).await;
            send(director, 0, "k", set(2, 0)).await;
            wait(2100).await;
            evict(director, &[2], "k");
            let miss =
                send(director, 1, "k", if take == 0 { Input::Get } else { Input::Incr }).await;
            assert_eq!(miss, Outcome::Missing);
            assert_eq!(get(director, 2, "k").await, None);
        },
    );
}
