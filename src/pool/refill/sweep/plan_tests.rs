use super::*;
use crate::consensus::fixtures::{layout, view};
use crate::consensus::ledger::{Debt, RingDates};

#[test]
fn a_sweep_is_taken_up_again_for_the_work_that_it_began_if_its_targets_still_know_of_it() {
    let (view, fill) = (view("eeu"), |nodes: &[usize]| Plan {
        fill: nodes.iter().copied().map(NodeId).collect(),
        ..Plan::default()
    });
    for (begun, keepers, needed, resumed) in [
        (&[0][..], &[0][..], &[0][..], Some(&[0][..])),
        (&[0], &[0], &[0, 1], Some(&[0])),
        (&[0, 1], &[1], &[1], Some(&[1])),
        (&[0, 1], &[1], &[0, 1], None),
        (&[0], &[0], &[1], None),
        (&[0], &[], &[0], None),
    ] {
        let checkpoint = Checkpoint { jobs: fill(begun).jobs(&view), ..Checkpoint::default() };
        let stored = keepers.iter().map(|&node| (NodeId(node), checkpoint.clone())).collect();
        let plan = fill(needed).unfinished(&view, &stored).map(|(plan, _)| plan);
        assert_eq!(plan, resumed.map(fill), "{begun:?} {keepers:?} {needed:?}");
    }
}

#[test]
fn a_partial_refill_is_made_again_now_and_then_or_once_the_nodes_list_their_keys() {
    let partial = Refill::Partial { keys: 9, at: Timestamp::ZERO };
    for (refill, lists_keys, now, is_due) in
        [(partial, false, 599, false), (partial, false, 600, true), (partial, true, 0, true)]
    {
        let mut view = View { lists_keys, ..view("uuu") };
        view.nodes[1].refill = refill;
        let plan =
            Plan::new(&view, &Ledger::default(), &BTreeSet::new(), Timestamp::from_secs(now));
        assert_eq!(plan.is_target(NodeId(1)), is_due);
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
        ("udd", 10, 20, 0),
    ] {
        let plan = Plan::default().or_purge(&view(states), at(floor), at(now));
        assert_eq!((plan.purge.len(), plan.is_empty()), (purged, purged == 0), "{states} at {now}");
    }
}
