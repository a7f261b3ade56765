//! Scenes about debts that a sidecar has yet to record, or to hear of.

use memquorum::config::Writes;
use rand::SeedableRng;

use super::{
    ask_node, cut, delay, fingerprint, get, heal, majority, send, set, settle, stage, stage_with,
    timed, until_replaced, wait, within,
};
use crate::faults::Director;
use crate::history::{Data, Input, Outcome};
use crate::host::{DEBTOR, LEASE, LEDGER};
use crate::plan::Plan;
use crate::process::Life;
use crate::random::Random;

/// Nodes 0 and 1 each miss a write, through the sidecar with the same number.
async fn put_two_nodes_behind(director: &Director) {
    cut(director, &[0], 0);
    cut(director, &[1], 1);
    tokio::join!(send(director, 0, "missed0", set(0, 0)), send(director, 1, "missed1", set(0, 0)));
}

/// Nodes 0 and 1 are then known to be behind, and they are the two that sidecar 2 reaches.
async fn cut_each_from_another_node(director: &Director) {
    put_two_nodes_behind(director).await;
    wait(2500).await;
    cut(director, &[2], 2);
}

/// The write's majority is the two that are behind, and a request finds it on one of them before
/// the third has its debt.
#[test]
fn a_write_that_only_replicas_with_debts_took_is_not_removed_before_it_is_acknowledged() {
    let scene = async |director: &Director, take: u64| {
        cut_each_from_another_node(director).await;
        let read = async {
            wait(30).await;
            get(director, take as usize % 2, "k").await;
        };
        assert_eq!(tokio::join!(send(director, 2, "k", set(1, 0)), read).0, Outcome::Done);
        heal(director);
        settle(director, &[0, 1, 2]).await;
        assert_eq!(get(director, 2, "k").await, Some(1));
    };
    stage(4, scene);
}

/// As above, but the write's sidecar is paused for longer than the request waits.
#[test]
fn a_write_that_was_removed_while_its_sidecar_was_paused_is_not_acknowledged() {
    stage_with(4, majority, async |director, take| {
        cut_each_from_another_node(director).await;
        let remove = async {
            wait(30).await;
            director.fleet.all()[2].set_life(Life::Paused);
            for sidecar in 0..2 {
                assert_eq!(get(director, sidecar, "k").await, None);
            }
            wait(take * 100).await;
            director.fleet.all()[2].set_life(Life::Running);
        };
        let outcome = tokio::join!(send(director, 2, "k", set(1, 0)), remove).0;
        assert!(matches!(outcome, Outcome::Error(_)), "{outcome:?}");
    });
}

/// The debts that get the write removed are recorded and paid while its sidecar is paused.
#[test]
fn a_write_is_not_acknowledged_if_it_was_removed_for_debts_that_its_sidecar_never_saw() {
    let scene = async |director: &Director, take: u64| {
        wait(take * 130).await;
        cut(director, &[2], 2);
        let miss = fingerprint(director, 0, "k");
        let remove = async {
            for node in 0..2 {
                until_replaced(director, node, "k", &miss).await;
            }
            director.fleet.all()[2].set_life(Life::Paused);
            put_two_nodes_behind(director).await;
            wait(2000).await;
            for sidecar in 0..2 {
                assert_eq!(get(director, sidecar, "k").await, None);
            }
            heal(director);
            cut(director, &[2], 2);
            settle(director, &[0, 1]).await;
            director.fleet.all()[2].set_life(Life::Running);
        };
        let outcome = tokio::join!(send(director, 2, "k", set(1, 0)), remove).0;
        assert!(matches!(outcome, Outcome::Error(_)), "{outcome:?}");
    };
    for writes in [Writes::All, Writes::Majority] {
        stage_with(4, |plan| Plan { writes, ..majority(plan) }, scene);
    }
}

/// Only the node that misses the write has a debt during the pause.
#[test]
fn a_paused_write_is_acknowledged_if_its_majority_was_never_behind() {
    stage_with(4, majority, async |director, take| {
        cut(director, &[0, 2], 2);
        let pause = async {
            wait(30).await;
            director.fleet.all()[2].set_life(Life::Paused);
            send(director, 0, "missed", set(0, 0)).await;
            heal(director);
            cut(director, &[2], 2);
            wait(3000).await;
            director.fleet.all()[2].set_life(Life::Running);
        };
        let add = Input::Add(Data { value: "1".into(), flags: 0 }, 0);
        let write = if take % 2 == 0 { set(1, 0) } else { add };
        assert_eq!(tokio::join!(send(director, 2, "k", write), pause).0, Outcome::Done);
        assert_eq!(get(director, 1, "k").await, Some(1));
    });
}

/// The update loses a race, and its sidecar is paused before it tries again.
#[test]
fn an_update_is_not_late_for_an_attempt_that_stored_nothing() {
    stage_with(4, majority, async |director, _| {
        send(director, 0, "k", set(1, 0)).await;
        wait(2000).await;
        (0..3).for_each(|node| delay(director, &[2], node, 20));
        let overtake = async {
            wait(30).await;
            director.fleet.all()[2].set_life(Life::Paused);
            assert_eq!(send(director, 0, "k", Input::Incr).await, Outcome::Number(2));
            wait(100).await;
            put_two_nodes_behind(director).await;
            heal(director);
            settle(director, &[0, 1]).await;
            director.fleet.all()[2].set_life(Life::Running);
        };
        let outcome = tokio::join!(send(director, 2, "k", Input::Incr), overtake).0;
        assert_eq!(outcome, Outcome::Number(3));
    });
}

/// When the reader was paused, the two nodes that now hold the key were the ones with debts.
#[test]
fn a_paused_sidecar_does_not_remove_a_value_for_debts_that_have_since_been_paid() {
    stage(4, async |director, _| {
        put_two_nodes_behind(director).await;
        wait(2500).await;
        director.fleet.all()[2].set_life(Life::Paused);
        heal(director);
        settle(director, &[0, 1]).await;
        cut(director, &[0, 1], 2);
        assert_eq!(send(director, 0, "k", set(1, 0)).await, Outcome::Done);
        wait(5000).await;
        let resume = async {
            wait(10).await;
            director.fleet.all()[2].set_life(Life::Running);
        };
        assert_eq!(tokio::join!(get(director, 2, "k"), resume).0, Some(1));
    });
}

#[test]
fn a_node_stays_behind_while_a_sidecar_that_was_taken_for_dead_still_misses_it() {
    stage(4, async |director, take| {
        wait(take * 250).await;
        cut(director, &[0], 2);
        send(director, 0, "k", set(0, 0)).await;
        wait(1500).await;
        let others = &director.fleet.all()[1..];
        for turn in 0..400 {
            director.fleet.network.lock().hosts.iter_mut().for_each(|h| h.evict_marks(DEBTOR));
            send(director, 0, "k", set(turn, 0)).await;
            assert!(!others.iter().any(|sidecar| director.fleet.sees_all_up(sidecar)));
            wait(20).await;
        }
    });
}

/// The sidecar that took the debt over dies, and its lease is evicted.
#[test]
fn a_sweep_waits_for_the_debtor_although_another_sidecar_took_the_debt_over() {
    stage(4, async |director, take| {
        cut(director, &[0], 2);
        send(director, 0, "k", set(0, 0)).await;
        [0, 2].iter().for_each(|&sidecar| director.fleet.all()[sidecar].set_life(Life::Killed));
        let ledger = || ask_node(director, 0, &format!("mg {LEDGER} b v"));
        within(60_000, "a take-over", || ledger().contains("53776570 ")).await;
        director.fleet.all()[1].set_life(Life::Killed);
        director.fleet.network.lock().hosts.iter_mut().for_each(|host| host.evict_marks(LEASE));
        director.fleet.start(2, &mut Random::seed_from_u64(take));
        assert!(timed(settle(director, &[2])).await > 1900);
        assert_eq!(get(director, 2, "k").await, Some(0));
    });
}
