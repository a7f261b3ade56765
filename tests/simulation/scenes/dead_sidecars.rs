//! Scenes about writes that a sidecar was killed in the middle of.

use std::time::Duration;

use memquorum::config::Writes;
use memquorum::metrics::Event;

use super::{
    ask_node, count, cut, delay, evict, evict_journals, fingerprint, get, heal, kill, one_worker,
    send, set, settle, stage, stage_with, until_replaced, wait, within,
};
use crate::faults::Director;
use crate::history::{Input, Outcome};
use crate::network::Cut;
use crate::plan::Plan;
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

fn holds(director: &Director, node: usize, key: &str, value: usize) -> bool {
    ask_node(director, node, &format!("mg {key} v u")).ends_with(&format!("{value}\r\n"))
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
fn a_write_that_reached_a_majority_outlives_its_eviction_there() {
    stage(4, async |director, take| {
        set_old_value(director).await;
        cut_short(director, [set(8, 0), Input::Incr][take as usize % 2].clone()).await;
        wait(2000).await;
        evict(director, &[0, 1], "k");
        assert_eq!(send(director, 2, "k", Input::Incr).await, Outcome::Number(9));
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
            director.restart(2);
        }
        assert_gone(director, 2).await;
    });
}

/// It expires on the nodes between two of a sidecar's regular readings of the journals.
#[test]
fn an_old_value_is_not_repaired_until_the_journals_have_been_read() {
    stage(40, async |director, take| {
        set_old_value(director).await;
        set_life(director, &[1], Life::Killed);
        wait(5000 + take * 25).await;
        cut_short(director, set(8, 1)).await;
        wait(1000).await;
        evict(director, &[0, 1], "k");
        assert_ne!(send(director, 2, "k", Input::Incr).await, Outcome::Number(8));
    });
}

#[test]
fn a_replica_that_is_away_gets_a_debt_for_a_write_whose_sidecar_died() {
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
fn a_write_whose_sidecar_died_is_finished_although_a_node_that_had_it_dies_too() {
    stage(8, async |director, take| {
        set_old_value(director).await;
        cut_short(director, short_lived(take)).await;
        kill(director, &[take as usize / 4]);
        wait(20_000).await;
        assert_gone(director, 2).await;
    });
}

/// Leaves the nodes with the pages of a set, and without the set. The second has lost the key.
async fn leave_only_pages(director: &Director) {
    set_old_value(director).await;
    let old = director.fleet.network.lock().hosts[0].save("k");
    cut_short(director, set(50, 0)).await;
    director.fleet.network.lock().hosts[0].run(&old);
    evict(director, &[1], "k");
}

#[test]
fn a_write_that_no_replica_stored_leaves_the_value_that_a_majority_holds() {
    stage(4, async |director, _| {
        leave_only_pages(director).await;
        set_life(director, &[1, 2], Life::Killed);
        wait(6000).await;
        director.restart(2);
        assert_eq!(send(director, 2, "k", Input::Incr).await, Outcome::Number(8));
    });
}

/// Without the slow node, the value would seem to be on a minority.
#[test]
fn a_value_is_not_taken_for_replaced_while_a_slow_replica_is_unread() {
    let settings = |plan| Plan { writes: Writes::Majority, ..one_worker(plan) };
    stage_with(8, settings, async |director, take| {
        leave_only_pages(director).await;
        delay(director, &[1, 2], 2, 55);
        set_life(director, &[1], Life::Killed);
        send(director, 2, "other", set(0, 0)).await;
        wait(60).await;
        set_life(director, &[2], Life::Paused);
        wait(1000).await;
        set_life(director, &[2], Life::Running);
        // The request comes either before the write is finished, or after.
        wait(take % 2 * 3000).await;
        assert_eq!(send(director, 2, "k", Input::Incr).await, Outcome::Number(8));
    });
}

#[test]
fn a_slow_node_gets_no_debt_for_the_whole_writes_of_a_sidecar_that_has_gone() {
    stage(4, async |director, take| {
        delay(director, &[0, 1, 2], 2, 55);
        wait(2000).await;
        send(director, 0, "k", set(7, 0)).await;
        set_life(director, &[0], Life::Killed);
        if take % 2 == 1 {
            evict(director, &[0], "k");
        }
        let watcher = &director.fleet.all()[1];
        for _ in 0..400 {
            wait(10).await;
            assert!(director.fleet.sees_all_up(watcher));
        }
        assert_eq!([get(director, 1, "k").await, get(director, 2, "k").await], [Some(7); 2]);
    });
}

/// The update builds on the old value, so its version is the lower.
#[test]
fn an_update_that_follows_an_unfinished_write_is_not_taken_for_what_that_replaced() {
    stage(4, async |director, _| {
        leave_only_pages(director).await;
        wait(60).await;
        assert_eq!(send(director, 1, "k", Input::Incr).await, Outcome::Number(8));
        set_life(director, &[1, 2], Life::Killed);
        wait(6000).await;
        evict(director, &[0, 1], "k");
        director.restart(2);
        assert_eq!(send(director, 2, "k", Input::Incr).await, Outcome::Number(9));
    });
}

/// Every node takes longer to answer than a reading waits for a single slow one.
#[test]
fn a_sidecar_that_is_far_from_every_node_still_reads_the_journals() {
    stage(4, async |director, take| {
        set_old_value(director).await;
        cut_short(director, short_lived(take)).await;
        set_life(director, &[1, 2], Life::Killed);
        wait(6000).await;
        (0..3).for_each(|node| delay(director, &[2], node, 55));
        director.restart(2);
        within(5000, "serving", || director.fleet.all()[2].serving.get()).await;
        heal(director);
        assert_gone(director, 2).await;
    });
}

#[test]
fn the_first_sidecar_to_start_after_a_whole_fleet_has_died_finishes_its_writes() {
    stage_with(
        4,
        |plan| Plan { sidecars: 40, ..plan },
        async |director, take| {
            set_old_value(director).await;
            cut_short(director, short_lived(take)).await;
            set_life(director, &Vec::from_iter(1..40), Life::Killed);
            wait(6000).await;
            director.restart(2);
            assert_gone(director, 2).await;
        },
    );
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
fn a_write_that_no_node_has_answered_is_finished_by_its_own_sidecar() {
    stage(4, async |director, take| {
        set_old_value(director).await;
        // They would take the first for dead, and finish its write.
        let others = &director.fleet.all()[1..];
        others.iter().for_each(|process| process.set_life(Life::Paused));
        for (node, cut) in [Cut::Replies, Cut::Replies, Cut::Both].into_iter().enumerate() {
            director.fleet.network.lock().cut(0, node, cut);
        }
        let outcome = send(director, 0, "k", set(8, 1 + take as u32)).await;
        assert!(matches!(outcome, Outcome::Error(_)), "{outcome:?}");
        wait(20).await;
        heal(director);
        wait(3000).await;
        others.iter().for_each(|process| process.set_life(Life::Running));
        wait(20_000).await;
        assert_gone(director, 2).await;
    });
}

/// The new nodes all come before the old ones by name, and the dead sidecar never heard of them.
#[test]
fn a_sidecar_that_dies_during_a_resize_is_found_by_those_that_use_the_new_nodes() {
    stage(4, async |director, take| {
        let fleet = &director.fleet;
        let tell = |sidecar: &usize| fleet.tell(&fleet.all()[*sidecar].sidecar);
        fleet.members.replace(vec![3, 4, 5]);
        [0, 1, 2].iter().for_each(tell);
        settle(director, &[0, 1, 2]).await;
        wait(15_000).await;
        // The one that ran before is still listed on the first nodes.
        director.restart(0);
        wait(5000).await;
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

/// Each set goes out by itself, so each has a page of its own.
#[test]
fn every_set_that_was_answered_early_reaches_the_last_replica_after_its_sidecar_dies() {
    let settings = |plan| Plan { writes: Writes::Majority, workers: Some(2), ..plan };
    stage_with(2, settings, async |director, _| {
        director.fleet.network.lock().set_latency(Duration::from_micros(100));
        cut(director, &[0], 2);
        for turn in 0..40 {
            assert_eq!(send(director, 0, &format!("k{turn}"), set(turn, 0)).await, Outcome::Done);
        }
        set_life(director, &[0], Life::Killed);
        assert!(director.fleet.network.lock().hosts_holding("k39") == [0, 1]);
        wait(2000).await;
        assert!((0..40).all(|turn| holds(director, 2, &format!("k{turn}"), turn)));
        assert!(count(director, 1, Event::FinishedWrite) >= 40);
        assert!(director.fleet.sees_all_up(&director.fleet.all()[1]));
    });
}

#[test]
fn a_sidecar_that_was_taken_for_dead_is_watched_again() {
    stage(4, async |director, take| {
        set_life(director, &[0], Life::Paused);
        wait(8000).await;
        set_life(director, &[0], Life::Running);
        wait(100).await;
        set_old_value(director).await;
        cut_short(director, short_lived(take)).await;
        wait(20_000).await;
        assert_gone(director, 2).await;
    });
}

/// In the later takes, one node is so slow that every reading of the journals skips it.
#[test]
fn sidecars_that_come_and_go_leave_nothing_on_the_nodes() {
    stage(6, async |director, take| {
        delay(director, &[0, 1, 2], 2, take / 3 * 55);
        let items =
            || (0..3).map(|node| director.fleet.network.lock().hosts[node].count_marks()).sum();
        let mut counts: Vec<usize> = Vec::new();
        for _ in 0..2 {
            for turn in 0..12 {
                director.restart(turn % 3);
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

/// The first release keeps no journal. The reader would rather not ask the third replica, which has
/// just been slow.
#[test]
fn a_short_life_that_no_journal_names_holds_if_a_hedged_read_saw_it_end() {
    stage_with(4, one_worker, async |director, _| {
        set_old_value(director).await;
        cut_short(director, Input::Touch(1)).await;
        evict_journals(director);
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
