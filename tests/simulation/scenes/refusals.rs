//! Scenes in which nodes refuse writes while another node is out, so that all of them are behind.

use memquorum::config::Replicas;
use memquorum::status::NodeState;

use super::{
    cut, delay, evict, get, heal, kill, lock, send, set, settle, stage, stage_with, strict, wait,
};
use crate::faults::Director;
use crate::history::{Input, Outcome};

/// From now on the node has no room for this key.
fn refuse(director: &Director, node: usize, key: &str) {
    director.fleet.network.lock().hosts[node].refused_keys.insert(key.into());
}

/// Nodes 0 and 1 each refuse a write that the other stores.
async fn refuse_a_write_each(director: &Director) {
    refuse(director, 0, "large0");
    refuse(director, 1, "large1");
    tokio::join!(send(director, 0, "large0", set(0, 0)), send(director, 1, "large1", set(0, 0)));
}

/// Only node 2 then has a trace of `k`: the value that was deleted.
async fn miss_a_delete(director: &Director) {
    send(director, 0, "k", set(0, 0)).await;
    cut(director, &[0, 1, 2], 2);
    assert_eq!(send(director, 0, "k", Input::Delete).await, Outcome::Done);
    wait(7000).await;
}

#[test]
fn a_deleted_key_stays_deleted_when_a_node_returns_while_the_others_are_behind() {
    stage(4, async |director, _| {
        miss_a_delete(director).await;
        refuse_a_write_each(director).await;
        heal(director);
        wait(5000).await;
        for sidecar in 0..3 {
            assert_eq!(get(director, sidecar, "k").await, None);
        }
    });
}

/// Node 2 returns with a deleted key. Only sidecar 0 could replay the delete, and it stays cut off.
/// After `meanwhile`, the other nodes fall behind, and node 0 refuses an `add` of that key.
async fn lock_a_deleted_key(director: &Director, meanwhile: impl Future) -> Outcome {
    miss_a_delete(director).await;
    heal(director);
    cut(director, &[0], 2);
    meanwhile.await;
    refuse_a_write_each(director).await;
    refuse(director, 0, "k");
    send(director, 1, "k", lock()).await
}

#[test]
fn an_update_does_not_bring_back_a_deleted_key_when_it_leaves_out_a_node_that_refused_it() {
    stage(4, async |director, _| {
        assert_eq!(lock_a_deleted_key(director, wait(5000)).await, Outcome::Done);
    });
}

/// The sidecar that reaches the stale node is far from node 0, which is then slow but not late.
#[test]
fn a_slow_node_that_refused_a_key_still_helps_to_outvote_a_stale_copy() {
    stage(4, async |director, _| {
        let find_it_slow = async {
            delay(director, &[1], 0, 10);
            for _ in 0..50 {
                wait(100).await;
                send(director, 1, "other", Input::Get).await;
            }
        };
        assert_eq!(lock_a_deleted_key(director, find_it_slow).await, Outcome::Done);
    });
}

#[test]
fn nodes_that_keep_refusing_a_key_each_all_catch_up() {
    stage(2, async |director, _| {
        refuse(director, 2, "large2");
        tokio::join!(refuse_a_write_each(director), send(director, 2, "large2", set(0, 0)));
        settle(director, &[0, 1, 2]).await;
        for key in ["large0", "large1", "large2"] {
            assert_eq!(get(director, 0, key).await, Some(0));
        }
    });
}

/// Node 2 is leaving and node 3 is joining. Of the two that stay, one is behind.
#[test]
fn a_moving_key_survives_a_refusal_while_another_node_is_behind() {
    stage(2, async |director, _| {
        director.fleet.members.replace(vec![0, 1, 3]);
        director.fleet.tell(&director.fleet.all()[1].sidecar);
        wait(2500).await;
        cut(director, &[2], 1);
        send(director, 2, "missed", set(0, 0)).await;
        refuse(director, 0, "k");
        assert_eq!(send(director, 1, "k", set(7, 0)).await, Outcome::Done);
        wait(5000).await;
        assert_eq!(get(director, 1, "k").await, Some(7));
    });
}

#[test]
fn under_require_majority_refused_writes_do_not_stop_reads_during_an_outage() {
    stage_with(4, strict(Replicas::All, 3), async |director, _| {
        send(director, 0, "k", set(7, 0)).await;
        kill(director, &[2]);
        refuse_a_write_each(director).await;
        for turn in 0..30 {
            wait(100).await;
            assert_eq!(get(director, turn % 3, "k").await, Some(7));
        }
    });
}

/// The refusals come first, and the two nodes have the keys again before their debts are paid.
#[test]
fn under_require_majority_debts_are_paid_without_a_trusted_node_where_a_majority_agrees() {
    stage_with(4, strict(Replicas::All, 3), async |director, _| {
        refuse_a_write_each(director).await;
        director.fleet.network.lock().hosts.iter_mut().for_each(|host| host.refused_keys.clear());
        for key in ["large0", "large1"] {
            assert_eq!(send(director, 2, key, set(1, 0)).await, Outcome::Done);
        }
        kill(director, &[2]);
        wait(2500).await;
        let nodes = director.fleet.all()[2].sidecar.status().nodes;
        assert_eq!([nodes[0].state, nodes[1].state], [NodeState::Up; 2]);
    });
}

/// The node dies before the refused writes are replayed, and nothing then tells whether the one
/// replica that holds each of them has missed a delete.
#[test]
fn under_require_majority_keys_that_both_replicas_hold_are_served_although_both_are_behind() {
    stage_with(4, strict(Replicas::All, 3), async |director, _| {
        send(director, 0, "k", set(7, 0)).await;
        refuse_a_write_each(director).await;
        kill(director, &[2]);
        wait(2500).await;
        assert_eq!(send(director, 2, "k", Input::Incr).await, Outcome::Number(8));
        assert_eq!(get(director, 1, "k").await, Some(8));
        assert_eq!(send(director, 0, "lock", lock()).await, Outcome::Done);
        assert_eq!(send(director, 1, "lock", lock()).await, Outcome::NotStored);
    });
}

/// The update's tombstone is dated back, so the value on the node that it missed has the higher
/// version.
#[test]
fn a_key_that_an_update_found_absent_stays_absent_when_every_node_is_behind() {
    stage(4, async |director, _| {
        refuse_a_write_each(director).await;
        cut(director, &[0], 2);
        send(director, 0, "missed", set(0, 0)).await;
        send(director, 1, "k", set(7, 0)).await;
        evict(director, &[0, 1], "k");
        wait(10).await;
        assert_eq!(send(director, 0, "k", Input::Incr).await, Outcome::Missing);
        assert_eq!(get(director, 1, "k").await, None);
    });
}
