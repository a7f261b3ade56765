//! Updates that guess what they will read.

use super::*;
use crate::consensus::presence::Electorate;
use crate::consensus::provisional::Standing;
use crate::consensus::replica_state::ReplicaState;
use crate::consensus::snapshot::Snapshot;
use crate::consensus::transaction::decision::Decision;
use crate::consensus::transaction::evidence::{Evidence, Verdict};
use crate::consensus::transaction::fate::WriteId;
use crate::consensus::transaction::proposal::successor;
use crate::consensus::view::{Replica, Role};
use crate::consensus::winner::Criteria;

#[test]
fn a_right_guess_is_answered_after_one_round_trip() {
    for (op, value, reply) in [
        (incr(), Some("1"), "2"),
        (Op::Delete(Delete::default()), Some("1"), "Deleted"),
        (add("1"), None, "Stored"),
    ] {
        let mut race = Race::new(&key(), value, &[(op, None)]);
        race = race.recalled_by(if value.is_some() { &[0] } else { &[] });
        race.step(0, false);
        assert_eq!(race.sidecars[0].reply.as_deref(), Some(reply));
        assert_eq!(race.play("").sidecars[0].phases, ["fast-round", "commit"]);
    }
}

#[test]
fn a_round_that_is_not_decided_goes_on_as_far_as_it_has_to() {
    for (op, script, phases, result) in [
        (incr(), "s", "fast-round read commit repair", "51 -> [51]"),
        (add("2"), "", "read", "NotStored -> [1]"),
        (incr(), "e", "fast-round commit read repair", "2 -> [2]"),
        (
            incr(),
            "eE",
            "fast-round read check-disruptions elect promise commit repair",
            "NotFound -> []",
        ),
        (incr(), "aA", "fast-round commit read", "2 -> [2]"),
    ] {
        let key = key();
        let race = Race::new(&key, Some("1"), &[(op, None)]).recalled_by(&[0]).play(script);
        assert_eq!(race.sidecars[0].phases.join(" "), phases, "{script}");
        assert_eq!(race.result(), result, "{script}");
    }
}

/// The first sidecar is killed once it has answered. The second cannot reach one node.
#[test]
fn a_decided_round_outlasts_its_sidecar_and_any_one_node() {
    for dead in 0..NODES {
        for (value, first, result) in [(Some("1"), incr(), "2 3"), (None, add("7"), "Stored 8")] {
            let mut race = Race::new(&key(), value, &[(first, None), (incr(), Some(dead))]);
            race = race.recalled_by(if value.is_some() { &[0] } else { &[] });
            race.step(0, false);
            race.sidecars[0].is_over = true;
            assert!(race.play("").result().starts_with(result), "{result} without {dead}");
        }
    }
}

/// The first's offer is taken by nodes 1 and 2, after the second has committed on node 0.
#[test]
fn an_offer_that_lost_on_the_arbiter_is_not_read_from_the_others() {
    let cas = |value: &'static str| Op::Store(Store::new(Mode::Replace, value.into(), 0, Ttl(0)));
    let sidecars = [(cas("a"), None), (cas("b"), None), (Op::Fetch(Fetch::default()), None)];
    let mut race = Race::new(&key(), Some("1"), &sidecars).recalled_by(&[0]);
    "bba".chars().for_each(|step| race.take(step));
    let flags = race.nodes.each_ref().map(|node| node.item.as_ref().unwrap().flags);
    assert!(flags[0] != flags[1] && flags[1] != flags[2] && flags[0] != flags[2]);
    (0..10).for_each(|_| race.step(2, false));
    assert_eq!(race.play("").result(), "Stored Stored b -> [a]");
}

#[test]
fn an_add_of_a_key_that_one_replica_lacks_takes_its_reservation_back() {
    let key = key();
    let race = Race::new(&key, Some("1"), &[(add("2"), None)]).play("e");
    assert_eq!(race.result(), "NotStored -> [1]");
    let copies = race.nodes.each_ref().map(|node| Copy::decode(node.item.as_ref().unwrap(), NOW));
    assert!(copies.iter().all(|copy| copy.version.is_plain() && copy.promised.term == 0));
}

#[test]
fn a_reservation_is_waited_for_and_then_outbid() {
    let key = key();
    let race = || {
        let mut race =
            Race::new(&key, Some("1"), &[(incr(), None), (incr(), None)]).recalled_by(&[0]);
        // So its round is not decided.
        race.forget(0, 1);
        race
    };
    let prompt = race().play("abbbbba");
    assert!(!prompt.sidecars[1].phases.contains(&"elect"));
    assert_eq!(prompt.result(), "2 3 -> [3]");
    let stalled = race().play(&format!("a{}", "b".repeat(120)));
    assert!(stalled.sidecars[1].phases.contains(&"elect"));
    assert_eq!(stalled.result(), "2 3 -> [3]");
}

/// A third of the runs have no fault. In the others sidecars are cut from a node each, and in half
/// of those they are too slow to be waited for.
#[test]
fn in_any_order_of_packets_reserved_updates_apply_exactly_once() {
    let mut unknown = 0;
    for seed in 0..6000 {
        let (key, rng) = (key(), &mut SmallRng::seed_from_u64(seed));
        let is_new = rng.random();
        let mut sidecar = |name| {
            let cut = Some(rng.random_range(0..2 * NODES)).filter(|&n| n < NODES && seed % 3 > 0);
            (if is_new && !str::is_empty(name) { add(name) } else { incr() }, cut)
        };
        let sidecars = ["100", "200", "300", "", "", ""].map(&mut sidecar);
        let mut race = match is_new {
            true => Race::new(&key, None, &sidecars),
            false => Race::new(&key, Some("100"), &sidecars).recalled_by(&[0, 1, 2]),
        };
        race.pace = Duration::from_micros(if seed % 3 == 2 { 15_000 } else { 100 });
        let result = race.shuffle(rng).result();
        let count = |word| result.matches(word).count();
        let (replies, last) = result.split_once(" -> ").unwrap();
        let mut numbers: Vec<usize> = replies.split(' ').flat_map(str::parse).collect();
        numbers.sort_unstable();
        let last: usize = last.trim_matches(['[', ']']).parse().unwrap();
        assert!(numbers.is_sorted_by(|a, b| a < b), "seed {seed}: {result}");
        assert!(
            numbers.iter().all(|&n| n <= last && n / 100 == last / 100),
            "seed {seed}: {result}"
        );
        let applied = numbers.len()..=numbers.len() + count("unknown");
        assert!(applied.contains(&(last % 100)), "seed {seed}: {result}");
        assert!(
            count(" Stored") + usize::from(result.starts_with("Stored")) <= 1,
            "seed {seed}: {result}"
        );
        assert!(seed % 3 > 0 || count("unknown") == 0, "seed {seed}: {result}");
        unknown += count("unknown");
    }
    assert!(unknown < 300, "{unknown} of 36,000 could not tell");
}

#[test]
fn a_node_that_refuses_a_reservation_gets_its_copy_back_from_the_others() {
    let key = key();
    let race = Race::new(&key, Some("1"), &[(add("2"), None)]).play("n");
    assert_eq!(race.result(), "NotStored -> [1]");
    assert!(race.nodes[0].item.is_some() && race.sidecars[0].transaction.lessons.was_refused);
}

#[test]
fn a_last_copy_that_is_dropped_in_refusing_a_reservation_stays_gone() {
    let key = key();
    let sidecars = [(add("2"), None), (Op::Delete(Delete::default()), None)];
    assert_eq!(
        Race::new(&key, Some("1"), &sidecars).play("eEnab").result(),
        "Stored Deleted -> []"
    );
}

/// Each is cut from a node, and the second has begun its election when it meets the reservation.
#[test]
fn a_new_key_whose_reservation_was_outbid_has_no_second_taker() {
    let key = key();
    let mut race = Race::new(&key, None, &[(add("a"), Some(1)), (add("b"), Some(0))]);
    race.sidecars[1].transaction.guess = Guess::None;
    race.deliver(0, Some(0), false);
    race.elapsed += race.pace;
    "ba".chars().for_each(|step| race.take(step));
    assert_eq!(race.play(&"b".repeat(120)).result(), "unknown Stored -> [b]");
}

/// The first's offer is taken by two nodes, and the second's by one.
#[test]
fn an_add_that_shares_a_new_key_with_a_rival_knows_its_outcome_after_a_set() {
    for steps in 0..5 {
        let mut race = Race::new(&key(), None, &[(add("a"), None), (add("b"), None)]);
        race.deliver(1, Some(2), false);
        "ab".chars().for_each(|step| race.take(step));
        (0..steps).for_each(|_| race.take('a'));
        let result = race.play("s").result();
        assert!(result.ends_with("Stored NotStored -> [50]"), "{steps}: {result}");
    }
}

/// Of four replicas, two hold the offer, one has refused it, and one is away.
#[test]
fn an_update_is_not_applied_again_to_its_own_offer() {
    let ballot = Ballot { term: 1, nonce: 5000, ..Ballot::of_new_key(NOW, Timestamp::ZERO) };
    let entry = Entry { kind: Kind::Value, token: Token(NOW.0), ..Entry::default() };
    let successor = successor(entry, None, ballot, &mut SmallRng::seed_from_u64(0));
    let state = |node| {
        let replica = Replica { node: NodeId(node), role: Role::Steady };
        let offer = successor.provisional(Standing::ByOther(replica.node), Timestamp(1));
        let empty =
            ReplicaState::new(replica, Trust { is_filled: true, is_behind: false }, None, NOW);
        ReplicaState { copy: (node < 2).then_some(offer), ..empty }
    };
    let criteria = Criteria {
        now: NOW,
        floor: Timestamp::ZERO,
        earliest: Timestamp::ZERO,
        horizon: Timestamp::MAX,
        electorate: Electorate { size: 4, forgotten: 0, requires_majority: true },
    };
    let evidence = Evidence {
        snapshot: &Snapshot::new((0..3).map(state).collect(), criteria),
        disruptions: &Disruptions::new(),
        origins: &Origins::new(),
        may_vanish: false,
        elapsed: Duration::ZERO,
    };
    let write = WriteId { is_provisional: true, ..WriteId::of(&successor, false) };
    let decision = Decision::own(Vec::new(), write, Duration::ZERO);
    assert_eq!(evidence.verdict(&decision), Ok(Verdict::InDoubt));
}

/// The first's set has crossed with a later one, and is left on node 0 alone.
#[test]
fn an_update_whose_offer_has_lost_to_a_set_knows_that_after_an_election() {
    let mut race =
        Race::new(&key(), Some("1"), &[(incr(), None), (incr(), None)]).recalled_by(&[0]);
    let item = race.nodes[0].item.take();
    race.set("50", NOW - Duration::from_secs(59));
    race.nodes[0].item = item;
    assert_eq!(race.play(&format!("a{}", "b".repeat(20))).result(), "52 51 -> [52]");
}

/// The first's offer is taken by two nodes. The second tires of waiting, and elects.
#[test]
fn an_add_whose_offer_too_few_hold_knows_its_outcome_after_an_election_and_a_set() {
    let mut race = Race::new(&key(), None, &[(add("a"), None), (add("b"), None)]);
    race.deliver(1, Some(0), false);
    "abaa".chars().for_each(|step| race.take(step));
    race.run_until(1, "promise");
    race.deliver(1, Some(1), false);
    race.run_until(0, "commit");
    assert_eq!(race.play("bbbbbbs").result(), "NotStored Stored -> [50]");
}

/// Node 2 holds a later set, which has lost its race. So the election goes on under a later date.
#[test]
fn an_update_whose_offer_has_lost_knows_that_after_crossed_sets_are_settled() {
    let mut race = Race::new(&key(), None, &[(incr(), None), (incr(), None), (incr(), None)]);
    race = race.crossed("1", "50").recalled_by(&[0, 1]);
    (0..2).for_each(|index| race.forget(index, 2));
    race.deliver(1, Some(1), false);
    "ab".chars().for_each(|step| race.take(step));
    race.step(0, false);
    (0..400).for_each(|_| race.step(2, false));
    let result = race.play("").result();
    assert!(!result.contains("unknown") && result.ends_with("[4]"), "{result}");
}

/// The second has chosen the first's offer. Node 2 then loses it, so the first finds too few.
#[test]
fn an_offer_that_a_node_has_dropped_is_still_known_to_its_writer() {
    let mut race = Race::new(&key(), None, &[(add("1"), None), (incr(), None), (add("9"), None)]);
    race.deliver(2, Some(0), false);
    race.step(0, false);
    race.run_until(1, "commit");
    race.take('e');
    race.run_until(0, "commit");
    assert_eq!(race.play("bbbbbb").result(), "Stored 2 NotStored -> [2]");
}

/// Node 2 is offered nothing. If it had no copy, one failure would then lose an acknowledged key.
#[test]
fn a_majority_decides_a_round_only_if_the_other_replica_has_the_key() {
    for (kind, op, is_early) in [(Kind::Value, incr(), true), (Kind::Tombstone, add("1"), false)] {
        let mut race = Race::new(&key(), None, &[(op, None)]).writing_by_majority();
        let value = if kind == Kind::Value { "1" } else { "" }.into();
        race.store(Entry { kind, value, token: Token(NOW.0), ..Entry::default() }, NOW);
        let mut race = race.recalled_by(&[0]);
        race.forget(0, 2);
        race.step(0, false);
        assert_eq!(race.sidecars[0].phases, ["fast-round"]);
        assert_eq!(race.sidecars[0].reply.is_some(), is_early, "{kind:?}");
    }
}

/// The reader has seen a stale copy on node 0, which is removed just before the offer gets there.
#[test]
fn a_reader_that_stalls_does_not_erase_a_round_that_was_decided_meanwhile() {
    let sidecars = [(add("a"), None), (Op::Fetch(Fetch::default()), None), (add("b"), None)];
    let mut race = Race::new(&key(), Some("stale"), &sidecars);
    race.sidecars[1].transaction = Transaction::new(key(), Task::Resolve, 1);
    "eE".chars().for_each(|step| race.take(step));
    (1..3).for_each(|node| race.deliver(0, Some(node), false));
    (0..4).for_each(|_| race.step(1, false));
    (0..2).for_each(|node| race.deliver(1, Some(node), false));
    race.take('r');
    race.deliver(0, Some(0), false);
    race.sidecars[0].is_over = true;
    race.elapsed += Duration::from_millis(150);
    assert_eq!(race.play("").result(), "Stored a NotStored -> [a]");
}
