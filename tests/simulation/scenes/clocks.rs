//! Scenes about clocks that are wrong, and the dates that they leave behind.

use super::{
    ask_node, cut, get, heal, last_node, send, set, settle, stage, stage_with, wait, warnings,
    within,
};
use crate::faults::Director;
use crate::fleet::shifted;
use crate::history::Input;
use crate::host::FLUSH_MARK;
use crate::plan::Plan;

const DAY: i64 = 86_400_000;

fn wrong_clocks(plan: Plan) -> Plan {
    Plan { wrong_clocks: true, ..plan }
}

async fn restart_off_by(director: &Director, sidecar: usize, millis: i64) {
    director.fleet.clocks[sidecar].set_off_by(millis);
    director.restart(sidecar);
    within(3000, "serving", || director.fleet.all()[sidecar].serving.get()).await;
}

/// Each sidecar in turn replaces what another wrote, while a node that keeps the old value is away.
async fn overwrite_in_outages(director: &Director, key: &str) {
    for sidecar in 0..3 {
        send(director, (sidecar + 1) % 3, key, set(10 * sidecar, 0)).await;
        wait(30).await;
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
    stage_with(4, wrong_clocks, async |director, take| {
        let millis = [DAY, -DAY, 60_000, -60_000][take as usize];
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

#[test]
fn a_flush_takes_what_a_sidecar_wrote_whose_clock_is_a_little_ahead() {
    stage(3, async |director, take| {
        restart_off_by(director, 0, [300, 1000, 2000][take as usize]).await;
        within(10_000, "a warning", || warnings(director, 1).contains("ahead")).await;
        for turn in 0..4 {
            send(director, 0, "k", set(turn, 0)).await;
            send(director, 1, "", Input::Flush).await;
            assert_eq!(get(director, turn % 3, "k").await, None);
            settle(director, &[0, 1, 2]).await;
        }
    });
}

/// A sidecar of the first release does that, and ignores all that is dated before the flush.
#[test]
fn every_sidecar_honours_a_misdated_flush_for_as_long_as_it_is_put_back() {
    stage(8, async |director, _| {
        let date = shifted(director.fleet.network.lock().true_time(), DAY).0;
        let is_honoured = async |sidecar| {
            send(director, sidecar, "k", set(0, 0)).await;
            let stored = director.fleet.network.lock().hosts[0].ask("mg k v");
            let header = stored.splitn(2, |&byte| byte == b'\n').nth(1).unwrap();
            u64::from_be_bytes(header[3..11].try_into().unwrap()) > date
        };
        let mark = format!("{date} {date} {date}");
        // The first sidecar removes it each time, before another has read it.
        cut(director, &[1, 2], 2);
        for _ in 0..8 {
            ask_node(director, 2, &format!("ms {FLUSH_MARK} {} b\r\n{mark}", mark.len()));
            wait(1000).await;
        }
        for sidecar in 0..3 {
            assert!(is_honoured(sidecar).await, "s{sidecar}");
        }
        wait(8000).await;
        for sidecar in 0..3 {
            assert!(!is_honoured(sidecar).await, "s{sidecar}");
        }
    });
}
