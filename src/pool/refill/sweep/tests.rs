use std::sync::Arc;
use std::time::Duration;

use super::checkpoint::{Checkpoint, Position};
use super::io::{Action, Completion, Env, Event, Need, SweepEnd};
use super::keys::{Census, Listed};
use super::machine::Sweep;
use super::plan::Plan;
use crate::clock::Timestamp;
use crate::consensus::debt::DebtId;
use crate::consensus::fixtures::{layout, view};
use crate::consensus::ledger::Ledger;
use crate::consensus::view::{NodeId, View};
use crate::node::{Answer, DumpError, Found, NodeError};
use crate::pool::keys::Mark;
use crate::pool::membership::roster::Roster;
use crate::pool::refill::key_checker::Checked;
use crate::protocol::Key;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    None,
    CrawlerOff(usize),
    /// On every node from this one on.
    CrawlerBusy(usize),
    TooManyConnections(usize),
    Inconclusive,
    MarkRefused,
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
fn sweep<'a>(view: &'a View, states: &str, checkpoint: Checkpoint) -> Sweep<'a> {
    let nodes = |state| states.match_indices(state).map(|(index, _)| NodeId(index));
    let debts = nodes('b').map(|node| (DebtId(node.0 as u64), node)).collect();
    let plan = Plan { fill: nodes('e').collect(), debts, ..Plan::default() };
    Sweep::new(view, plan, checkpoint)
}

/// The actions of a sweep that finds one key, on node 0, and the checkpoint that it leaves.
fn trace(states: &str, fault: Fault, checkpoint: Checkpoint) -> (String, Checkpoint) {
    let (view, roster) = (view(states), Roster::new(Arc::default()));
    let env = |undisturbed| Env { roster: &roster, now: Timestamp(20), undisturbed };
    let mut sweep = sweep(&view, states, checkpoint);
    let (mut action, mut trace, mut list) = (sweep.begin(&env(true)), Vec::new(), Vec::new());
    let end = loop {
        let (step, event) = match action {
            Action::List(NodeId(node), need) => {
                let result = match fault {
                    Fault::CrawlerOff(off) if off == node => Err(DumpError::Disabled("".into())),
                    Fault::CrawlerBusy(first) if first <= node => Err(DumpError::Busy),
                    Fault::TooManyConnections(full) if full == node => {
                        Err(NodeError::TooManyConnections.into())
                    }
                    _ => Ok(()),
                };
                let step = format!("list{node}{}", if need == Need::Spare { "?" } else { "" });
                (Some(step), Event::Listed(result))
            }
            Action::ReadIndex(_) => (Some("index".into()), Event::Indexed(Ok(Default::default()))),
            Action::Sort => {
                let (position, stray_on) =
                    (Position(7, 0), (states.len() > 3).then_some(NodeId(0)));
                if sweep.checkpoint().position < position {
                    list.push(Listed { position, key: key(states), stray_on });
                }
                (None, Event::Sorted(Ok(Census::default())))
            }
            Action::NextKeys => (None, Event::Keys(Ok(std::mem::take(&mut list)))),
            Action::Adopt(strays) => {
                let keys: Vec<Key> = strays.into_iter().map(|(_, key)| key).collect();
                (keys.first().map(|_| "adopt".into()), Event::Adopted(keys))
            }
            Action::Check(mut keys) => {
                let step = keys.first().map(|_| "check".into());
                keys.retain(|_| fault == Fault::Inconclusive);
                (step, Event::Checked(Checked { inconclusive: keys, ..Checked::default() }))
            }
            Action::RecordGains(nodes, _) => (nodes.first().map(|_| "gains".into()), Event::Done),
            Action::Remove(strays) => (strays.first().map(|_| "remove".into()), Event::Done),
            Action::WriteFilled(marks) => {
                let marks =
                    marks.iter().map(|(n, mark)| format!("mark{}@{}", n.0, mark.whole_since.0));
                let answer = match fault {
                    Fault::MarkRefused => Answer::Lost,
                    _ => Answer::Done(Found::default()),
                };
                (Some(marks.collect::<Vec<_>>().join(" ")), Event::Answered(vec![answer]))
            }
            Action::ReadMarks => (Some("read".into()), Event::Done),
            Action::Finish(end) => break end,
        };
        trace.extend(step);
        let undisturbed = !matches!(fault, Fault::Disturbed(from) if trace.len() >= from);
        action = sweep.resume(event, &env(undisturbed));
    };
    trace.push(match end {
        SweepEnd::Completed(Completion { paid, .. }) => format!("paid{}", paid.len()),
        SweepEnd::Interrupted(_) => "interrupted".into(),
    });
    (trace.join(" "), sweep.checkpoint().clone())
}

#[test]
fn a_sweep_records_only_what_it_has_made_sure_of() {
    for (states, fault, expected) in [
        ("uue", Fault::None, "list2 list0? list1? check mark2@0 read paid0"),
        ("bud", Fault::None, "list0 list1 check mark0@0 read paid1"),
        // Strays are removed, but one on a node that was never filled may be a foreign last copy.
        ("buuu", Fault::None, "list0 list1? list2? list3? remove mark0@0 read paid1"),
        ("euuu", Fault::None, "list0 list1? list2? list3? adopt check remove mark0@0 read paid0"),
        // A node that was filled from the index is whole only from now on.
        ("eu", Fault::CrawlerOff(1), "list0 list1 index read check mark0@20 read paid0"),
        ("eu", Fault::CrawlerOff(0), "list0 list1 index read check mark0@0 read paid0"),
        ("bu", Fault::CrawlerOff(0), "list0 list1 index read check mark0@0 read paid1"),
        ("bu", Fault::CrawlerOff(1), "list0 list1 index read check mark0@0 read paid1"),
        ("bu", Fault::CrawlerBusy(0), "list0 interrupted"),
        ("euu", Fault::CrawlerBusy(1), "list0 list1? list2 interrupted"),
        ("euu", Fault::CrawlerBusy(2), "list0 list1? list2? check mark0@0 read paid0"),
        ("euu", Fault::TooManyConnections(1), "list0 list1? interrupted"),
        ("bu", Fault::Inconclusive, "list0 list1 check check interrupted"),
        ("eu", Fault::Inconclusive, "list0 list1 check check interrupted"),
        ("bu", Fault::MarkRefused, "list0 list1 check mark0@0 interrupted"),
        ("bu", Fault::Disturbed(1), "list0 interrupted"),
        ("bu", Fault::Disturbed(3), "list0 list1 check interrupted"),
    ] {
        assert_eq!(trace(states, fault, Checkpoint::default()).0, expected, "{states}, {fault:?}");
    }
}

#[test]
fn a_sweep_goes_on_after_the_last_sure_batch_unless_it_has_a_new_source() {
    for (first, second, checks_again) in [
        (("euu", Fault::MarkRefused), ("euu", Fault::None), false),
        (("euu", Fault::MarkRefused), ("eud", Fault::None), false),
        (("euu", Fault::Disturbed(4)), ("euu", Fault::None), true),
        (("eud", Fault::MarkRefused), ("euu", Fault::None), true),
        (("buu", Fault::MarkRefused), ("buu", Fault::CrawlerOff(0)), true),
    ] {
        let (_, checkpoint) = trace(first.0, first.1, Checkpoint::default());
        let (resumed, _) = trace(second.0, second.1, checkpoint);
        assert_eq!(resumed.contains("check"), checks_again, "{first:?} {second:?}");
    }
}

#[test]
fn a_list_keeps_strays_and_the_keys_of_targets_but_no_marks() {
    let (view, key) = (view("euuu"), key("euuu"));
    let sweep = |states| sweep(&view, states, Checkpoint::default());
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
            retired: vec![ring],
            fully_replicated,
            ..Completion::default()
        };
        completion.record(&mut ledger);
        let dates = ledger.rings()[&ring];
        assert_eq!((dates.is_in_use(), dates.has_leftovers()), (in_use, has_leftovers));
    }
}
