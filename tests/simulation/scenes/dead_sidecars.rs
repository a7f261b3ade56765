//! Scenes about writes that a sidecar was killed in the middle of.

use super::{
    ask_node, cut, delay, evict, fingerprint, get, heal, kill, lock, majority, one_worker, restart,
    send, set, settle, stage, stage_with, timed, until_replaced, wait,
};
use crate::faults::Director;
use crate::history::{Input, Outcome};
use crate::network::Cut;
use crate::process::Life;

/// Writes after which a key that held 7 is soon gone.
fn short_lived(take: u64) -> Input {
    [set(8, 1), set(8, 3), Input::Touch(1), Input::Delete][take as usize % 4].clone()
}

fn set_life(director: &Director, sidecars: &[usize], life: Life) {
    sidecars.iter().for_each(|&sidecar| director.fleet.all()[sidecar].set_life(life));
}

/// Sets "k" to 7, through another sidecar than the one that is to be killed. An update of it then
/// reads first, and reaches the nodes in turn.
async fn set_old_value(director: &Director) {
    send(director, 1, "k", set(7, 0)).await;
    wait(20).await;
}

/// Sends a write of "k" through the first sidecar, and kills that when all replicas but the last
/// have it.
async fn cut_short(director: &Director, input: Input) {
    let before = fingerprint(director, 2, "k");
    if matches!(input, Input::Set(..)) {
        cut(director, &[0], 2);
    }
    let interrupt = async {
        until_replaced(director, 0, "k", &before).await;
        cut(director, &[0], 2);
        until_replaced(director, 1, "k", &before).await;
        set_life(director, &[0], Life::Killed);
    };
    assert_eq!(tokio::join!(send(director, 0, "k", input), interrupt).0, Outcome::Killed);
    assert_eq!(fingerprint(director, 2, "k"), before);
}

/// Whichever replicas a request asks.
async fn assert_gone(director: &Director, sidecar: usize) {
    assert_eq!(send(director, sidecar, "k", Input::Incr).await, Outcome::Missing);
    for _ in 0..10 {
        assert_eq!(get(director, sidecar, "k").await, None);
    }
}

#[test]
fn a_write_that_reached_a_majority_does_not_give_way_to_the_old_value_when_it_expires() {
    stage(8, async |director, take| {
        set_old_value(director).await;
        cut_short(director, short_lived(take)).await;
        wait(20_000).await;
        assert_gone(director, 2).await;
    });
}

#[test]
fn the_old_value_does_not_return_when_a_majority_evicts_the_write_that_replaced_it() {
    stage(4, async |director, take| {
        set_old_value(director).await;
        cut_short(director, [set(8, 0), Input::Incr][take as usize % 2].clone()).await;
        wait(2000).await;
        evict(director, &[0, 1], "k");
        assert_gone(director, 2).await;
    });
}

/// The other sidecars are killed too, or paused, and a request is the first thing that one does.
#[test]
fn a_write_that_has_expired_while_no_sidecar_ran_still_replaces_the_old_value() {
    stage(16, async |director, take| {
        set_old_value(director).await;
        cut_short(director, short_lived(take)).await;
        let is_paused = take % 8 < 4;
        set_life(director, &[1, 2], if is_paused { Life::Paused } else { Life::Killed });
        wait(6000).await;
        if is_paused {
            set_life(director, &[2], Life::Running);
        } else {
            restart(director, &[2]).await;
        }
        assert_gone(director, 2).await;
    });
}

#[test]
fn a_stale_replica_that_has_no_debt_revives_nothing_when_it_returns_and_another_dies() {
    stage(8, async |director, take| {
        set_old_value(director).await;
        cut_short(director, short_lived(take)).await;
        cut(director, &[1, 2], 2);
        wait(20_000).await;
        heal(director);
        settle(director, &[1, 2]).await;
        kill(director, &[take as usize / 4]);
        assert_gone(director, 2).await;
    });
}

#[test]
fn a_write_whose_sidecar_died_holds_although_a_node_that_had_it_dies_too() {
    stage(8, async |director, take| {
        set_old_value(director).await;
        cut_short(director, short_lived(take)).await;
        kill(director, &[take as usize / 4]);
        wait(20_000).await;
        assert_gone(director, 2).await;
    });
}

/// Two nodes drop the set at the start of its last second.
#[test]
fn a_write_that_reads_have_seen_expire_is_not_copied_back_when_its_sidecar_has_gone() {
    stage(8, async |director, _| {
        send(director, 0, "k", set(8, 2)).await;
        set_life(director, &[0], Life::Killed);
        set_life(director, &[1, 2], Life::Paused);
        wait(1050).await;
        evict(director, &[0, 1], "k");
        set_life(director, &[1, 2], Life::Running);
        wait(200).await;
        assert_eq!(ask_node(director, 0, "mg k"), "EN\r\n");
        assert_gone(director, 2).await;
    });
}

/// The sidecar lives, but the write's answers are lost on all of its connections.
#[test]
fn a_write_that_no_node_has_answered_does_not_give_way_to_the_old_value() {
    stage(4, async |director, take| {
        set_old_value(director).await;
        for (node, cut) in [Cut::Replies, Cut::Replies, Cut::Both].into_iter().enumerate() {
            director.fleet.network.lock().cut(0, node, cut);
        }
        let outcome = send(director, 0, "k", set(8, 1 + take as u32)).await;
        assert!(matches!(outcome, Outcome::Error(_)), "{outcome:?}");
        wait(20).await;
        heal(director);
        wait(20_000).await;
        assert_gone(director, 2).await;
    });
}

/// The dead sidecar never heard of the new nodes.
#[test]
fn a_value_that_a_dying_sidecar_replaced_is_not_moved_to_new_nodes() {
    stage(4, async |director, take| {
        let fleet = &director.fleet;
        let tell = |sidecar: &usize| fleet.tell(&fleet.all()[*sidecar].sidecar);
        fleet.members.replace(vec![3, 4, 5]);
        [0, 1, 2].iter().for_each(tell);
        settle(director, &[0, 1, 2]).await;
        wait(15_000).await;
        set_old_value(director).await;
        fleet.members.replace(vec![0, 1, 2]);
        [1, 2].iter().for_each(tell);
        cut(director, &[0], 5);
        let (write, kill) = (send(director, 0, "k", set(8, 1 + take as u32)), async {
            wait(15).await;
            set_life(director, &[0], Life::Killed);
        });
        assert_eq!(tokio::join!(write, kill).0, Outcome::Killed);
        wait(30_000).await;
        assert_gone(director, 2).await;
    });
}

#[test]
fn sidecars_that_come_and_go_leave_nothing_on_the_nodes() {
    stage(2, async |director, _| {
        let items =
            || (0..3).map(|node| director.fleet.network.lock().hosts[node].count_marks()).sum();
        let mut counts: Vec<usize> = Vec::new();
        for _ in 0..2 {
            for turn in 0..12 {
                restart(director, &[turn % 3]).await;
                send(director, turn % 3, "k", set(turn, 0)).await;
                wait(100).await;
            }
            wait(10_000).await;
            counts.push(items());
        }
        assert_eq!(counts[0], counts[1]);
    });
}

#[test]
fn a_delete_that_went_through_leaves_nothing_for_long() {
    stage(6, async |director, take| {
        send(director, take as usize % 2, "k", set(7, 0)).await;
        if take >= 4 {
            cut(director, &[0], 2);
        }
        assert_eq!(send(director, 0, "k", Input::Delete).await, Outcome::Done);
        wait(7000).await;
        assert_eq!([0, 1].map(|node| ask_node(director, node, "mg k")), ["EN\r\n"; 2]);
    });
}

/// The reader would rather not ask the third replica, which has just been slow.
#[test]
fn a_short_life_holds_if_a_hedged_read_saw_it_end() {
    stage_with(4, one_worker, async |director, _| {
        set_old_value(director).await;
        cut_short(director, Input::Touch(1)).await;
        wait(900).await;
        delay(director, &[1], 2, 60);
        send(director, 1, "other", set(0, 0)).await;
        heal(director);
        wait(50).await;
        assert_eq!(get(director, 1, "k").await, None);
        wait(6000).await;
        assert_eq!(send(director, 2, "k", Input::Incr).await, Outcome::Missing);
    });
}

#[test]
fn a_reservation_that_was_left_behind_is_waited_for_only_once_while_a_node_is_away() {
    stage_with(2, majority, async |director, take| {
        (1..3).for_each(|node| cut(director, &[0], node));
        let killing = async {
            wait(20).await;
            director.restart(0);
        };
        tokio::join!(send(director, 0, "k", lock()), killing);
        assert_eq!(director.fleet.network.lock().hosts_holding("k"), [0]);
        heal(director);
        kill(director, &[2]);
        let input = if take == 0 { Input::Get } else { Input::Delete };
        let took = timed(send(director, 1, "k", input)).await;
        assert!(took < 400, "{took} ms");
        assert_eq!(send(director, 2, "k", lock()).await, Outcome::Done);
    });
}
