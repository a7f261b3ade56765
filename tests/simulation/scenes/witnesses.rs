//! Two nodes that store values, and a third that only votes.

use super::*;

const WITNESS: usize = 2;
const VALUE: usize = 987_654_321;

fn with_witness(plan: Plan) -> Plan {
    Plan { witness: Some(WITNESS), ..majority(plan) }
}

fn holds_value(director: &Director, node: usize, key: &str) -> bool {
    ask_node(director, node, &format!("mg {key} v u")).contains(&VALUE.to_string())
}

#[test]
fn a_witness_gets_no_value_and_each_node_can_restart_in_turn() {
    stage_with(3, with_witness, async |director, _| {
        send(director, 0, "plain", set(VALUE, 0)).await;
        send(director, 0, "updated", set(VALUE - 1, 0)).await;
        send(director, 1, "updated", Input::Incr).await;
        for node in 0..3 {
            kill(director, &[node]);
            for key in ["plain", "updated"] {
                assert_eq!(get(director, node, key).await, Some(VALUE));
            }
            director.fleet.network.lock().heal_node(node);
            settle(director, &[0, 1, 2]).await;
        }
        for key in ["plain", "updated"] {
            assert_eq!([0, 1, 2].map(|node| holds_value(director, node, key)), [true, true, false]);
            assert_eq!(director.fleet.network.lock().hosts_holding(key), [0, 1, 2]);
        }
    });
}

#[test]
fn a_value_whose_last_full_copy_is_away_is_not_replaced_by_an_older_one() {
    stage_with(3, with_witness, async |director, _| {
        send(director, 0, "k", set(1, 0)).await;
        cut(director, &[0, 1, 2], 0);
        assert_eq!(send(director, 0, "k", set(2, 0)).await, Outcome::Done);
        cut(director, &[0, 1, 2], 1);
        director.fleet.network.lock().heal_node(0);
        for sidecar in [0, 1, 2].repeat(5) {
            assert_eq!(get(director, sidecar, "k").await, None);
            assert!(is_refused(director, sidecar, "k").await);
            wait(1000).await;
        }
        heal(director);
        settle(director, &[0, 1, 2]).await;
        assert_eq!(get(director, 1, "k").await, Some(2));
    });
}

#[test]
fn a_witness_that_becomes_a_full_node_is_given_the_values() {
    stage_with(3, with_witness, async |director, _| {
        let keys = Vec::from_iter((0..20).map(|n| format!("k{n}")));
        for key in &keys {
            send(director, 0, key, set(VALUE, 0)).await;
        }
        director.fleet.witness.set(None);
        list(director, &[0, 1, 2]);
        let has_values = || keys.iter().all(|key| holds_value(director, WITNESS, key));
        within(60_000, "values on the former witness", has_values).await;
        settle(director, &[0, 1, 2]).await;
        kill(director, &[0]);
        for key in &keys {
            assert_eq!(get(director, 1, key).await, Some(VALUE));
        }
    });
}

#[test]
fn a_witness_that_joins_two_nodes_lets_one_of_them_die() {
    let two_nodes = |plan| Plan { members: 2, ..with_witness(plan) };
    stage_with(3, two_nodes, async |director, take| {
        send(director, 0, "k", set(VALUE, 0)).await;
        list(director, &[0, 1, WITNESS]);
        settle(director, &[0, 1, 2]).await;
        assert!(!holds_value(director, WITNESS, "k"));
        kill(director, &[take as usize % 2]);
        assert_eq!(get(director, 1, "k").await, Some(VALUE));
        assert_eq!(send(director, 2, "k", Input::Incr).await, Outcome::Number(VALUE as u64 + 1));
    });
}
