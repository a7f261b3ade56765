//! How long the items that a node evicts had gone unused.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use tokio::time::Instant;

use crate::node::Stats;

/// A node that evicts what was used this lately is too small for sessions and locks.
pub const YOUNG: Duration = Duration::from_secs(600);
/// `stats items` is long, so a node that evicts all the time is asked for it only this often.
const ASK_EVERY: Duration = Duration::from_secs(10);
/// The youngest eviction is shown for this long.
const REMEMBERED_FOR: Duration = Duration::from_secs(300);
const SLAB_CLASSES: u32 = 64;

#[derive(Default)]
pub struct EvictionWatch {
    /// Each slab class's evictions when the node was last asked. `None` while that is not known.
    counts: Option<BTreeMap<u32, u64>>,
    /// The node's total then.
    total: u64,
    asked_at: Option<Instant>,
    /// What each recent answer showed, and when.
    ages: VecDeque<(Duration, Instant)>,
}

impl EvictionWatch {
    /// For a node that has made so many evictions, at times that are not known.
    pub fn new(total: u64) -> Self {
        Self { counts: (total == 0).then(BTreeMap::new), ..Self::default() }
    }

    /// Whether the node should be asked for `stats items`, given its total of evictions.
    pub fn is_due(&self, total: u64, now: Instant) -> bool {
        total != self.total && self.asked_at.is_none_or(|at| now - at >= ASK_EVERY)
    }

    /// A class tells only of its last eviction, however long ago that was. So it counts only if it
    /// has evicted since the node was last asked.
    pub fn note(&mut self, total: u64, items: Option<&Stats>, now: Instant) {
        self.asked_at = Some(now);
        let Some(items) = items else { return };
        let stat = |class: u32, name: &str| items.number(&format!("items:{class}:{name}"));
        let counts = (0..SLAB_CLASSES).filter_map(|class| Some((class, stat(class, "evicted")?)));
        let counts: BTreeMap<u32, u64> = counts.collect();
        let has_evicted = |class: &&u32| {
            let before = |last: &BTreeMap<u32, u64>| last.get(class).copied().unwrap_or(0);
            self.counts.as_ref().is_some_and(|last| counts[class] > before(last))
        };
        let ages = counts.keys().filter(has_evicted).filter_map(|&it| stat(it, "evicted_time"));
        let youngest = ages.min().map(|age| (Duration::from_secs(age), now));
        self.ages.retain(|&(_, at)| now - at < REMEMBERED_FOR);
        self.ages.extend(youngest);
        // A class that is empty for a moment is left out of the answer.
        self.counts.get_or_insert_default().extend(counts);
        self.total = total;
    }

    /// The shortest time for which a lately evicted item had gone unused.
    pub fn youngest(&self, now: Instant) -> Option<Duration> {
        let recent = self.ages.iter().filter(|&&(_, at)| now - at < REMEMBERED_FOR);
        recent.map(|&(age, _)| age).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For each class, its count and the age of its last eviction.
    fn items(classes: &[(u32, u64, u64)]) -> Stats {
        let fields = classes.iter().flat_map(|(class, count, age)| {
            [("evicted", count), ("evicted_time", age)]
                .map(|(name, value)| (format!("items:{class}:{name}"), value.to_string()))
        });
        fields.collect()
    }

    #[test]
    fn only_a_class_that_has_just_evicted_tells_the_age() {
        let (mut watch, start) = (EvictionWatch::new(15), Instant::now());
        let at = |seconds| start + Duration::from_secs(seconds);
        assert!(watch.is_due(15, start));
        watch.note(15, Some(&items(&[(1, 5, 2), (2, 10, 9000)])), start);
        assert_eq!(watch.youngest(start), None);
        assert!(!watch.is_due(20, at(5)) && !watch.is_due(15, at(60)) && watch.is_due(20, at(10)));

        watch.note(20, Some(&items(&[(1, 5, 2), (2, 15, 8000)])), at(10));
        assert_eq!(watch.youngest(at(10)), Some(Duration::from_secs(8000)));
        watch.note(21, Some(&items(&[(1, 6, 30), (2, 15, 8000)])), at(20));
        watch.note(22, Some(&items(&[(1, 6, 30), (2, 16, 8000)])), at(30));
        assert_eq!(watch.youngest(at(300)), Some(Duration::from_secs(30)));
        assert_eq!(watch.youngest(at(320)), Some(Duration::from_secs(8000)));
        assert_eq!(watch.youngest(at(330)), None);
    }
}
