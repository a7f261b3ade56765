//! Updates that race each other, a plain write or a flush.

use super::*;

#[test]
fn an_update_takes_only_the_phases_that_it_needs() {
    for (value, op, cut, phases) in [
        (Some("1"), incr(), None, "read commit repair"),
        (Some("1"), incr(), Some(2), "read commit repair"),
        (Some("1"), incr(), Some(0), "read elect promise commit repair"),
        (Some("1"), add("2"), None, "fast-round read"),
        (None, add("2"), None, "fast-round commit"),
        (None, add("2"), Some(0), "fast-round commit"),
        (None, incr(), None, "read"),
        (None, incr(), Some(2), "read repair"),
    ] {
        let key = key();
        let race = Race::new(&key, value, &[(op, cut)]).play("");
        assert_eq!(race.sidecars[0].phases.join(" "), phases, "{value:?} {cut:?}");
    }
}

#[test]
fn racing_increments_apply_exactly_once_or_say_that_they_cannot_tell() {
    for (script, b_is_cut_from, result) in [
        // Both read, and the arbiter's CAS picks one.
        ("abab", None, "2 3 -> [3]"),
        ("abba", None, "3 2 -> [3]"),
        // The second builds on a commit that is on the arbiter alone.
        ("aabbb", None, "2 3 -> [3]"),
        // A commit whose answer is lost is found again by its tag.
        ("aAbbb", None, "2 3 -> [3]"),
        // The second elects another arbiter, and the first's commit is shut out.
        ("aabbbbb", Some(0), "3 2 -> [3]"),
        // The first's repair comes before the promises, so the election is lost.
        ("aaba", Some(0), "2 3 -> [3]"),
        // The arbiter restarts with the only copy of a commit.
        ("aarbbbbbb", None, "3 2 -> [3]"),
        // A plain write covers a commit. With the arbiter in office, the commit came before it.
        ("aas", None, "2 51 -> [51]"),
        // With the arbiter replaced, or the commit unconfirmed, that cannot be told.
        ("aabbbbbs", Some(0), "unknown 2 -> [50]"),
        ("aAs", None, "unknown 51 -> [51]"),
    ] {
        let key = key();
        let race = Race::new(&key, Some("1"), &[(incr(), None), (incr(), b_is_cut_from)]);
        assert_eq!(race.play(script).result(), result, "{script}");
    }
}

#[test]
fn in_any_order_and_under_any_one_cut_a_lock_has_one_taker_and_a_delete_one_winner() {
    let delete = || Op::Delete(Delete::default());
    for order in 0..1_u32 << 10 {
        let script: String =
            (0..10).map(|bit| if order >> bit & 1 == 0 { 'a' } else { 'b' }).collect();
        for cut in [None, Some(0), Some(1)] {
            let key = key();
            let result =
                |value, a, b| Race::new(&key, value, &[(a, None), (b, cut)]).play(&script).result();
            let lock = result(None, add("a"), add("b"));
            assert!(
                ["Stored NotStored -> [a]", "NotStored Stored -> [b]"].contains(&&*lock),
                "{script} {cut:?}: {lock}"
            );
            let gone = result(Some("1"), delete(), delete());
            assert!(
                ["Deleted NotFound -> []", "NotFound Deleted -> []"].contains(&&*gone),
                "{script} {cut:?}: {gone}"
            );
        }
    }
}

/// The two share only node 2, which has no room for the mark.
#[test]
fn an_election_whose_deposed_mark_is_refused_does_not_repeat_a_number() {
    let key = key();
    let mut race = Race::new(&key, Some("1"), &[(incr(), Some(1)), (incr(), Some(0))]);
    race.nodes[2].refuses_next_mark = true;
    assert_eq!(race.play(&format!("aa{}s", "b".repeat(20))).result(), "unknown 2 -> [50]");
}

/// The second is cut from the arbiter, and writes to a node that has just refused the first.
#[test]
fn an_update_that_two_nodes_have_refused_does_not_rest_on_the_third_alone() {
    let key = key();
    let mut race = Race::new(&key, Some("1"), &[(incr(), None), (incr(), Some(0))]);
    (0..2).for_each(|_| race.step(0, false));
    race.nodes[1].is_full = true;
    race.deliver(0, Some(1), false);
    (0..20).for_each(|_| race.step(1, false));
    race.nodes[2].is_full = true;
    assert_eq!(race.play("").result(), "unknown NotFound -> [2]");
}

/// The refusal is an eviction, and with the node that is down that makes a majority.
#[test]
fn while_a_node_is_down_another_that_refuses_a_write_loses_the_key_for_good() {
    let mut race = Race::new(&key(), Some("1"), &[(incr(), Some(2)), (incr(), Some(2))]);
    race.pace = Duration::from_millis(10);
    race.nodes[1].is_full = true;
    let race = race.play("");
    assert_eq!(race.result(), "unknown NotFound -> [1]");
    // The miss has replaced the last copy that could make a majority with the node that is down.
    let mut items = race.nodes[..2].iter().filter_map(|node| node.item.as_ref());
    assert!(items.all(|item| Copy::decode(item, NOW).version == Version::NONE));
}

/// The tombstone takes a new arbiter, and the last place that held the second's tag.
#[test]
fn an_update_that_others_have_built_on_is_still_known_after_it_has_settled_an_expiry() {
    let (key, create) = (key(), Op::Store(Store::new(Mode::Add, "1".into(), 0, Ttl(3))));
    let ops = [create, incr(), incr(), incr(), incr()].map(|op| (op, None));
    let mut race = Race::new(&key, None, &ops);
    for (sidecar, steps) in [(0, 10), (1, 2), (2, 10), (3, 10), (4, 10)] {
        (0..steps).for_each(|_| race.step(sidecar, false));
    }
    race.elapsed = Duration::from_millis(2100);
    assert_eq!(race.play("r").result(), "Stored 2 3 4 5 -> []");
}

#[test]
fn an_update_counts_as_overwritten_only_if_something_shows_that_it_was() {
    for (refusers, script, result) in [
        (&[1][..], "s", "2 -> [50]"),
        // No replica is left with a trace of it, and there has been no later write.
        (&[], "reE", "unknown -> []"),
        // The same, and then a write that has owed nothing to it.
        (&[1, 2], "rs", "unknown -> [50]"),
    ] {
        let key = key();
        let mut race = Race::new(&key, Some("1"), &[(incr(), None)]);
        "aa".chars().for_each(|step| race.take(step));
        for &node in refusers {
            race.nodes[node].is_full = true;
            race.deliver(0, Some(node), false);
        }
        assert_eq!(race.play(script).result(), result, "{refusers:?} {script}");
    }
}

#[test]
fn an_update_that_was_committed_before_a_flush_does_not_bring_its_value_back() {
    let race = Race::new(&key(), Some("1"), &[(incr(), None), (add("new"), None)]);
    assert_eq!(race.play(&format!("aaf{}F", "b".repeat(60))).result(), "2 Stored -> [new]");
}

/// The others cannot reach the first's arbiter, so they elect one of their own.
#[test]
fn an_update_learns_its_fate_after_an_election_and_many_later_updates() {
    for (reaches_another, first_reply) in [(true, "2"), (false, "10")] {
        let sidecars: Vec<_> = (0..9).map(|n| (incr(), Some(0).filter(|_| n > 0))).collect();
        let mut race = Race::new(&key(), Some("1"), &sidecars);
        (0..2).for_each(|_| race.step(0, false));
        if reaches_another {
            race.deliver(0, Some(1), false);
        }
        for other in 1..9 {
            (0..20).for_each(|_| race.step(other, false));
        }
        let result = race.play("").result();
        assert!(result.starts_with(first_reply) && result.ends_with("[10]"), "{result}");
    }
}

#[test]
fn a_new_key_that_has_missed_stays_gone_when_its_last_holder_returns() {
    let mut race = Race::new(&key(), None, &[(add("1"), None), (incr(), Some(0)), (incr(), None)]);
    race.pace = Duration::from_millis(5);
    assert_eq!(race.play("aaaaaaaae").result(), "Stored NotFound NotFound -> [1]");
}

/// The first commits on node 0 and hears nothing. Cut from that node, it elects node 1 and commits
/// again. The second then builds on the first commit.
#[test]
fn a_commit_that_seemed_shut_out_is_not_forgotten_while_the_next_can_still_lose() {
    for later_steps in 0..6 {
        let mut race = Race::new(&key(), Some("1"), &[(incr(), None), (incr(), Some(1))]);
        "aA".chars().for_each(|step| race.take(step));
        race.sidecars[0].cut = Cut(Some(0));
        "aaaabbb".chars().for_each(|step| race.take(step));
        (0..later_steps).for_each(|_| race.take('a'));
        (0..20).for_each(|_| race.take('b'));
        race.sidecars[0].cut = Cut(None);
        let result = race.play("").result();
        assert!(["2 3 -> [3]", "3 2 -> [3]"].contains(&&*result), "{later_steps}: {result}");
    }
}

/// Node 2 has been left with the later of two sets, and reads have returned the other.
#[test]
fn crossed_sets_stay_settled_whichever_write_of_their_repair_is_refused() {
    for (refuser, steps) in (0..NODES).flat_map(|node| (0..5).map(move |steps| (node, steps))) {
        let read = || (Op::Fetch(Fetch::default()), None);
        let mut race = Race::new(&key(), None, &[read(), read()]).crossed("1", "2");
        (0..steps).for_each(|_| race.take('a'));
        race.nodes[refuser].is_full = true;
        assert_eq!(race.play("").result(), "1 1 -> [1]", "node {refuser}, step {steps}");
    }
}

/// The later set has reached node 2 alone. The second cannot reach node 0, and so finds no majority
/// against it.
#[test]
fn a_set_that_was_cut_short_stays_once_a_read_has_returned_it() {
    for steps in 0..5 {
        let read = |cut| (Op::Fetch(Fetch::default()), cut);
        let mut race = Race::new(&key(), None, &[read(None), read(Some(0)), read(None)]);
        race = race.crossed("1", "2");
        (0..steps).for_each(|_| race.take('a'));
        (0..20).for_each(|_| race.take('b'));
        let result = race.play("").result();
        assert!(result.ends_with("1 1 -> [1]") || result.ends_with("2 2 -> [2]"), "{result}");
    }
}

/// The two share only node 2, whose tombstone expires between the first's commit and its repair.
#[test]
fn an_election_leaves_its_mark_on_a_replica_that_has_lost_the_key() {
    let sidecars =
        [(add("a"), Some(1)), (add("b"), Some(0)), (Op::Delete(Delete::default()), None)];
    let mut race = Race::new(&key(), Some("1"), &sidecars);
    (0..3).for_each(|_| race.step(2, false));
    race.elapsed = Duration::from_secs(3);
    (0..2).for_each(|index| race.sidecars[index].transaction.guess = Guess::None);
    let race = race.play(&format!("aae{}", "b".repeat(20)));
    assert_eq!(race.result(), "NotStored Stored Deleted -> [b]");
}

/// Node 1 is cut off, and the first has waited for it. Its commit is then left on node 0 alone, since
/// node 2 evicts the tombstone, and the second gives it up as lost.
#[test]
fn a_lock_that_was_given_up_after_a_slow_read_is_not_granted() {
    for ttl in [Ttl::FOREVER, Ttl(1)] {
        let lock = Op::Store(Store::new(Mode::Add, "a".into(), 0, ttl));
        let mut race = Race::new(&key(), None, &[(lock, Some(1)), (add("b"), Some(1))]).deleted(3);
        (0..2).for_each(|index| race.sidecars[index].transaction.guess = Guess::None);
        race.deliver(0, Some(0), false);
        race.elapsed += Duration::from_millis(100);
        "aae".chars().for_each(|step| race.take(step));
        assert_eq!(race.play(&"b".repeat(300)).result(), "unknown Stored -> [b]", "{ttl:?}");
    }
}

/// The first's commit reaches node 0 alone, from which the second is cut off.
#[test]
fn a_lock_is_not_granted_twice_when_the_tombstone_that_it_replaces_expires() {
    let mut race = Race::new(&key(), None, &[(add("a"), None), (add("b"), Some(0))]).deleted(1);
    race.run_until(0, "repair");
    for node in &mut race.nodes {
        node.item.take_if(|item| item.ttl == Some(1));
    }
    assert_eq!(race.play(&"b".repeat(20)).result(), "NotStored Stored -> [b]");
}

/// The same, after the third was killed between its promises and its commit.
#[test]
fn a_lock_is_not_granted_twice_when_the_placeholders_that_it_replaces_expire() {
    let sidecars = [(add("a"), None), (add("b"), Some(0)), (add("c"), None)];
    let mut race = Race::new(&key(), None, &sidecars);
    (0..3).for_each(|index| race.sidecars[index].transaction.guess = Guess::None);
    race.run_until(2, "commit");
    (race.sidecars[2].is_over, race.elapsed) = (true, Duration::from_secs(3));
    race.nodes.iter_mut().flat_map(|node| &mut node.item).for_each(|item| item.ttl = Some(1));
    race.run_until(0, "repair");
    for node in &mut race.nodes {
        node.item.take_if(|item| item.ttl == Some(1));
    }
    assert_eq!(race.play(&"b".repeat(20)).result(), "NotStored Stored stuck -> [b]");
}

/// Node 2 has missed the key, and then promised to take the delete. That makes it count as a holder.
#[test]
fn a_miss_that_rests_on_a_delete_under_way_is_not_followed_by_a_hit() {
    let read = |cut| (Op::Fetch(Fetch::default()), Some(cut));
    let delete = (Op::Delete(Delete::default()), None);
    let mut race = Race::new(&key(), None, &[(add("1"), Some(2)), delete, read(1), read(0)]);
    (0..5).for_each(|_| race.step(0, false));
    race.run_until(1, "repair");
    for reader in [2, 3] {
        (0..20).for_each(|_| race.step(reader, false));
    }
    assert_eq!(race.play("").result(), "Stored Deleted NotFound NotFound -> []");
}

/// The second is cut from node 1, and has read the witness just before the key reached it.
#[test]
fn an_election_that_fails_leaves_the_copy_that_it_took_for_a_lone_one() {
    let sidecars = [(add("1"), None), (add("2"), Some(1)), (incr(), Some(1))];
    let mut race = Race::new(&key(), None, &sidecars);
    race.view.nodes[2].is_witness = true;
    race.sidecars[1].transaction.guess = Guess::None;
    (0..5).for_each(|_| race.step(0, false));
    race.elapsed += Duration::from_secs(3);
    let header = race.nodes[2].item.take();
    "bb".chars().for_each(|step| race.take(step));
    race.nodes[2].item = header;
    "bb".chars().for_each(|step| race.take(step));
    (0..300).for_each(|_| race.step(2, false));
    assert!(race.play("").result().starts_with("Stored NotStored 2"));
}
