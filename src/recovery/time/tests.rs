use std::time::Duration;

use tokio::time::Instant;

use super::NodeTime;
use super::beacon::{Beacon, Source};
use super::keeper::{Moment, Timekeeper};
use crate::clock::Timestamp;

const TRUE: Timestamp = Timestamp(1_800_000_000_000_000_000);
const DAY: i64 = 86_400_000;

/// All times are in milliseconds from the true one.
struct Bench {
    keeper: Timekeeper,
    start: Instant,
    elapsed: Duration,
    own: i64,
}

impl Bench {
    fn new(own: i64) -> Self {
        Self { keeper: Timekeeper::default(), start: Instant::now(), elapsed: Duration::ZERO, own }
    }

    fn time(&self, offset: i64) -> Timestamp {
        Timestamp((TRUE + self.elapsed).0.strict_add_signed(offset * 1_000_000))
    }

    fn moment(&self, host: i64) -> Moment {
        Moment {
            instant: self.start + self.elapsed,
            own: self.time(self.own),
            host: self.time(host),
        }
    }

    fn set(&mut self, time: Timestamp) -> i64 {
        self.own = time.0.wrapping_sub(self.time(0).0).cast_signed() / 1_000_000;
        self.own
    }

    /// Half a second later.
    fn check(&mut self, host: i64, nodes: &[i64]) -> i64 {
        self.elapsed += Duration::from_millis(500);
        let now = self.moment(host);
        let node =
            |&off| NodeTime { time: self.time(off), asked: now.instant, answered: now.instant };
        let time = self.keeper.check(nodes.iter().map(node).collect(), now);
        self.set(time)
    }

    fn hear(&mut self, host: i64, beacon: i64, source: Source) -> i64 {
        let beacon = Beacon { time: self.time(beacon), source };
        let time = self.keeper.hear(beacon, Some(Duration::from_millis(10)), self.moment(host));
        self.set(time)
    }

    fn warns(&self, host: i64) -> bool {
        self.keeper.warning(self.moment(host)).is_some()
    }
}

#[test]
fn a_sidecar_starts_on_its_hosts_clock_unless_most_clocks_refute_it() {
    for (host, nodes, time, warns) in [
        (0, &[0, 0, 0][..], 0, false),
        (0, &[], 0, false),
        (0, &[DAY, 0, 0], 0, false),
        (0, &[DAY, 0], 0, false),
        (0, &[-2900, -2900, 900], 0, false),
        (DAY, &[0, -800, -1500], -1000, true),
        (-60_000, &[0, 0], -1000, true),
        (DAY, &[0, 0, -DAY], -1000, true),
        (DAY, &[0, 0, DAY], -1000, true),
        (DAY, &[0], DAY, true),
        (0, &[DAY, -DAY, 60_000], 0, true),
    ] {
        let mut bench = Bench::new(host);
        assert_eq!(
            (bench.check(host, nodes), bench.warns(host)),
            (time, warns),
            "{host} {nodes:?}"
        );
    }
}

#[test]
fn a_jump_of_the_hosts_clock_is_followed_only_if_the_nodes_made_it_too() {
    for (host, nodes, time) in
        [(DAY, 0, 0), (-60_000, 0, 0), (DAY, DAY, DAY), (1500, 0, 5), (-700, 0, -5)]
    {
        let mut bench = Bench::new(0);
        bench.check(0, &[0; 3]);
        assert_eq!(bench.check(host, &[nodes; 3]), time, "{host} {nodes}");
        assert_eq!(bench.warns(host), time != host);
    }
}

#[test]
fn a_confirmed_time_outlasts_a_short_dispute_but_not_a_long_one() {
    let mut bench = Bench::new(0);
    let times =
        [0, -60_000, -60_000, 0, DAY, DAY, DAY, DAY, DAY].map(|off| bench.check(0, &[off; 3]));
    assert_eq!(times, [0, 0, 0, 0, 0, 0, 0, 0, DAY - 1000]);
    assert_eq!(bench.check(0, &[0; 3]), 0);
}

#[test]
fn an_estimate_is_refined_by_beacons_that_the_nodes_allow() {
    let mut bench = Bench::new(DAY);
    assert_eq!(bench.check(DAY, &[0; 3]), -1000);
    assert!(bench.keeper.is_listening(bench.moment(DAY)));
    assert_eq!(bench.keeper.beacon(bench.moment(DAY)).unwrap().source, Source::Derived);
    for (beacon, source, time) in [
        (60_000, Source::Host, -1000),
        (-600, Source::Derived, -600),
        (-900, Source::Derived, -600),
        (-5, Source::Host, -5),
        (400, Source::Derived, -5),
        (-8, Source::Host, -5),
        (-300, Source::Host, -6),
    ] {
        assert_eq!(bench.hear(DAY, beacon, source), time, "{beacon} {source:?}");
    }
    assert!(!bench.keeper.is_listening(bench.moment(DAY)));
    assert_eq!(bench.keeper.beacon(bench.moment(DAY)), None);
}

#[test]
fn another_sidecar_settles_a_jump_that_is_too_small_for_the_nodes() {
    for (beacon, time) in [(0, 0), (-1500, -1500)] {
        let mut bench = Bench::new(0);
        bench.check(0, &[0; 3]);
        // The nodes allow nothing more than a second before their time.
        bench.check(0, &[-1000; 3]);
        bench.hear(-1500, beacon, Source::Host);
        assert_eq!(bench.check(-1500, &[-1000; 3]), time);
    }
}

#[test]
fn a_sidecar_on_a_sound_clock_follows_no_beacon_and_warns_of_one_that_is_ahead() {
    for (beacon, warns) in [(-700, false), (20, false), (700, true)] {
        let mut bench = Bench::new(0);
        bench.check(0, &[0; 3]);
        assert_eq!((bench.hear(0, beacon, Source::Host), bench.warns(0)), (0, warns));
    }
}

#[test]
fn a_beacon_reads_back() {
    for source in [Source::Host, Source::Derived] {
        let beacon = Beacon { time: TRUE, source };
        assert_eq!(Beacon::decode(beacon.encode().as_bytes()), Some(beacon));
    }
    assert_eq!(Beacon::decode(b"soon"), None);
}
