//! Scenes on nodes that list no keys.

use std::ops::Range;
use std::time::Duration;

use memquorum::config::{Replicas, Settings};
use memquorum::embedded::Crawler;
use memquorum::timing::SHORTEST_STAY;

use super::{
    ask_node, cut, get, heal, kill, restart_empty, send, set, settle, stage_with, wait, warnings,
    within,
};
use crate::faults::Director;
use crate::history::Input;
use crate::host::Spelled;
use crate::plan::{NODES, Plan};

fn unlisted(plan: Plan) -> Plan {
    Plan { crawler: Crawler::Off, ..plan }
}

fn three_copies(plan: Plan) -> Plan {
    Plan { replicas: Replicas::Count(3), ..unlisted(plan) }
}

async fn write(director: &Director, keys: Range<usize>) {
    for key in keys {
        send(director, key % 3, &format!("k{key}"), set(key, 0)).await;
    }
}

/// The checker judges what is read.
async fn read(director: &Director, keys: Range<usize>) {
    for key in keys {
        send(director, key % 3, &format!("k{key}"), Input::Get).await;
    }
}

async fn restart_each_node(director: &Director) {
    for node in 0..3 {
        restart_empty(director, node);
        wait(1200).await;
        settle(director, &[0, 1, 2]).await;
    }
}

async fn resize(director: &Director, members: &[usize]) {
    director.fleet.members.replace(members.into());
    director.fleet.all().iter().for_each(|process| director.fleet.tell(&process.sidecar));
    settle(director, &[0, 1, 2]).await;
}

fn index_items(director: &Director, node: usize) -> Vec<Spelled> {
    let items = director.fleet.network.lock().hosts[node].older_than(Duration::ZERO);
    items.into_iter().filter(Spelled::is_of_index).collect()
}

fn index_bytes(director: &Director, node: usize) -> usize {
    let size = |item: &Spelled| {
        let reply = ask_node(director, node, &format!("mg {} b s u", item.key));
        reply.trim_end().strip_prefix("HD s").map_or(0, |size| size.parse().unwrap())
    };
    index_items(director, node).iter().map(size).sum()
}

/// As if every key so far were older than the index.
async fn lose_index(director: &Director) {
    wait(6000).await;
    for node in 0..NODES {
        let items = index_items(director, node);
        items.iter().for_each(|item| director.fleet.network.lock().hosts[node].evict(item));
    }
}

#[test]
fn keys_outlast_their_sidecars_and_every_node_however_they_came_to_exist() {
    let kinds = |plan: Plan| match plan.health_interval.as_secs() / 5 {
        0 => unlisted(plan),
        _ => Plan { crawler: Crawler::Hidden, ..plan },
    };
    stage_with(4, kinds, async |director, take| {
        write(director, 0..20).await;
        send(director, 0, "k20", super::lock()).await;
        wait([1100, 40_000][take as usize % 2]).await;
        (0..3).for_each(|sidecar| director.restart(sidecar));
        restart_each_node(director).await;
        read(director, 0..21).await;
        assert_eq!(warnings(director, 0), "");
    });
}

/// A node's settings offer a list, and only the first sweep finds that it gives none.
#[test]
fn a_key_from_before_the_first_sweep_is_indexed_if_nodes_hide_their_keys() {
    let hidden = |plan| Plan { crawler: Crawler::Hidden, ..plan };
    stage_with(3, hidden, async |director, _| {
        director.workload.idle().await;
        (0..3).for_each(|node| restart_empty(director, node));
        (0..3).for_each(|sidecar| director.restart(sidecar));
        within(2000, "sidecars that serve", || director.fleet.serving().len() == 3).await;
        write(director, 0..3).await;
        settle(director, &[0, 1, 2]).await;
        restart_each_node(director).await;
        read(director, 0..3).await;
    });
}

#[test]
fn a_key_that_is_written_just_before_a_node_restarts_is_part_of_its_refill() {
    stage_with(4, unlisted, async |director, _| {
        // A node that fails soon after it came in is left out for a while.
        wait(31_000).await;
        write(director, 0..3).await;
        restart_empty(director, 0);
        read(director, 3..9).await;
        settle(director, &[0, 1, 2]).await;
        wait(1500).await;
        assert_eq!(director.fleet.network.lock().hosts_holding("k1"), [0, 1, 2]);
    });
}

#[test]
fn a_refill_that_lacks_keys_says_so_until_they_have_been_read() {
    stage_with(1, unlisted, async |director, _| {
        write(director, 0..200).await;
        lose_index(director).await;
        restart_empty(director, 0);
        within(9000, "a warning", || warnings(director, 1).contains("n0 was partial")).await;
        read(director, 0..200).await;
        within(610_000, "no warning", || warnings(director, 1).is_empty()).await;
        restart_each_node(director).await;
        read(director, 0..200).await;
    });
}

#[test]
fn a_stale_copy_that_the_index_lacks_does_not_come_back() {
    stage_with(3, unlisted, async |director, take| {
        write(director, 0..6).await;
        cut(director, &[0, 1, 2], take as usize);
        for key in ["k0", "k1", "k2"] {
            send(director, 0, key, Input::Delete).await;
        }
        lose_index(director).await;
        (0..3).for_each(|sidecar| director.restart(sidecar));
        heal(director);
        settle(director, &[0, 1, 2]).await;
        assert_eq!(director.fleet.network.lock().hosts_holding("k0"), [take as usize]);
        for _ in 0..6 {
            read(director, 0..6).await;
        }
    });
}

#[test]
fn nodes_that_are_swept_in_turn_keep_the_keys_that_the_index_has() {
    stage_with(1, unlisted, async |director, _| {
        write(director, 0..6).await;
        wait(1100).await;
        for node in 0..3 {
            cut(director, &[0], node);
            send(director, 0, "missed", set(node, 0)).await;
            director.restart(0);
            heal(director);
            settle(director, &[0, 1, 2]).await;
        }
        kill(director, &[0, 1]);
        wait(1500).await;
        read(director, 0..6).await;
    });
}

#[test]
fn a_stray_that_the_index_lacks_does_not_come_back_when_the_ring_shrinks() {
    stage_with(2, three_copies, async |director, _| {
        write(director, 0..60).await;
        lose_index(director).await;
        resize(director, &[0, 1, 2, 3, 4, 5]).await;
        // Those that have moved off every replica are lost, which the checker does not allow.
        let recorded = director.workload.recorder.calls.borrow().clone();
        for key in 0..60 {
            send(director, 0, &format!("k{key}"), Input::Delete).await;
        }
        wait(40_000).await;
        resize(director, &[0, 1, 2]).await;
        // Up to memcached 1.6.23, moving a slab page gives its items new CAS values.
        for key in (0..60).map(|key| format!("k{key}")) {
            let mut network = director.fleet.network.lock();
            for node in network.hosts_holding(&key) {
                let item = network.hosts[node].save(&key);
                network.hosts[node].run(&item);
            }
        }
        for key in 0..60 {
            assert_eq!(get(director, key % 3, &format!("k{key}")).await, None);
        }
        director.workload.recorder.calls.replace(recorded);
    });
}

#[test]
fn the_index_shrinks_to_the_keys_that_exist_and_keeps_one_that_is_written_again() {
    stage_with(3, unlisted, async |director, take| {
        for _ in 0..5 {
            write(director, 0..400).await;
            wait(6000).await;
        }
        for key in 40..400 {
            send(director, 0, &format!("k{key}"), Input::Delete).await;
        }
        within(90_000, "a small index", || index_bytes(director, 0) < 40 * 16).await;
        // The sidecar does not add the name again for the second write.
        wait(take * 1700).await;
        send(director, 0, "k40", set(0, 0)).await;
        send(director, 0, "k40", Input::Delete).await;
        wait(4500).await;
        send(director, 0, "k40", set(1, 0)).await;
        wait(60_000).await;
        restart_each_node(director).await;
        read(director, 0..50).await;
    });
}

#[test]
fn the_index_is_not_what_full_nodes_evict_when_they_evict_what_is_unused() {
    stage_with(2, unlisted, async |director, _| {
        write(director, 0..9).await;
        for _ in 0..120 {
            wait(500).await;
            for node in 0..3 {
                for item in index_items(director, node) {
                    let host = &mut director.fleet.network.lock().hosts[node];
                    if host.is_unused_for(&item, SHORTEST_STAY) {
                        host.evict(&item);
                    }
                }
            }
        }
        restart_each_node(director).await;
        read(director, 0..9).await;
    });
}

#[test]
fn keys_that_the_index_lacks_last_through_resizes_if_they_are_read_in_between() {
    stage_with(
        2,
        |plan| Plan { members: 5, ..three_copies(plan) },
        async |director, _| {
            write(director, 0..40).await;
            lose_index(director).await;
            for members in [&[0, 1, 2, 3][..], &[0, 1, 2]] {
                resize(director, members).await;
                for key in 0..40 {
                    assert_eq!(get(director, 0, &format!("k{key}")).await, Some(key));
                }
                wait(100).await;
            }
        },
    );
}

#[test]
fn sidecars_that_are_killed_while_they_prune_leave_no_segments_behind_and_get_through() {
    stage_with(1, unlisted, async |director, _| {
        write(director, 0..3000).await;
        wait(25_000).await;
        for key in 100..3000 {
            send(director, 0, &format!("k{key}"), Input::Delete).await;
        }
        // At this rate a whole pruning takes a minute.
        let settings =
            Settings { sweep_keys_per_second: 50, ..director.fleet.settings.borrow().clone() };
        for life in [15_000, 15_000, 35_000].repeat(6) {
            (0..3).for_each(|sidecar| director.restart(sidecar));
            for process in director.fleet.all() {
                process.sidecar.reconfigure(director.fleet.setups_with(process.number, &settings));
            }
            wait(life).await;
        }
        assert!(index_bytes(director, 0) < 100 * 14, "{}", index_bytes(director, 0));
        restart_each_node(director).await;
        read(director, 0..100).await;
    });
}
