//! The checker on small histories whose verdict is plain to see. Times are in milliseconds.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use memquorum::config::Replicas;

use super::{Kind, check};
use crate::absences::{Absence, Membership};
use crate::history::Input::{self, Append, Delete, Flush, Get, Gets, Incr, Touch};
use crate::history::Outcome::{self, Done, Exists, Killed, Missing, NotStored, Number};
use crate::history::{Call, Data, Eviction, FlushMark, History, Moment};

type Row = (u64, u64, Input, Outcome);

fn data(value: &str) -> Data {
    Data { value: value.into(), flags: 7 }
}

fn set(value: &str) -> Input {
    Input::Set(data(value), 0)
}

fn add(value: &str) -> Input {
    Input::Add(data(value), 0)
}

fn cas(value: &str, token: u64) -> Input {
    Input::Cas(data(value), 0, token)
}

fn hit(value: &str) -> Outcome {
    Outcome::Hit(data(value), None)
}

fn hit_with(value: &str, token: u64) -> Outcome {
    Outcome::Hit(data(value), Some(token))
}

fn error() -> Outcome {
    Outcome::Error("unknown".into())
}

fn history(key: &str, rows: &[Row]) -> History {
    let moment = |ms, order| Moment { time: Duration::from_millis(ms), order };
    let call = |((start, end, input, outcome), row): (Row, u64)| Call {
        key: if input == Flush { String::new() } else { key.into() },
        input,
        outcome,
        start: moment(start, row),
        end: moment(end, row),
        sidecar: 0,
        connection: row,
        paused: false,
    };
    History {
        calls: rows.iter().cloned().zip(0..).map(call).collect(),
        memberships: vec![Membership::new(&[0, 1, 2], Replicas::All, Duration::ZERO)],
        ..History::default()
    }
}

/// A node is away from every sidecar for these milliseconds, and then up at once.
fn absence(node: usize, span: Range<u64>) -> Absence {
    let end = ms(span.end);
    Absence {
        healed: end,
        reached: end,
        recovered: end,
        ..Absence::new(node, None, ms(span.start))
    }
}

fn evictions(key: &str, nodes: &[usize], at: u64) -> BTreeMap<String, Vec<Eviction>> {
    let eviction = |&node: &usize| Eviction { at: ms(at), node: Some(node) };
    [(key.into(), nodes.iter().map(eviction).collect())].into()
}

fn verdict(history: &History) -> Option<Kind> {
    check(history).err().map(|violation| violation.kind)
}

/// After `rows`, the call `last` may have each of the `good` outcomes and none of the `bad`.
#[track_caller]
fn judge(key: &str, rows: &[Row], last: (u64, Input), good: &[Outcome], bad: &[Outcome]) {
    for (outcomes, expected) in [(good, None), (bad, Some(Kind::Wrong))] {
        for outcome in outcomes {
            let last = (last.0, last.0 + 1, last.1.clone(), outcome.clone());
            let mut history = history(key, &[rows, &[last]].concat());
            history.absences.push(absence(0, 0..u64::MAX));
            assert_eq!(verdict(&history), expected, "{outcome:?}");
        }
    }
}

#[test]
fn a_read_shows_the_last_acknowledged_write_with_its_flags() {
    let rows = [(0, 1, set("a"), Done), (2, 3, set("b"), Done)];
    let other_flags = Outcome::Hit(Data { flags: 8, ..data("b") }, None);
    judge("k", &rows, (4, Get), &[hit("b")], &[hit("a"), hit("c"), Missing, other_flags]);
}

#[test]
fn a_delete_or_flush_is_not_undone() {
    for removal in [Delete, Flush] {
        let rows = [(0, 1, set("a"), Done), (2, 3, removal, Done)];
        judge("k", &rows, (4, Get), &[Missing], &[hit("a")]);
    }
}

#[test]
fn a_write_in_progress_takes_effect_once() {
    let rows = [(0, 1, set("a"), Done), (2, 20, set("b"), Done), (5, 6, Get, hit("b"))];
    judge("k", &rows[..2], (8, Get), &[hit("a"), hit("b")], &[Missing]);
    judge("k", &rows, (8, Get), &[hit("b")], &[hit("a")]);
}

#[test]
fn a_write_that_overlaps_a_flush_falls_on_either_side() {
    let rows = [(0, 1, set("a"), Done), (2, 9, Flush, Done), (4, 5, set("b"), Done)];
    judge("k", &rows, (10, Get), &[Missing, hit("b")], &[hit("a")]);
}

#[test]
fn a_flush_happens_at_one_instant_unless_its_announcement_failed() {
    let rows = |flushed| [(0, 1, set("1"), Done), (2, 9, Flush, flushed), (3, 4, Get, Missing)];
    judge("k", &rows(Done), (5, Incr), &[Missing], &[Number(2)]);
    judge("k", &rows(error()), (5, Incr), &[Missing, Number(2)], &[Number(3)]);
    let rows = [(0, 1, set("1"), Done), (2, 9, Flush, Done), (3, 4, add("a"), Done)];
    judge("k", &rows, (5, add("b")), &[NotStored], &[Done]);
}

#[test]
fn reads_agree_on_one_of_two_racing_sets() {
    let rows = [(10, 13, set("a"), Done), (11, 12, set("b"), Done), (20, 21, Get, hit("b"))];
    judge("k", &rows[..2], (22, Get), &[hit("a"), hit("b")], &[Missing]);
    judge("k", &rows, (22, Get), &[hit("b")], &[hit("a")]);
}

#[test]
fn a_flush_spares_what_is_written_after_its_reply() {
    let rows = [(0, 5, Flush, Done), (4, 50, Get, Missing), (6, 7, set("a"), Done)];
    judge("k", &rows, (8, Get), &[hit("a")], &[Missing]);
}

#[test]
fn a_flip_is_excused_only_if_sets_crossed_and_a_replica_was_out_before_the_repair() {
    let rows = [
        (0, 5, set("a"), Done),
        (1, 4, set("b"), Done),
        (10, 11, Get, hit("a")),
        (2000, 2001, Get, hit("b")),
    ];
    for (crossed_at, out_from, expected) in
        [(Some(3), 12, None), (None, 12, Some(Kind::Wrong)), (Some(3), 1000, Some(Kind::Wrong))]
    {
        let history = History {
            crossed_sets: [("k".into(), Vec::from_iter(crossed_at.map(ms)))].into(),
            absences: vec![absence(0, out_from..3000)],
            outages: Vec::from([ms(out_from)..ms(3000)]),
            ..history("k", &rows)
        };
        assert_eq!(verdict(&history), expected, "{crossed_at:?} {out_from}");
    }
}

#[test]
fn a_race_has_exactly_one_winner() {
    judge("k", &[(0, 9, add("a"), Done)], (1, add("b")), &[NotStored], &[Done]);
    judge("k", &[(0, 9, add("a"), NotStored)], (1, add("b")), &[Done], &[NotStored]);
    let rows = [(0, 1, set("a"), Done), (2, 9, Delete, Done)];
    judge("k", &rows, (3, Delete), &[Missing], &[Done]);
    let rows = [(0, 1, set("a"), Done), (2, 3, Gets, hit_with("a", 1)), (4, 9, cas("b", 1), Done)];
    judge("k", &rows, (5, cas("c", 1)), &[Exists], &[Done, Missing]);
}

#[test]
fn a_token_lasts_exactly_as_long_as_its_value() {
    let rows = [(0, 1, set("a"), Done), (2, 3, Gets, hit_with("a", 1)), (4, 5, Touch(0), Done)];
    judge("k", &rows, (6, cas("b", 1)), &[Done], &[Exists]);
    judge("k", &rows, (6, Gets), &[hit_with("a", 1)], &[hit_with("a", 2)]);
    let rows = [&rows[..], &[(6, 7, set("b"), Done)]].concat();
    judge("k", &rows, (8, Gets), &[hit_with("b", 2)], &[hit_with("b", 1)]);
}

#[test]
fn increments_and_appends_apply_exactly_once() {
    let rows = [(0, 1, set("10"), Done), (2, 9, Incr, Number(11))];
    judge("k", &rows, (3, Incr), &[Number(12)], &[Number(11), Number(13)]);
    let append = |tail: &str| (2, 5, Append(tail.into()), Done);
    let rows = [(0, 1, set("a"), Done), append("b"), append("c")];
    judge("k", &rows, (6, Get), &[hit("abc"), hit("acb")], &[hit("ab"), hit("abcb")]);
}

#[test]
fn an_unknown_outcome_takes_effect_at_most_once_at_any_later_time() {
    let rows = [
        (0, 1, set("10"), Done),
        (2, 3, Incr, error()),
        (2, 3, Incr, Killed),
        (4, 5, Get, hit("10")),
        (6, 7, Get, hit("11")),
    ];
    judge("k", &rows, (900, Get), &[hit("11"), hit("12")], &[hit("10"), hit("13")]);
    judge("k", &[(5, 6, add("a"), error())], (0, Get), &[Missing], &[hit("a")]);
}

#[test]
fn an_item_expires_at_most_a_second_early_and_the_skew_late() {
    let rows = [(0, 10, Input::Set(data("a"), 3), Done), (2500, 2501, Get, Missing)];
    judge("k", &rows[..1], (1998, Get), &[hit("a")], &[Missing]);
    judge("k", &rows[..1], (2000, Get), &[hit("a"), Missing], &[]);
    judge("k", &rows[..1], (3035, Get), &[hit("a"), Missing], &[]);
    judge("k", &rows[..1], (3036, Get), &[Missing], &[hit("a")]);
    judge("k", &rows, (2600, Get), &[Missing], &[hit("a")]);
}

#[test]
fn a_touch_moves_the_expiry() {
    let rows = [(0, 1, Input::Set(data("a"), 2), Done), (500, 501, Touch(9), Done)];
    judge("k", &rows, (5000, Get), &[hit("a")], &[Missing]);
    judge("k", &rows, (9600, Get), &[Missing], &[hit("a")]);
}

#[test]
fn pipelined_calls_take_effect_in_order() {
    let mut history = history("k", &[(0, 5, set("a"), Done), (0, 5, Get, Missing)]);
    assert_eq!(verdict(&history), None);
    history.calls[1].connection = 0;
    assert_eq!(verdict(&history), Some(Kind::Wrong));
}

#[test]
fn a_call_may_fail_only_while_a_fault_touches_it() {
    let refused = || Outcome::Error("too few nodes are reachable".into());
    let from_another = |node| Absence { sidecar: Some(1), ..absence(node, 0..20) };
    for (input, outcome, absences, may_fail) in [
        (Incr, error(), vec![], false),
        (Incr, error(), vec![absence(0, 0..20)], true),
        (Incr, error(), vec![absence(0, 0..5)], false),
        (Incr, error(), vec![absence(3, 0..20)], false),
        (Incr, refused(), vec![absence(0, 0..20)], false),
        (Get, error(), vec![absence(0, 0..20)], false),
        (set("a"), error(), vec![absence(0, 0..20)], false),
        (Get, refused(), vec![absence(0, 0..20), absence(1, 0..20)], true),
        (Get, refused(), vec![absence(0, 0..20), absence(1, 0..5)], false),
        (Get, refused(), vec![from_another(0), from_another(1)], false),
    ] {
        let history = History { absences, ..history("k", &[(10, 11, input, outcome)]) };
        assert_eq!(verdict(&history), (!may_fail).then_some(Kind::Error), "{history:?}");
    }
}

#[test]
fn a_key_may_be_lost_only_if_evictions_and_absences_make_a_majority() {
    let rows = [(0, 1, add("lock"), Done), (20, 21, add("again"), Done)];
    for (evicted_on, absences, may_be_lost) in [
        (&[0][..], vec![], false),
        (&[0, 0], vec![], false),
        (&[0, 3], vec![], false),
        (&[0, 1], vec![], true),
        (&[0], vec![absence(0, 12..15)], false),
        (&[0], vec![absence(1, 2..5)], false),
        (&[0], vec![absence(1, 12..15)], true),
        (&[], vec![absence(0, 12..15), absence(1, 12..15)], false),
    ] {
        let evictions = evictions("k", evicted_on, 10);
        let history = History { evictions, absences, ..history("k", &rows) };
        assert_eq!(verdict(&history), (!may_be_lost).then_some(Kind::Wrong), "{history:?}");
    }
}

#[test]
fn only_a_paused_sidecar_may_take_half_a_second() {
    assert_eq!(verdict(&history("k", &[(0, 499, Get, Missing)])), None);
    let mut history = history("k", &[(0, 500, Get, Missing)]);
    assert_eq!(verdict(&history), Some(Kind::Slow));
    history.calls[0].paused = true;
    assert_eq!(verdict(&history), None);
}

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

#[test]
fn an_eviction_excuses_a_miss_of_what_was_written_before_it_and_nothing_else() {
    let rows = [(0, 1, set("a"), Done), (10, 11, set("b"), Done)];
    for (evicted_at, outcome, expected) in
        [(15, Missing, None), (5, Missing, Some(Kind::Wrong)), (15, hit("a"), Some(Kind::Wrong))]
    {
        let history = history("k", &[&rows[..], &[(20, 21, Get, outcome)]].concat());
        let evictions = evictions("k", &[0, 1], evicted_at);
        assert_eq!(verdict(&History { evictions, ..history }), expected);
    }
}

#[test]
fn an_evicted_key_that_has_missed_stays_gone() {
    for input in [Get, Incr] {
        let rows = [(0, 1, set("1"), Done), (10, 11, input, Missing), (20, 21, Get, hit("1"))];
        let evictions = evictions("k", &[0, 1], 5);
        assert_eq!(verdict(&History { evictions, ..history("k", &rows) }), Some(Kind::Wrong));
    }
}

#[test]
fn a_read_of_one_replica_may_be_stale_only_at_the_start_of_an_outage() {
    for (read_at, outage_ends, expected) in
        [(1000, 9000, None), (3000, 9000, Some(Kind::Wrong)), (1900, 500, Some(Kind::Wrong))]
    {
        let earlier = Data { flags: 1, ..data("a") };
        let rows = [
            (0, 1, Input::Set(earlier.clone(), 0), Done),
            (10, 11, set("b"), Done),
            (read_at, read_at + 1, Get, Outcome::Hit(earlier, None)),
        ];
        let outages = Vec::from([ms(5)..ms(outage_ends)]);
        assert_eq!(verdict(&History { reads_one: true, outages, ..history("k", &rows) }), expected);
    }
}

#[test]
fn a_refused_call_has_no_effect() {
    let refused = Outcome::Error("too few nodes are reachable".into());
    let rows = [(0, 1, set("1"), Done), (2, 3, Incr, refused)];
    for (outcome, expected) in [(hit("1"), None), (hit("2"), Some(Kind::Wrong))] {
        let history = history("k", &[&rows[..], &[(4, 5, Get, outcome)]].concat());
        let absences = vec![absence(0, 2..3), absence(1, 2..3)];
        assert_eq!(verdict(&History { absences, ..history }), expected);
    }
}

#[test]
fn a_flush_whose_sidecar_was_killed_counts_only_if_it_left_a_mark() {
    let rows = [(0, 1, set("a"), Done), (2, 3, Flush, Killed), (9000, 9001, Get, Missing)];
    for (nodes, expected) in [(0, Some(Kind::Wrong)), (1, None), (3, None)] {
        let mark = |node| FlushMark { written: ms(3), node, announced: ms(3) };
        let flush_marks = (0..nodes).map(mark).collect();
        assert_eq!(verdict(&History { flush_marks, ..history("k", &rows) }), expected);
    }
}
