//! The short way for replicas that agree, held against the general one.

use super::*;

/// Two sidecars race through a script that the seed gives.
fn race(seed: u64, shortcut: Shortcut) -> (Race, bool) {
    let mut rng = SmallRng::seed_from_u64(seed);
    let touch = Op::Fetch(Fetch { touch: Some(Ttl(60)), ..Fetch::default() });
    let ops = [incr(), incr(), add("7"), Op::Delete(Delete::default()), touch];
    let mut sidecar = || {
        let op = ops[rng.random_range(0..ops.len())].clone();
        (op, Some(rng.random_range(0..4 * NODES)).filter(|&node| node < NODES))
    };
    let mut race = Race::new(&key(), Some("1"), &[sidecar(), sidecar()]);
    for Sidecar { transaction, .. } in &mut race.sidecars {
        transaction.guess = Guess::None;
        transaction.options.shortcut = shortcut;
    }
    let (steps, mut has_agreed) = (b"aaaaaabbbbbbABseEnrfF", false);
    for _ in 0..rng.random_range(1..10) {
        match steps.get(rng.random_range(0..steps.len() + 6)) {
            Some(&step) => race.take(step.into()),
            None => race.deliver(rng.random_range(0..2), Some(rng.random_range(0..NODES)), false),
        }
        let is_agreed = |own: &Sidecar| matches!(own.transaction.phase, Phase::AgreedCommit(..));
        has_agreed |= race.sidecars.iter().any(is_agreed);
    }
    (race.play(""), has_agreed)
}

#[test]
fn an_update_of_replicas_that_agree_does_exactly_what_the_general_phases_would() {
    let mut agreed = 0;
    for seed in 0..5000 {
        let ((short, has_agreed), (general, _)) =
            (race(seed, Shortcut::Agreement), race(seed, Shortcut::None));
        assert_eq!(short.log, general.log, "seed {seed}");
        agreed += usize::from(has_agreed);
    }
    assert!(agreed > 1500, "only {agreed} races went the short way");
}
