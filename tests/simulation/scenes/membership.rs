//! Scenes about which nodes a sidecar uses: names that move or do not resolve, nodes that flap, and
//! sources that list only the living.

use memquorum::config::Replicas;
use memquorum::status::NodeState;

use super::{
    cut, evict, get, heal, is_refused, kill, list, lock, restart, restart_empty, send, set, settle,
    stage, stage_with, state, strict, wait, warnings, within,
};
use crate::faults::Director;
use crate::history::{Data, Input, Outcome};
use crate::host::Condition;
use crate::network::{Cut, Name};

/// The default `discovery.interval`.
const INTERVAL: u64 = 10_000;

fn name(director: &Director, sidecars: &[usize], node: usize, name: Name) {
    sidecars.iter().for_each(|&sidecar| director.fleet.network.lock().name(sidecar, node, name));
}

#[test]
fn a_node_keeps_its_last_address_while_dns_is_silent_or_failing() {
    stage(2, async |director, take| {
        send(director, 0, "k", set(0, 0)).await;
        let trouble = [Name::Silent, Name::Failing][take as usize];
        (0..3).for_each(|node| name(director, &[0, 1, 2], node, trouble));
        wait(2 * INTERVAL).await;
        assert!(warnings(director, 0).contains("DNS is failing"));
        for node in 0..3 {
            kill(director, &[node]);
            send(director, 0, "k", Input::Incr).await;
            director.fleet.network.lock().set_condition(node, Condition::Running);
            settle(director, &[0, 1, 2]).await;
        }
        send(director, 1, "k", Input::Get).await;
    });
}

#[test]
fn a_slow_lookup_or_a_silent_host_keeps_no_other_node_out() {
    stage(2, async |director, _| {
        name(director, &[0], 0, Name::Silent);
        director.restart(0);
        let others_are_up = || {
            let nodes = director.fleet.all()[0].sidecar.status().nodes;
            nodes.iter().filter(|node| node.state == NodeState::Up).count() == 2
        };
        within(1100, "the others up", others_are_up).await;

        director.fleet.network.lock().cut(1, 0, Cut::Both);
        send(director, 1, "k", set(0, 0)).await;
        wait(50).await;
        director.fleet.network.lock().reset(1, 1.0);
        send(director, 1, "k", Input::Get).await;
        within(150, "n1 back", || state(director, 1, 1) != NodeState::Down).await;
        send(director, 1, "k", Input::Get).await;
    });
}

#[test]
fn every_sidecar_follows_names_to_new_machines_and_loses_no_write() {
    stage(4, async |director, _| {
        send(director, 0, "n", set(0, 0)).await;
        send(director, 0, "unread", set(7, 0)).await;
        for node in 0..3 {
            let keys: Vec<String> = (0..INTERVAL / 100).map(|i| format!("k{node}-{i}")).collect();
            for key in &keys {
                send(director, 0, key, set(0, 0)).await;
            }
            name(director, &[0, 1, 2], node, Name::At(node + 3));
            for (turn, key) in keys.iter().enumerate() {
                let change = async {
                    send(director, turn % 3, "n", Input::Incr).await;
                    send(director, turn % 3, key, Input::Delete).await;
                };
                tokio::join!(change, wait(100));
            }
            for sidecar in 0..3 {
                let key = format!("from{sidecar}-{node}");
                send(director, sidecar, &key, set(0, 0)).await;
                let holders = director.fleet.network.lock().hosts_holding(&key);
                assert_eq!(holders, [node + 1, node + 2, node + 3]);
            }
            settle(director, &[0, 1, 2]).await;
            wait(6000).await;
            for key in &keys {
                send(director, 0, key, Input::Add(Data { value: "1".into(), flags: 0 }, 0)).await;
            }
        }
        send(director, 1, "unread", Input::Get).await;
    });
}

#[test]
fn a_sidecar_whose_dns_is_dead_or_stale_does_not_stay_on_the_old_machines() {
    stage(4, async |director, take| {
        if take % 2 == 0 {
            (0..3).for_each(|node| name(director, &[0], node, Name::Failing));
        }
        // One name at a time, or all at once, which leaves the sidecars no node in common.
        for node in 0..3 {
            name(director, &[1, 2], node, Name::At(node + 3));
            if take < 2 || node == 2 {
                wait(INTERVAL + 2000).await;
                assert_eq!(state(director, 0, node), NodeState::Down);
                settle(director, &[1, 2]).await;
            }
        }
        for round in 0..6 {
            let key = format!("lock{round}");
            assert_eq!(send(director, 1, &key, lock()).await, Outcome::Done);
            assert!(is_refused(director, 0, &key).await);
            wait(INTERVAL).await;
        }
        (0..3).for_each(|node| name(director, &[0], node, Name::At(node + 3)));
        settle(director, &[0, 1, 2]).await;
        assert_eq!(send(director, 0, "lock0", lock()).await, Outcome::NotStored);
    });
}

#[test]
fn a_machine_that_a_name_returns_to_serves_nothing_stale() {
    stage(4, async |director, take| {
        send(director, 0, "k", set(0, 0)).await;
        name(director, &[0, 1, 2], 0, Name::At(3));
        wait(INTERVAL).await;
        settle(director, &[0, 1, 2]).await;
        send(director, 0, "k", Input::Delete).await;
        wait(6000).await;
        name(director, &[0, 1, 2], 0, Name::At(0));
        if take % 2 == 0 {
            restart(director, &[0, 1, 2]).await;
        }
        for turn in 0..2 * INTERVAL / 50 {
            wait(50).await;
            send(director, turn as usize % 3, "k", Input::Get).await;
        }
        settle(director, &[0, 1, 2]).await;
    });
}

#[test]
fn a_node_that_has_flapped_comes_in_at_once_when_it_is_needed() {
    stage(4, async |director, take| {
        let stall = async |sidecar: usize, node: usize| {
            director.fleet.network.lock().cut(sidecar, node, Cut::Both);
            while state(director, sidecar, node) != NodeState::Down {
                send(director, sidecar, &format!("noise{sidecar}"), set(0, 0)).await;
            }
            director.fleet.network.lock().heal();
        };
        send(director, 0, "k", set(0, 0)).await;
        for _ in 0..6 {
            stall(0, 0).await;
            within(2500, "n0 back", || state(director, 0, 0) != NodeState::Down).await;
            settle(director, &[0, 1, 2]).await;
        }
        stall(0, 0).await;
        wait(300).await;
        assert_eq!(state(director, 0, 0), NodeState::Down, "the others can do without it");
        // Another node fails, for this sidecar or only for some other.
        stall(take as usize % 2, 1).await;
        director.fleet.network.lock().cut(take as usize % 2, 1, Cut::Both);
        within(1100, "n0 back", || state(director, 0, 0) != NodeState::Down).await;
        send(director, 0, "k", Input::Get).await;
    });
}

#[test]
fn a_source_that_lists_only_the_living_cannot_shrink_the_cluster_to_a_minority() {
    for replicas in [Replicas::All, Replicas::Count(3)] {
        stage_with(2, strict(replicas, 3), async |director, _| {
            send(director, 0, "k", lock()).await;
            kill(director, &[2]);
            list(director, &[0, 1]);
            settle(director, &[0, 1, 2]).await;
            assert!(!is_refused(director, 0, "two-of-three").await);
            assert!(warnings(director, 0).contains("only 2 of the 3 nodes"));

            cut(director, &[0, 1, 2], 1);
            list(director, &[0]);
            director.restart(1);
            for _ in 0..3 {
                wait(INTERVAL).await;
                assert!(
                    is_refused(director, 0, "one").await && is_refused(director, 1, "one").await
                );
                assert!(!director.fleet.all()[1].sidecar.status().ready);
            }
            heal(director);
            wait(2 * INTERVAL).await;
            send(director, 0, "listed-late", set(0, 0)).await;
            assert_eq!(director.fleet.network.lock().hosts_holding("listed-late"), [0, 1]);
            list(director, &[0, 1, 3]);
            settle(director, &[0, 1, 2]).await;
            assert_eq!(send(director, 1, "k", lock()).await, Outcome::NotStored);
            assert_eq!(warnings(director, 0), "");
        });
    }
}

#[test]
fn one_node_does_not_found_a_cluster_that_is_to_have_three_copies() {
    stage_with(2, strict(Replicas::Count(3), 3), async |director, _| {
        send(director, 1, "k", lock()).await;
        (1..3).for_each(|node| cut(director, &[0], node));
        cut(director, &[1, 2], 0);
        restart_empty(director, 0);
        director.fleet.members.replace(vec![0]);
        director.restart(0);
        for _ in 0..3 {
            wait(INTERVAL).await;
            assert!(is_refused(director, 0, "k").await);
        }
        assert!(warnings(director, 0).contains("no majority of the 3 copies"));
        heal(director);
        list(director, &[0, 1, 2]);
        settle(director, &[0, 1, 2]).await;
        assert_eq!(send(director, 0, "k", lock()).await, Outcome::NotStored);
    });
}

#[test]
fn keys_do_not_move_off_a_ring_whose_majority_is_out_of_reach() {
    stage_with(2, strict(Replicas::Count(3), 5), async |director, _| {
        let keys: Vec<String> = (0..40).map(|i| format!("lock{i}")).collect();
        (0..3).for_each(|sidecar| director.fleet.network.lock().cut(sidecar, 2, Cut::Both));
        for key in &keys {
            send(director, 0, key, lock()).await;
        }
        director.fleet.network.lock().heal();
        for (sidecar, node) in (0..3).flat_map(|sidecar| [(sidecar, 0), (sidecar, 1)]) {
            director.fleet.network.lock().cut(sidecar, node, Cut::Both);
        }
        wait(1500).await;
        list(director, &[2, 3, 4]);
        wait(2 * INTERVAL).await;
        assert!(warnings(director, 0).contains("keys cannot move"));
        for key in &keys {
            assert_ne!(send(director, 1, key, lock()).await, Outcome::Done);
        }
        director.fleet.network.lock().heal();
        settle(director, &[0, 1, 2]).await;
        for key in &keys {
            assert_eq!(send(director, 1, key, lock()).await, Outcome::NotStored);
        }
    });
}

/// The old replicas drop the key at once, as they do when each refuses a write.
#[test]
fn a_key_that_an_update_found_absent_does_not_come_back_from_a_node_that_its_sidecar_lacks() {
    stage(4, async |director, _| {
        director.fleet.members.replace(vec![0, 1, 2, 3]);
        director.fleet.tell(&director.fleet.all()[1].sidecar);
        wait(2500).await;
        send(director, 1, "k", set(7, 0)).await;
        evict(director, &[0, 1, 2], "k");
        wait(10).await;
        assert_eq!(send(director, 0, "k", Input::Incr).await, Outcome::Missing);
        assert_eq!(get(director, 1, "k").await, None);
    });
}
