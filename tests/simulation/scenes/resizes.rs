//! Scenes about changing the list of nodes, which takes a majority of the old and of the new.

use memquorum::config::Replicas;
use memquorum::pool::ForgetError;
use tokio::task::{LocalSet, yield_now};

use super::{
    cut, get, heal, is_refused, kill, list, lock, restart_empty, send, set, settle, stage_with,
    strict, wait, warnings, within,
};
use crate::faults::Director;
use crate::history::{Input, Outcome};
use crate::process::Life;

fn locks() -> Vec<String> {
    (0..30).map(|number| format!("lock{number}")).collect()
}

async fn take_locks(director: &Director, sidecar: usize, expected: Outcome) {
    for key in locks() {
        assert_eq!(send(director, sidecar, &key, lock()).await, expected, "{key}");
    }
}

async fn restart(director: &Director, sidecar: usize) {
    director.restart(sidecar);
    within(10_000, "a start", || director.fleet.all()[sidecar].serving.get()).await;
}

/// Runs the command through a sidecar that is already there, over links of its own.
async fn forget(director: &Director, names: &[&str]) -> Result<(), ForgetError> {
    let names: Vec<String> = names.iter().map(|&name| name.into()).collect();
    let sidecar = director.fleet.all()[0].sidecar.clone();
    LocalSet::new().run_until(async { sidecar.forget(&sidecar.pools()[0], &names).await }).await
}

#[test]
fn a_resize_refuses_nothing_even_if_the_new_nodes_do_not_answer() {
    for replicas in [Replicas::All, Replicas::Count(3)] {
        stage_with(2, strict(replicas, 3), async |director, take| {
            if take == 1 {
                (3..6).for_each(|node| cut(director, &[0, 1, 2], node));
            }
            // As when a file with a static list is reloaded.
            if replicas == Replicas::All {
                director.fleet.settings.borrow_mut().intended_copies = Some(6);
                for process in director.fleet.all() {
                    director.fleet.reload(&process);
                }
            }
            list(director, &[0, 1, 2, 3, 4, 5]);
            yield_now().await;
            take_locks(director, 0, Outcome::Done).await;
            wait(10_000).await;
            take_locks(director, 1, Outcome::NotStored).await;
            heal(director);
            settle(director, &[0, 1, 2]).await;
            take_locks(director, 2, Outcome::NotStored).await;
        });
    }
}

#[test]
fn requests_under_way_do_not_notice_that_the_old_nodes_are_dropped() {
    stage_with(2, strict(Replicas::All, 3), async |director, _| {
        list(director, &[3, 4, 5]);
        wait(2900).await;
        while !director.fleet.is_settled() {
            let call = async |sidecar: usize| {
                let key = format!("k{sidecar}");
                assert_eq!(send(director, sidecar, &key, set(0, 0)).await, Outcome::Done);
                assert_eq!(send(director, sidecar, &key, Input::Incr).await, Outcome::Number(1));
            };
            tokio::join!(call(0), call(1), call(2));
        }
    });
}

#[test]
fn a_cluster_that_has_shrunk_survives_a_death_with_no_setting_changed() {
    for (replicas, before) in [(Replicas::All, 4), (Replicas::All, 5), (Replicas::Count(5), 5)] {
        stage_with(2, strict(replicas, before), async |director, take| {
            take_locks(director, 0, Outcome::Done).await;
            // Those that are removed may be dead already, as long as a majority is not.
            if take == 1 {
                kill(director, &Vec::from_iter(3..before));
            }
            list(director, &[0, 1, 2]);
            settle(director, &[0, 1, 2]).await;
            kill(director, &[2, 3, 4]);
            restart(director, 1).await;
            take_locks(director, 1, Outcome::NotStored).await;
        });
    }
}

#[test]
fn a_sidecar_that_was_never_told_of_the_old_nodes_finds_them() {
    stage_with(2, strict(Replicas::Count(3), 5), async |director, _| {
        take_locks(director, 0, Outcome::Done).await;
        director.fleet.members.replace(vec![2, 3, 4]);
        for sidecar in 0..3 {
            restart(director, sidecar).await;
            take_locks(director, sidecar, Outcome::NotStored).await;
        }
        settle(director, &[0, 1, 2]).await;
        kill(director, &[0, 1]);
        take_locks(director, 0, Outcome::NotStored).await;
    });
}

/// It was paused throughout, or it starts later from an old config file.
#[test]
fn a_sidecar_that_has_missed_a_whole_resize_does_not_serve_from_the_old_nodes() {
    stage_with(6, strict(Replicas::All, 3), async |director, take| {
        send(director, 0, "k", set(1, 0)).await;
        let processes = director.fleet.all();
        processes[0].set_life(Life::Paused);
        director.fleet.members.replace(vec![3, 4, 5]);
        processes[1..].iter().for_each(|process| director.fleet.tell(&process.sidecar));
        settle(director, &[1, 2]).await;
        send(director, 1, "k", set(2, 0)).await;
        if take % 2 == 0 {
            director.fleet.members.replace(vec![0, 1, 2]);
            restart(director, 0).await;
        }
        let input = [Input::Get, Input::Incr, set(7, 0)][take as usize / 2].clone();
        let resume = async { processes[0].set_life(Life::Running) };
        tokio::join!(send(director, 0, "k", input), resume);
        get(director, 2, "k").await;
    });
}

#[test]
fn keys_move_off_nodes_that_are_gone_once_an_operator_says_so() {
    stage_with(2, strict(Replicas::All, 3), async |director, take| {
        send(director, 0, "deleted", set(1, 0)).await;
        take_locks(director, 0, Outcome::Done).await;
        // The survivor may have missed writes, and then cannot be believed.
        if take == 1 {
            cut(director, &[0, 1, 2], 0);
        }
        send(director, 0, "deleted", Input::Delete).await;
        wait(1500).await;
        kill(director, &[1, 2]);
        heal(director);
        list(director, &[0, 3, 4]);
        wait(20_000).await;
        assert!(is_refused(director, 1, "new").await);
        assert!(warnings(director, 1).contains("`memquorum forget`: n1 n2"));

        assert_eq!(forget(director, &["n1", "n0"]).await, Err(ForgetError::Listed("n0".into())));
        assert_eq!(forget(director, &["n5"]).await, Err(ForgetError::Unknown("n5".into())));
        assert_eq!(forget(director, &["n1", "n2"]).await, Ok(()));
        wait(2000).await;
        assert_eq!(send(director, 1, "new", lock()).await, Outcome::Done);
        settle(director, &[0, 1, 2]).await;
        kill(director, &[0]);
        assert_eq!(get(director, 2, "deleted").await, None);
        if take == 0 {
            take_locks(director, 2, Outcome::NotStored).await;
        }
    });
}

#[test]
fn forgotten_names_count_again_once_new_nodes_have_taken_them() {
    stage_with(2, strict(Replicas::All, 3), async |director, _| {
        kill(director, &[1, 2]);
        list(director, &[0]);
        wait(1000).await;
        assert_eq!(forget(director, &["n1", "n2"]).await, Ok(()));
        (1..3).for_each(|node| restart_empty(director, node));
        list(director, &[0, 1, 2]);
        settle(director, &[0, 1, 2]).await;
        wait(3000).await;

        (1..3).for_each(|node| cut(director, &[0], node));
        cut(director, &[1, 2], 0);
        director.fleet.members.replace(vec![0]);
        restart(director, 0).await;
        take_locks(director, 1, Outcome::Done).await;
        assert!(is_refused(director, 0, "lock0").await);
    });
}

#[test]
fn a_former_members_address_is_not_used_for_another_memcached() {
    stage_with(1, strict(Replicas::All, 4), async |director, _| {
        take_locks(director, 0, Outcome::Done).await;
        director.fleet.members.replace(vec![0, 1, 2]);
        restart_empty(director, 3);
        (0..3).for_each(|sidecar| director.restart(sidecar));
        settle(director, &[0, 1, 2]).await;
        assert_eq!(director.fleet.network.lock().hosts[3].count_marks(), 0);
        take_locks(director, 0, Outcome::NotStored).await;
    });
}

#[test]
fn a_node_that_still_answers_cannot_be_forgotten() {
    stage_with(1, strict(Replicas::All, 3), async |director, _| {
        take_locks(director, 0, Outcome::Done).await;
        list(director, &[0, 3, 4]);
        wait(100).await;
        assert_eq!(forget(director, &["n1"]).await, Err(ForgetError::Answers("n1".into())));
    });
}

#[test]
fn a_cluster_of_single_copies_does_without_a_dead_node_that_is_no_longer_listed() {
    stage_with(2, strict(Replicas::Count(1), 3), async |director, _| {
        kill(director, &[2]);
        list(director, &[0, 1]);
        wait(100).await;
        take_locks(director, 0, Outcome::Done).await;
        settle(director, &[0, 1, 2]).await;
        take_locks(director, 1, Outcome::NotStored).await;
    });
}

/// The key is leaving the one trusted replica, so that does not outrank the stale one.
#[test]
fn a_deleted_key_stays_deleted_through_a_resize_with_a_node_away() {
    stage_with(2, strict(Replicas::All, 3), async |director, _| {
        send(director, 0, "k", set(1, 0)).await;
        cut(director, &[0, 1, 2], 2);
        send(director, 0, "other", set(0, 0)).await;
        wait(2500).await;
        send(director, 0, "k", Input::Delete).await;
        wait(6000).await;
        cut(director, &[0, 1, 2], 0);
        director.fleet.network.lock().heal_node(2);
        list(director, &[0, 2, 3]);
        wait(2500).await;
        assert_eq!(send(director, 1, "k", Input::Incr).await, Outcome::Missing);
    });
}
