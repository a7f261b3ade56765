use std::sync::Arc;
use std::time::Duration;

use super::io::{Action, Completion, Env, Event, SweepEnd};
use super::machine::Sweep;
use super::plan::Plan;
use crate::clock::Timestamp;
use crate::cluster::{DebtId, NodeId};
use crate::node::{Answer, DumpError, Found};
use crate::protocol::Key;
use crate::recovery::fixtures::{layout, view};
use crate::recovery::key_checker::Checked;
use crate::recovery::ledger::Ledger;
use crate::recovery::roster::Roster;
use crate::replication::Mark;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    None,
    CrawlerOff(usize),
    CrawlerBusy,
    /// Node 0 neither lists its keys nor takes `flush_all`.
    FlushRefused,
    Inconclusive,
    MarkRefused,
    LinkClosedAtStart,
    /// From the action with this number on.
    Disturbed(usize),
}

/// One that node 0 is no replica of, if there are more than three nodes.
fn key(states: &str) -> Key {
    let view = view(states);
    let mut keys = (0..).filter_map(|i: u32| Key::new(i.to_string().as_bytes()));
    keys.find(|key| states.len() <= 3 || view.replicas(key).iter().all(|r| r.node != NodeId(0)))
        .unwrap()
}

/// Fills the `e`mpty nodes, and pays a debt to each that is `b`ehind.
fn plan(states: &str) -> Plan {
    let nodes = |state| states.match_indices(state).map(|(index, _)| NodeId(index));
    let debts = nodes('b').map(|node| (DebtId(node.0 as u64), node)).collect();
    Plan { fill: nodes('e').collect(), debts, ..Plan::default() }
}

/// The actions of a sweep in which node 0 lists one key, and the others none.
fn trace(states: &str, fault: Fault) -> String {
    let (view, roster) = (view(states), Roster::new(Arc::default()));
    let open = view.ids().filter(|&node| view[node].route.is_some());
    let open = open.skip(usize::from(fault == Fault::LinkClosedAtStart)).collect();
    let mut sweep = Sweep::new(&view, plan(states), open, Timestamp(10));
    let (mut action, mut trace, mut list) = (sweep.begin(), Vec::new(), Vec::new());
    let answer = |refusal| {
        Event::Answered(vec![if fault == refusal {
            Answer::Lost
        } else {
            Answer::Done(Found::default())
        }])
    };
    let end = loop {
        let (step, event) = match action {
            Action::Announce(_) => (None, Event::Done),
            Action::List(NodeId(node), _) => {
                let is_off =
                    fault == Fault::CrawlerOff(node) || fault == Fault::FlushRefused && node == 0;
                list = Vec::from_iter((node == 0).then(|| key(states)));
                let result = match fault {
                    _ if is_off => Err(DumpError::Disabled("ERROR".into())),
                    Fault::CrawlerBusy => Err(DumpError::Busy),
                    _ => Ok(()),
                };
                (Some(format!("list{node}")), Event::Listed(result))
            }
            Action::Empty(node) => (Some(format!("empty{}", node.0)), answer(Fault::FlushRefused)),
            Action::NextKeys => (None, Event::Keys(Ok(std::mem::take(&mut list)))),
            Action::Adopt(_, keys) => (keys.first().map(|_| "adopt".into()), Event::Adopted(keys)),
            Action::Check(mut keys) => {
                let step = keys.first().map(|_| "check".into());
                keys.retain(|_| fault == Fault::Inconclusive);
                (step, Event::Checked(Checked { repaired: 0, inconclusive: keys }))
            }
            Action::RemoveStrays(_, keys, _) => {
                (keys.first().map(|_| "remove".into()), Event::Done)
            }
            Action::WriteFilled(marks) => {
                let marks = marks
                    .iter()
                    .map(|(node, mark)| format!("mark{}@{}", node.0, mark.whole_since.0));
                (
                    Some(marks.collect::<Vec<_>>().join(" ")).filter(|marks| !marks.is_empty()),
                    answer(Fault::MarkRefused),
                )
            }
            Action::ReadMarks => (Some("read".into()), Event::Done),
            Action::Finish(end) => break end,
        };
        trace.extend(step);
        let undisturbed = !matches!(fault, Fault::Disturbed(from) if trace.len() >= from);
        action = sweep.resume(event, &Env { roster: &roster, now: Timestamp(20), undisturbed });
    };
    trace.push(match end {
        SweepEnd::NothingToDo => "idle".into(),
        SweepEnd::Completed(completion) => format!("paid{}", completion.paid.len()),
        SweepEnd::Interrupted(_) => "interrupted".into(),
    });
    trace.extend(sweep.into_warnings().iter().map(|_| "warning".into()));
    trace.join(" ")
}

#[test]
fn a_sweep_records_only_what_it_has_made_sure_of() {
    for (states, fault, expected) in [
        ("uuu", Fault::None, "idle"),
        ("uue", Fault::None, "list2 list0 check list1 mark2@0 read paid0"),
        ("bud", Fault::None, "list0 check list1 mark0@0 read paid1"),
        // Strays are removed, but one on a node that was never filled may be a foreign last copy.
        ("buuu", Fault::None, "list0 remove list1 list2 list3 mark0@0 read paid1"),
        ("euuu", Fault::None, "list0 adopt check remove list1 list2 list3 mark0@0 read paid0"),
        // A node that was filled without some node's keys is whole only from now on.
        ("eu", Fault::CrawlerOff(1), "list0 check list1 mark0@20 read paid0"),
        ("eu", Fault::CrawlerOff(0), "list0 list1 mark0@0 read paid0"),
        ("bu", Fault::CrawlerOff(0), "list0 empty0 list1 mark0@0 read paid1"),
        ("b", Fault::CrawlerOff(0), "list0 mark0@0 read paid1"),
        ("bud", Fault::CrawlerOff(0), "list0 list1 read paid0 warning"),
        ("bu", Fault::FlushRefused, "list0 empty0 list1 read paid0 warning"),
        ("bu", Fault::CrawlerBusy, "list0 interrupted"),
        ("bu", Fault::Inconclusive, "list0 check check interrupted"),
        ("eu", Fault::Inconclusive, "list0 check list1 mark0@0 read paid0"),
        ("bu", Fault::MarkRefused, "list0 check list1 mark0@0 interrupted"),
        ("bu", Fault::LinkClosedAtStart, "interrupted"),
        ("bu", Fault::Disturbed(1), "list0 interrupted"),
        ("bu", Fault::Disturbed(3), "list0 check list1 interrupted"),
    ] {
        assert_eq!(trace(states, fault), expected, "{states}, {fault:?}");
    }
}

#[test]
fn a_list_keeps_strays_and_the_keys_of_targets_but_no_marks() {
    let (view, key) = (view("euuu"), key("euuu"));
    let sweep = |states| Sweep::new(&view, plan(states), Vec::new(), Timestamp::ZERO);
    assert!(sweep("euuu").wants(NodeId(0), &key));
    assert!(!sweep("euuu").wants(NodeId(1), &key));
    assert!(sweep("uuue").wants(NodeId(1), &key));
    assert!(!sweep("eeee").wants(NodeId(1), &Mark::Ledger.key()));
}

#[test]
fn a_ring_that_was_spoken_for_during_the_sweep_is_not_retired() {
    for (seen, fully_replicated, in_use, has_leftovers) in
        [(9, false, false, true), (9, true, false, false), (11, false, true, false)]
    {
        let (mut ledger, ring) = (Ledger::default(), layout(3).id());
        ledger.use_ring(&layout(3), Timestamp(seen), Duration::ZERO);
        let completion = Completion {
            began: Timestamp(10),
            ended: Timestamp(20),
            paid: Vec::new(),
            retired: vec![ring],
            cleared: Vec::new(),
            fully_replicated,
        };
        completion.record(&mut ledger);
        let dates = ledger.rings()[&ring];
        assert_eq!((dates.is_in_use(), dates.has_leftovers()), (in_use, has_leftovers));
    }
}
