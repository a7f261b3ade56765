//! Updates whose copies are on nodes that are behind.

use super::*;

fn with_debts(mut race: Race, nodes: &[usize]) -> Race {
    for &node in nodes {
        race.view.nodes[node].trust.behind_since = Some(NOW - Duration::from_secs(10));
    }
    race
}

/// Runs the first sidecar until its commit is on its way.
fn until_commit(race: &mut Race) {
    while race.sidecars[0].transaction.phase.name() != "commit" {
        race.step(0, false);
    }
}

/// Two sidecars want a lock. The first has every promise, and its commit is on its way to node 0.
fn lock_committing_on_a_node_that_is_behind() -> Race {
    let mut race = with_debts(
        Race::new(&key(), None, &[(add("a"), None), (add("b"), None)]).without_majority(),
        &[0],
    );
    until_commit(&mut race);
    race
}

/// The first finds the value only on a node that is behind, and is too late to remove it.
#[test]
fn a_key_is_not_reported_absent_if_its_doubted_copy_was_kept_after_all() {
    let key = key();
    let mut race = Race::new(&key, Some("1"), &[(incr(), None), (incr(), None)]);
    race.view.nodes[0].trust.behind_since = Some(NOW);
    "eEa".chars().for_each(|step| race.take(step));
    assert_eq!(race.sidecars[0].transaction.phase.name(), "repair");
    race.view.nodes[0].trust.behind_since = None;
    assert_eq!(race.play(&"b".repeat(20)).result(), "3 2 -> [3]");
}

#[test]
fn a_lock_that_both_trusted_nodes_refuse_is_not_granted_twice() {
    for rival_steps in [0, 20] {
        let mut race = lock_committing_on_a_node_that_is_behind();
        (race.nodes[1].is_full, race.nodes[2].is_full) = (true, true);
        while race.nodes[1].is_full {
            race.step(0, false);
        }
        assert_eq!(race.play(&"b".repeat(rival_steps)).result(), "unknown Stored -> [b]");
    }
}

/// It is the second whose writes are refused, so the first cannot tell what erased its promises.
#[test]
fn a_lock_whose_promises_were_erased_by_a_rivals_refused_writes_is_not_granted_twice() {
    for rival_steps in [0, 20] {
        let mut race = lock_committing_on_a_node_that_is_behind();
        race.step(0, false);
        let script = format!("eE{}", "b".repeat(rival_steps));
        assert_eq!(race.play(&script).result(), "unknown Stored -> [b]");
    }
}

/// The first's majority is node 0, which is behind, and node 2, which its write has yet to reach.
#[test]
fn under_require_majority_a_write_is_left_on_the_one_replica_of_its_majority_that_is_behind() {
    let key = key();
    let race = Race::new(&key, None, &[(add("1"), Some(1)), (incr(), None)]);
    let mut race = with_debts(race, &[0]);
    until_commit(&mut race);
    race.deliver(0, Some(0), false);
    (0..200).for_each(|_| race.step(1, false));
    assert!(race.nodes[0].item.is_some());
    assert_eq!(race.play("").result(), "Stored 2 -> [2]");
}

/// Only nodes 0 and 1 have the first's write, and node 2 has yet to get its debt.
#[test]
fn a_request_that_is_already_old_still_waits_for_a_write_that_is_under_way() {
    let key = key();
    let race = Race::new(&key, None, &[(add("a"), Some(2)), (add("b"), Some(0))]);
    let mut race = with_debts(race, &[0, 1]);
    // The first has not heard of one of the debts, or it would have no witness.
    let trust = race.view.nodes[0].trust.behind_since.take();
    race.elapsed = Duration::from_secs(1);
    (0..10).for_each(|_| race.step(0, false));
    race.view.nodes[0].trust.behind_since = trust;
    (0..200).for_each(|_| race.step(1, false));
    race.view.nodes[2].trust.behind_since = Some(NOW + race.elapsed);
    race.view.nodes[1].trust.behind_since = None;
    assert_eq!(race.play("").result(), "Stored NotStored -> [a]");
}

/// The second tires of waiting, and elects node 0. The first's commit is then stored on the two
/// others, which turn out to be behind.
#[test]
fn a_reserved_lock_that_was_dropped_from_its_majority_is_not_granted_twice() {
    let mut race =
        Race::new(&key(), None, &[(add("a"), None), (add("b"), None)]).without_majority();
    until_commit(&mut race);
    while race.sidecars[1].transaction.phase.name() != "promise" {
        race.step(1, false);
    }
    race.step(0, false);
    let race = with_debts(race, &[1, 2]).play(&["a".repeat(400), "b".repeat(400)].concat());
    assert_eq!(race.result(), "unknown Stored -> [b]");
}
