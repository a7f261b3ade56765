use std::time::Duration;

use super::*;
use crate::recovery::fixtures::{layout, view};
use crate::recovery::ledger::{Debt, RingDates};

#[test]
fn a_node_is_emptied_only_if_the_others_are_sure_to_hold_its_keys() {
    for (states, verdict) in [
        ("buu", Emptying::Empty),
        ("bu", Emptying::Empty),
        ("bur", Emptying::Empty),
        ("buuuu", Emptying::Empty),
        ("b", Emptying::Keep),
        ("bee", Emptying::Keep),
        ("brr", Emptying::Keep),
        ("bbb", Emptying::Keep),
        ("bbu", Emptying::Wait),
        ("bud", Emptying::Wait),
        ("bdd", Emptying::Wait),
        ("brruuuu", Emptying::Wait),
    ] {
        let view = view(states);
        let members: Vec<_> = view.nodes.iter().collect();
        assert_eq!(may_empty(members[0], &members, view.layout().copies), verdict, "{states}");
    }
}

#[test]
fn a_debt_is_swept_only_once_abandoned_and_when_stale_copies_can_be_told() {
    let mut ledger = Ledger::default();
    ledger.owe(DebtId(1), Debt { since: Timestamp(5), node: "0".into() });
    for (states, abandoned, swept) in [
        ("buu", true, true),
        ("buu", false, false),
        ("bud", true, true),
        ("bed", true, false),
        ("duu", true, false),
    ] {
        let abandoned = abandoned.then_some(DebtId(1)).into_iter().collect();
        let plan = Plan::new(&view(states), &ledger, &abandoned, Timestamp(9));
        assert_eq!(plan.is_behind(NodeId(0)), swept, "{states}");
    }
}

#[test]
fn an_idle_fleet_needs_nothing_and_an_empty_node_is_filled() {
    let plan = |states| {
        Plan::new(&view(states), &Ledger::default(), &BTreeSet::new(), Timestamp(u64::MAX))
    };
    assert!(plan("uuu").is_empty() && plan("uud").is_empty());
    assert_eq!(plan("ued").fill, [NodeId(1)]);
}

#[test]
fn keys_move_once_the_old_ring_is_quiet_and_leftovers_go_after_that() {
    let (mut ledger, at, old) = (Ledger::default(), Timestamp::from_secs, layout(3).id());
    let plan =
        |ledger: &Ledger, states, now| Plan::new(&view(states), ledger, &BTreeSet::new(), at(now));
    ledger.use_ring(&layout(3), at(1), Duration::ZERO);
    ledger.use_ring(&layout(4), at(100), Duration::ZERO);
    assert!(plan(&ledger, "uuuu", 102).is_empty());
    ledger.use_ring(&layout(3), at(102), Duration::ZERO);
    assert!(plan(&ledger, "uuuu", 104).is_empty());
    assert!(plan(&ledger, "uuud", 106).is_empty());
    assert_eq!(plan(&ledger, "uuuu", 106).retire, [old]);
    ledger.date_ring(old, RingDates { retired: at(106), ..RingDates::default() });
    assert!(plan(&ledger, "uuuu", 107).is_empty());
    assert_eq!(plan(&ledger, "uuuu", 108).clear, [old]);
}

#[test]
fn flushed_copies_are_purged_a_while_later_when_no_node_is_syncing() {
    let at = Timestamp::from_secs;
    for (states, floor, now, purged) in [
        ("uuu", 0, 20, 0),
        ("uuu", 10, 11, 0),
        ("uuu", 10, 20, 3),
        ("ubu", 10, 20, 0),
        ("uud", 10, 20, 2),
    ] {
        let plan = Plan::default().or_purge(&view(states), at(floor), at(now));
        assert_eq!((plan.purge.len(), plan.is_empty()), (purged, purged == 0), "{states} at {now}");
    }
}
