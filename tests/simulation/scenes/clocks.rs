//! Scenes about clocks that are wrong, and the dates that they leave behind.

use std::time::Duration;

use memquorum::config::Replicas;
use memquorum::status::NodeState;
use memquorum::timing::CLOCK_SKEW;

use super::{
    cut, get, heal, last_node, restart, restart_empty, send, set, settle, stage, stage_with, state,
    strict, wait, warnings, within,
};
use crate::faults::Director;
use crate::fleet::shifted;
use crate::history::Input;
use crate::plan::Plan;
use crate::process::Life;

const DAY: i64 = 86_400_000;

async fn restart_off_by(director: &Director, sidecar: usize, millis: i64) {
    director.fleet.clocks[sidecar].set_off_by(millis);
    restart(director, &[sidecar]).await;
}

/// Each sidecar in turn replaces what another wrote, while a node that keeps the old value is away.
async fn overwrite_in_outages(director: &Director, key: &str) {
    for sidecar in 0..3 {
        send(director, (sidecar + 1) % 3, key, set(10 * sidecar, 0)).await;
        wait(15).await;
        cut(director, &[sidecar], 0);
        send(director, sidecar, key, set(10 * sidecar + 1, 0)).await;
        heal(director);
        settle(director, &[0, 1, 2]).await;
        assert_eq!(get(director, sidecar, key).await, Some(10 * sidecar + 1));
    }
}

#[test]
fn a_clock_that_steps_and_is_put_right_changes_nothing_but_a_warning() {
    stage(4, async |director, take| {
        director.fleet.clocks[0].set_off_by([DAY, -DAY, 60_000, -1500][take as usize]);
        send(director, 1, "brief", set(0, 30)).await;
        send(director, 0, "brief", Input::Get).await;
        send(director, 0, "k", set(0, 0)).await;
        within(2000, "a warning", || warnings(director, 0).contains("clock")).await;
        director.fleet.clocks[0].set_off_by(0);
        within(2000, "no warning", || warnings(director, 0).is_empty()).await;
        overwrite_in_outages(director, "k").await;
    });
}

#[test]
fn a_sidecar_that_starts_on_a_wrong_clock_keeps_the_time_of_the_others() {
    stage(8, async |director, take| {
        let millis = [DAY, 60_000, 3000, 200][take as usize / 2] * [1, -1][take as usize % 2];
        restart_off_by(director, 0, millis).await;
        within(5000, "a warning", || warnings(director, 0).contains("clock")).await;
        send(director, 1, "brief", set(0, 30)).await;
        send(director, 0, "brief", Input::Get).await;
        send(director, 0, "", Input::Flush).await;
        send(director, 2, "brief", Input::Get).await;
        overwrite_in_outages(director, "k").await;
        assert_eq!(warnings(director, 1), "");

        director.fleet.clocks[0].set_off_by(0);
        within(2000, "no warning", || warnings(director, 0).is_empty()).await;
    });
}

#[test]
fn no_sidecar_follows_one_node_whose_clock_is_wrong() {
    stage(2, async |director, take| {
        send(director, 0, "brief", set(0, 50)).await;
        let time = shifted(director.fleet.network.lock().true_time(), [DAY, -DAY][take as usize]);
        director.fleet.network.lock().restart(0, time);
        settle(director, &[0, 1, 2]).await;
        restart_off_by(director, 1, 0).await;
        wait(15_000).await;
        for sidecar in 0..3 {
            assert_eq!(get(director, sidecar, "brief").await, Some(0));
            assert_eq!(warnings(director, sidecar), "");
        }
    });
}

/// A sidecar that reaches one node alone cannot tell which of the two is wrong.
#[test]
fn dates_far_in_the_future_do_not_outlast_the_sidecar_that_wrote_them() {
    stage_with(4, last_node, async |director, take| {
        (1..3).for_each(|node| cut(director, &[0], node));
        restart_off_by(director, 0, DAY).await;
        if take % 2 == 1 {
            send(director, 0, "", Input::Flush).await;
        }
        for key in ["replaced", "flushed"] {
            send(director, 0, key, set(99, 0)).await;
        }
        heal(director);
        if take < 2 {
            restart_off_by(director, 0, 0).await;
        }
        wait(3000).await;
        settle(director, &[0, 1, 2]).await;
        // With two nodes out of reach, the promises did not hold so far.
        director.workload.recorder.calls.take();

        cut(director, &[1], 0);
        send(director, 1, "replaced", set(1, 0)).await;
        heal(director);
        settle(director, &[0, 1, 2]).await;
        assert_eq!(get(director, 2, "replaced").await, Some(1));

        cut(director, &[1], 0);
        send(director, 1, "", Input::Flush).await;
        heal(director);
        for turn in 0..6 {
            assert_eq!(get(director, turn % 3, ["replaced", "flushed"][turn % 2]).await, None);
        }
        wait(1500).await;
        overwrite_in_outages(director, "flushed").await;
    });
}

/// How far the times of two sidecars are apart.
fn spread(director: &Director) -> Duration {
    let times = [0, 1, 2].map(|sidecar| director.fleet.time_of(sidecar));
    times.iter().max().unwrap().since(*times.iter().min().unwrap())
}

#[test]
fn sidecars_agree_on_the_time_through_restarts_of_every_sidecar_and_node() {
    let apart = |plan| Plan { skew: Duration::from_secs(5), ..plan };
    stage_with(6, apart, async |director, _| {
        for turn in 0..6 {
            send(director, turn % 3, "k", set(turn, 0)).await;
            assert!(
                spread(director).as_millis() < 12,
                "{:?} apart in turn {turn}",
                spread(director)
            );
            match turn % 2 {
                0 => restart_empty(director, turn / 2),
                _ => (0..3).for_each(|sidecar| director.restart(sidecar)),
            }
            wait(20_000).await;
        }
    });
}

async fn assert_times_agree(director: &Director) {
    for sidecar in 0..3 {
        send(director, sidecar, "k", set(sidecar, 0)).await;
        let apart = director.fleet.time_of(sidecar).distance(director.fleet.time_of(0));
        assert!(apart < CLOCK_SKEW, "s{sidecar} is {apart:?} off");
    }
}

#[test]
fn sidecars_that_start_a_cluster_together_take_one_time() {
    let skewed = |plan| Plan { skew: Duration::from_secs(3), sidecars: 4, ..plan };
    stage_with(40, skewed, async |director, _| assert_times_agree(director).await);
}

/// Only the first three nodes keep the time.
#[test]
fn a_sidecar_that_starts_on_the_small_side_of_a_partition_founds_no_time_of_its_own() {
    stage_with(4, strict(Replicas::All, 5), async |director, _| {
        (0..3).for_each(|node| cut(director, &[0], node));
        restart_off_by(director, 0, 1500).await;
        heal(director);
        let reaches_first = || state(director, 0, 0) != NodeState::Down;
        within(5000, "the first node", reaches_first).await;
        assert!(spread(director) <= CLOCK_SKEW, "{:?}", spread(director));
    });
}

#[test]
fn a_sidecar_that_is_paused_across_a_tick_misleads_no_other() {
    stage(2, async |director, _| {
        director.restart(0);
        wait(10).await;
        let paused = &director.fleet.all()[0];
        paused.set_life(Life::Paused);
        wait(6000).await;
        director.fleet.all()[1..].iter().for_each(|other| other.set_life(Life::Paused));
        wait(4000).await;
        paused.set_life(Life::Running);
        wait(100).await;
        director.fleet.clocks[1].set_off_by(-1000);
        restart(director, &[1, 2]).await;
        settle(director, &[0, 1, 2]).await;
        assert_times_agree(director).await;
    });
}

#[test]
fn a_sidecar_that_starts_while_every_node_is_slow_has_the_time_soon_after() {
    stage(8, async |director, take| {
        for (sidecar, node) in (0..3).flat_map(|sidecar| (0..3).map(move |node| (sidecar, node))) {
            director.fleet.network.lock().delay(sidecar, node, Duration::from_millis(300));
        }
        wait(5000).await;
        restart_off_by(director, 0, [0, 2000][take as usize % 2]).await;
        if take % 2 == 0 {
            assert!(spread(director) < CLOCK_SKEW, "{:?} apart", spread(director));
        }
        let before = director.fleet.time_of(1);
        heal(director);
        wait(2500).await;
        assert_times_agree(director).await;
        let moved = director.fleet.time_of(1).distance(before + Duration::from_millis(2500));
        assert!(moved < CLOCK_SKEW, "the cluster's time moved by {moved:?}");
    });
}
