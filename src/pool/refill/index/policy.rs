//! When the key index is compacted, and how much of it.
//!
//! Each merged run is several times as long as the next, so a name is rewritten only a few times.
//! Asking the nodes about every name costs more, and waits until many must be of keys that are gone.

use std::time::Duration;

use super::catalog::{Merged, Run};
use crate::clock::Timestamp;

/// A run is merged with names of which there are at least one for every so many of its own.
const GROWTH: u64 = 4;
/// With the shorter runs, the index then has less than two names for each key.
const NAMES_PER_100_ITEMS: u64 = 130;
const SHORTEST_REST: Duration = Duration::from_secs(2);
/// Rests grow with the index, so that these are the most names that it works through in a second.
const MERGE_RATE: u64 = 200_000;
const PRUNE_RATE: u64 = 20_000;
/// The nodes count items that have expired, so their numbers can hide that names are dead.
const ROUTINE_REST: Duration = Duration::from_secs(30);
const ROUTINE_PRUNE_RATE: u64 = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    /// Merge the settled logs, and those runs that are [`absorbed`] by them.
    Merge,
    /// Merge all that is settled, without the names of keys that are gone.
    Prune,
}

/// `runs` are the merged ones and the logs that have settled.
/// `items` is how many keys the nodes hold, if all of them are there to be asked.
pub fn due(runs: &[Run], items: Option<u64>, now: Timestamp) -> Option<Work> {
    let rest = |least: Duration, names: u64, rate: u64| least + Duration::from_secs(names / rate);
    let is_prune_due = longest(runs).zip(items).is_some_and(
        |(Merged { names, pruned_at, pruned_to, .. }, items)| {
            let age = now.distance(pruned_at);
            pruned_to > 0
                || is_bloated(names, items) && age >= rest(SHORTEST_REST, names, PRUNE_RATE)
                || age >= rest(ROUTINE_REST, names, ROUTINE_PRUNE_RATE)
        },
    );
    let has_rested = runs.iter().all(|run| {
        let is_rested = |Merged { names, .. }| {
            now.distance(run.made_at) >= rest(SHORTEST_REST, names, MERGE_RATE)
        };
        run.merged().is_none_or(is_rested)
    });
    if has_rested && runs.iter().any(|run| run.merged().is_none()) {
        Some(Work::Merge)
    } else {
        is_prune_due.then_some(Work::Prune)
    }
}

pub fn is_bloated(names: u64, items: u64) -> bool {
    names > items.saturating_mul(NAMES_PER_100_ITEMS) / 100
}

/// The merged runs that are to be merged again, with logs of so many names.
pub fn absorbed(runs: &[Run], work: Work, mut names: u64) -> Vec<Run> {
    let mut merged: Vec<(u64, Run)> =
        runs.iter().filter_map(|&run| Some((run.merged()?.names, run))).collect();
    merged.sort_unstable();
    let is_absorbed = |&(own, _): &(u64, Run)| {
        let is_short = own <= names.saturating_mul(GROWTH);
        names = names.saturating_add(own);
        is_short || work == Work::Prune
    };
    merged.into_iter().take_while(is_absorbed).map(|(_, run)| run).collect()
}

pub fn longest(runs: &[Run]) -> Option<Merged> {
    runs.iter().filter_map(|run| run.merged()).max_by_key(|merged| merged.names)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pool::refill::index::catalog::RunKind;

    const NOW: Timestamp = Timestamp(1_800_000_000_000_000_000);

    fn log(age: u64) -> Run {
        Run { id: 0, made_at: NOW - Duration::from_secs(age), kind: RunKind::Log }
    }

    fn merged(names: u64, age: u64) -> Run {
        let pruned_at = log(age).made_at;
        Run {
            kind: RunKind::Merged(Merged { segments: 1, names, pruned_at, pruned_to: 0 }),
            ..log(age)
        }
    }

    #[test]
    fn logs_are_merged_first_and_names_are_pruned_once_too_many_or_old() {
        for (runs, items, work) in [
            (vec![], Some(0), None),
            (vec![log(17)], None, Some(Work::Merge)),
            (vec![log(17), merged(1000, 1)], Some(0), None),
            (vec![merged(1000, 6)], Some(800), None),
            (vec![merged(1000, 6)], Some(700), Some(Work::Prune)),
            (vec![log(17), merged(1000, 6)], Some(700), Some(Work::Merge)),
            (vec![merged(1000, 6)], None, None),
            (vec![merged(1000, 31)], Some(1000), Some(Work::Prune)),
            (vec![merged(1_000_000, 600)], Some(1_000_000), None),
        ] {
            assert_eq!(due(&runs, items, NOW), work, "{runs:?} {items:?}");
        }
    }

    #[test]
    fn a_merge_leaves_alone_the_runs_that_are_far_longer() {
        let runs = [merged(10_000, 9), log(20), merged(10, 9), merged(400, 9)];
        for (work, names, count) in
            [(Work::Merge, 2, 0), (Work::Merge, 3, 1), (Work::Merge, 90, 2), (Work::Prune, 0, 3)]
        {
            assert_eq!(absorbed(&runs, work, names).len(), count, "{work:?} {names}");
        }
    }
}
