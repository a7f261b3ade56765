//! Updates whose copies are on nodes that are behind.

use super::*;

fn with_debts(mut race: Race, nodes: &[usize]) -> Race {
    for &node in nodes {
        race.view.nodes[node].trust.is_behind = true;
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

/// The first's copy is on a minority, so the key does not exist.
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

#[test]
fn a_lock_is_refused_if_one_holder_is_away_and_another_replica_has_missed_it() {
    let key = key();
    let mut race = Race::new(&key, None, &[(add("a"), Some(2)), (add("b"), Some(0))]);
    (0..10).for_each(|_| race.step(0, false));
    (race.elapsed, race.pace) = (Duration::from_secs(5), Duration::from_millis(10));
    assert!(race.play("").result().starts_with("Stored Err(Server(\"too few nodes"));
}

/// The second tires of waiting, and elects node 0. The first's commit is then stored on the two
/// others, which turn out to be behind.
#[test]
fn a_reserved_lock_that_only_nodes_with_debts_took_is_not_granted_twice() {
    let mut race =
        Race::new(&key(), None, &[(add("a"), None), (add("b"), None)]).without_majority();
    until_commit(&mut race);
    while race.sidecars[1].transaction.phase.name() != "promise" {
        race.step(1, false);
    }
    race.step(0, false);
    let race = with_debts(race, &[1, 2]).play(&["a".repeat(400), "b".repeat(400)].concat());
    assert_eq!(race.result(), "Stored NotStored -> [a]");
}
