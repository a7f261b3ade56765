use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::consensus::claim::Machine;
use crate::consensus::fence_record::{Holder, Limits};
use crate::node::ProcessId;

const SECOND: Duration = Duration::from_secs(1);

fn layout(nodes: usize) -> Layout {
    let nodes = (0..nodes).map(|i| (format!("n {i}\n=%"), (i > 0).then(|| "é z".into())));
    let witnesses = ["n 1\n=%".into()].into_iter().take(nodes.len() - 1).collect();
    Layout { copies: 1, nodes: nodes.collect(), witnesses }
}

fn debt(node: &str, since: u64) -> Debt {
    Debt { node: node.into(), since: Timestamp(since) }
}

fn behind_since(ledger: &Ledger, node: &str) -> Option<Timestamp> {
    ledger.debts().values().filter(|debt| debt.node == node).map(|debt| debt.since).min()
}

fn random_ledger(rng: &mut SmallRng) -> Ledger {
    let mut ledger = Ledger::default();
    for _ in 0..8 {
        let (id, time) = (rng.random_range(0..6), Timestamp(rng.random_range(1..100)));
        match rng.random_range(0..11) {
            10 => ledger.void("a b", time),
            9 => ledger.prefixes.follow(["a %", "b"].into_iter(), |_| id < 3, time),
            8 => ledger.record_gain("a b", RingId(id), time),
            7 => {
                let holder = Holder { serial: id, process: ProcessId(1), named_at: time };
                let limits = Limits { all_below: id, moves: [(RingId(id), time.0)].into() };
                ledger.record_fence("a b", &FenceRecord { holder, limits });
            }
            6 if id.is_multiple_of(2) => ledger.record_home(RingId(id), time),
            6 => ledger.forget(&format!("n{id}"), time),
            5 => {
                let machine =
                    Machine { process: ProcessId(id), socket: "[::1]:1".parse().unwrap() };
                ledger.record_claim("a b", Claim { serial: time.0, machine });
            }
            4 => ledger.take_name("a b", time),
            0 => ledger.owe(DebtId(id), debt("a b\n", id)),
            1 => ledger.pay(DebtId(id), Timestamp(id)),
            2 => ledger.use_ring(&layout(id as usize + 1), time, Duration::ZERO),
            _ => {
                let dates = RingDates { retired: time, ..RingDates::default() };
                ledger.date_ring(layout(id as usize + 1).id(), dates);
            }
        }
    }
    ledger
}

#[test]
fn appending_the_news_to_a_stored_ledger_merges_the_two_in_either_order() {
    let mut rng = SmallRng::seed_from_u64(4);
    for _ in 0..1000 {
        let (ours, theirs) = (random_ledger(&mut rng), random_ledger(&mut rng));
        let appended = |stored: &Ledger, other: &Ledger| {
            Ledger::decode((stored.encode() + &other.beyond(stored).encode()).as_bytes())
        };
        let mut merged = ours.clone();
        merged.merge(&theirs);
        assert_eq!(appended(&ours, &theirs), merged);
        assert_eq!(appended(&theirs, &ours), merged);
        assert_eq!(ours.beyond(&merged), Ledger::default());
    }
}

#[test]
fn the_stored_form_is_the_same_in_every_release() {
    let stored = "debt 0000000000000001 5 a%20b\npaid 0000000000000002 6\nring ac78909fd72366f6 1 2 0 0\n\
                  name 0000000000000007 a\nclaim 0000000000000008 9 10.0.0.1:1 a\n\
                  home 0000000000000003 5\nforgotten 0000000000000004 b\n\
                  layout ac78909fd72366f6 1 a b=z\n";
    let ledger = Ledger::decode(format!("future 01 x\n{stored}layout 02 9 a\n").as_bytes());
    assert_eq!(behind_since(&ledger, "a b"), Some(Timestamp(5)));
    let nodes = [("a".into(), None), ("b".into(), Some("z".into()))].into();
    assert_eq!(
        Layout { copies: 1, nodes, ..Layout::default() }.id().to_string(),
        "ac78909fd72366f6"
    );
    assert_eq!(ledger.rings_in_use().len(), 1);
    assert_eq!(ledger.encode(), stored);
}

#[test]
fn a_node_is_known_to_have_been_behind_after_its_debt_is_paid_and_gone() {
    let [debt, paid] = ["debt 0000000000000001 5 a\n", "paid 0000000000000001 6\n"];
    for stored in [[debt, paid], [paid, debt]] {
        let rewritten = Ledger::decode(stored.concat().as_bytes()).encode();
        assert_eq!(rewritten, format!("{paid}last-paid 0000000000000006 a\n"));
        let ledger = Ledger::decode(rewritten.as_bytes());
        assert_eq!(["a", "b"].map(|node| ledger.last_paid_at(node).0), [6, 0]);
    }
}

#[test]
fn a_ring_that_was_heard_from_during_its_retirement_stays_in_use() {
    let (mut ledger, at) = (Ledger::default(), Timestamp::from_secs);
    let in_use = |ledger: &Ledger| -> Vec<usize> {
        ledger.rings_in_use().iter().map(|ring| ring.layout.nodes.len()).collect()
    };
    let retire = |ledger: &mut Ledger, time| {
        ledger.date_ring(layout(3).id(), RingDates { retired: at(time), ..RingDates::default() });
    };
    ledger.use_ring(&layout(3), at(1), SECOND);
    ledger.use_ring(&layout(4), at(2), SECOND);
    ledger.use_ring(&layout(3), at(7), SECOND);
    retire(&mut ledger, 6);
    assert_eq!(in_use(&ledger), [3, 4]);
    retire(&mut ledger, 12);
    assert_eq!(in_use(&ledger), [4]);
    ledger.use_ring(&layout(3), at(13), SECOND);
    assert_eq!(in_use(&ledger), [4, 3], "it returns as the newer ring");
}

#[test]
fn a_crowded_ledger_keeps_each_nodes_oldest_debt() {
    let mut ledger = Ledger::default();
    ledger.owe(DebtId(0), debt("quiet", 1));
    (1..6000).for_each(|i| ledger.owe(DebtId(i), debt("busy", i + 1)));
    ledger.prune(Timestamp(0));
    assert_eq!(ledger.debts().len(), MAX_DEBTS);
    assert_eq!(behind_since(&ledger, "quiet"), Some(Timestamp(1)));
    assert_eq!(behind_since(&ledger, "busy"), Some(Timestamp(2)));
}

#[test]
fn dates_in_the_future_are_pulled_back_and_rings_keep_their_order() {
    let (mut ledger, at) = (Ledger::default(), Timestamp::from_secs);
    let [older, newer] = [4, 3].map(crate::consensus::fixtures::layout);
    ledger.use_ring(&older, at(9000), Duration::ZERO);
    ledger.use_ring(&newer, at(10), Duration::ZERO);
    ledger.owe(DebtId(1), Debt { since: at(5), node: "a".into() });
    ledger.owe(DebtId(2), Debt { since: at(9000), node: "b".into() });
    ledger.pull_back_dates(at(11), at(21));
    assert_eq!(ledger.latest_date().as_secs(), 11);
    assert_eq!(["a", "b"].map(|node| behind_since(&ledger, node)), [Some(at(5)), Some(at(11))]);
    let rings: Vec<_> = ledger.rings_in_use().iter().map(|ring| ring.id).collect();
    assert_eq!(rings, [older.id(), newer.id()]);
}
