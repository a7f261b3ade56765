use std::time::Duration;

use tokio::time::Instant;

use super::NodeTime;
use super::clocks::Clocks;
use super::keeper::{Evidence, Precision};
use super::tick::{Tick, TickMark};
use crate::clock::Timestamp;

const TRUE: Timestamp = Timestamp(1_800_000_000_000_000_000);
const DAY: i64 = 86_400_000;

/// All times here are in milliseconds from the true one.
fn time(offset: i64) -> Timestamp {
    Timestamp(TRUE.0.strict_add_signed(offset * 1_000_000))
}

/// Each mark allows 3 ms either way.
fn decide(own: Option<i64>, host: i64, nodes: &[i64], marks: &[i64]) -> i64 {
    let marks: Vec<_> = marks.iter().map(|offset| (offset - 3, offset + 3)).collect();
    let own = own.map_or((0, Precision::Unset), |own| (own, Precision::Exact));
    decide_within(own, host, nodes, &marks).0
}

fn decide_within(
    (own, precision): (i64, Precision),
    host: i64,
    nodes: &[i64],
    marks: &[(i64, i64)],
) -> (i64, Precision) {
    let now = Instant::now();
    let node = |&offset: &i64| NodeTime { time: time(offset), asked: now, answered: now };
    let evidence = Evidence {
        own: time(own),
        precision,
        host: time(host),
        clocks: Clocks::new(&Vec::from_iter(nodes.iter().map(node)), time(host), now),
        nodes: nodes.len(),
        marks: marks.iter().map(|&(from, to)| time(from)..=time(to)).collect(),
    };
    let (time, precision) = evidence.time();
    ((time.0 as i64 - TRUE.0 as i64) / 1_000_000, precision)
}

#[test]
fn the_first_sidecar_takes_its_hosts_time_unless_most_nodes_refute_that() {
    for (host, nodes, expected) in [
        (0, &[0, 0, 0][..], 0),
        (2000, &[0, 0, 0], 2000),
        (DAY, &[0, -1000, 0], 0),
        (0, &[DAY, 0, 0], 0),
        (0, &[DAY, 0], 0),
        // One node alone cannot tell which of the two is wrong.
        (DAY, &[0], DAY),
    ] {
        assert_eq!(decide(None, host, nodes, &[]), expected, "{host} {nodes:?}");
    }
}

#[test]
fn a_new_sidecar_takes_the_clusters_time_whatever_its_host_says() {
    for (host, marks, expected) in [
        (2000, &[100, 100, 100][..], 100),
        (-DAY, &[100], 100),
        (0, &[100, 1100, 100], 100),
        // Three sidecars have started the cluster together, and each has marked one node.
        (0, &[0, 900, 500], 500),
        (101, &[100, 100, 100], 100),
    ] {
        assert_eq!(decide(None, host, &[0, 0, 0], marks), expected, "{host} {marks:?}");
    }
}

#[test]
fn a_sidecar_gives_up_its_time_only_for_marks_that_agree_and_can_be_right() {
    for (own, marks, expected) in [
        (0, &[700, 700, 0][..], 700),
        (0, &[700, 0, 0], 0),
        (0, &[700], 0),
        // Every node has stalled.
        (0, &[300, 500, 700], 0),
        (0, &[DAY, DAY, DAY], 0),
        (DAY, &[DAY, DAY, DAY], 0),
    ] {
        assert_eq!(decide(Some(own), 0, &[0, 0, 0], marks), expected, "{own} {marks:?}");
    }
}

#[test]
fn a_time_that_was_learnt_over_slow_links_gives_way_to_the_first_exact_mark() {
    use Precision::{Exact, Rough, Unset};
    for (own, host, marks, expected) in [
        // The host's clock is the best guess that the marks allow.
        ((0, Unset), 0, &[(-100, 700), (-90, 700)][..], (0, Rough)),
        ((0, Unset), -500, &[(-100, 700)], (300, Rough)),
        ((300, Rough), 300, &[(-3, 3)], (0, Exact)),
        ((300, Rough), 300, &[(-3, 3), (-100, 700), (-100, 700)], (0, Exact)),
        ((0, Exact), 0, &[(-100, 700), (-100, 700), (297, 303)], (0, Exact)),
    ] {
        assert_eq!(decide_within(own, host, &[0, 0, 0], marks), expected, "{own:?} {marks:?}");
    }
}

#[test]
fn nodes_whose_clocks_skip_a_second_do_not_move_the_time() {
    for (own, marks, expected) in [
        (Some(0), &[1000, 1000, 0][..], 0),
        (Some(0), &[1000, 1000, 1000], 0),
        (None, &[0, 1000], 0),
        (None, &[1100, 100, 1100], 100),
        // The host's clock is no witness, since it may be the one that is a second out.
        (None, &[1000, 1000, 1000], 1000),
    ] {
        assert_eq!(decide(own, 0, &[0, 0, 0], marks), expected, "{own:?} {marks:?}");
    }
}

#[test]
fn a_sidecar_moves_a_little_towards_its_hosts_clock_if_that_can_be_right() {
    for (host, expected) in [(1, 1), (500, 1), (-500, -1), (DAY, 0)] {
        assert_eq!(decide(Some(0), host, &[0, 0, 0], &[0, 0, 0]), expected, "{host}");
    }
}

#[test]
fn a_mark_tells_the_time_at_a_later_tick() {
    let start = Instant::now();
    let at = |millis| start + Duration::from_millis(millis);
    let tick = |second: u64, millis: u64| {
        let reading = |second, asked| NodeTime {
            time: Timestamp::from_secs(second),
            asked: at(asked),
            answered: at(asked + 1),
        };
        Tick { before: reading(second - 1, millis - 2), after: reading(second, millis) }
    };
    let mark = tick(50, 1000).mark(time(0), at(1500));
    assert_eq!(TickMark::decode(mark.encode().as_bytes()), Some(mark));
    // The node's ticks have fallen 3 ms behind.
    assert_eq!(tick(54, 5003).read(mark, at(5500)), Some(time(3994)..=time(4006)));
    // The mark was made while this sidecar was still waiting for other nodes.
    assert!(tick(49, 2).read(mark, at(1500)).is_some_and(|it| it.contains(&time(0))));
    assert!(tick(54, 5003).is_sharp());
    let blurred = Tick { before: tick(54, 4700).before, ..tick(54, 5003) };
    assert!(tick(54, 5003).improves_on(mark) && !tick(51, 2000).improves_on(mark));
    assert!(!blurred.improves_on(mark));
    assert!(tick(55, 6003).improves_on(blurred.mark(time(0), at(5500))));
    assert!(!Tick { before: tick(54, 4000).before, ..tick(54, 5003) }.is_sharp());
    assert_eq!(tick(49, 5003).read(mark, at(5500)), None);
}
