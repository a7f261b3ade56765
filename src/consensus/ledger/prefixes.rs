//! Which key prefixes the sidecars have sent elsewhere, and when they came back.
//!
//! No data moves when a prefix is given to another pool. So if it is given back, the copies that
//! stayed here are stale.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::clock::Timestamp;

const MAX_PREFIXES: usize = 4096;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PrefixDates {
    pub left: Timestamp,
    pub returned: Timestamp,
}

impl PrefixDates {
    fn is_away(self) -> bool {
        self.left > self.returned
    }

    fn merge(self, other: Self) -> Self {
        Self { left: self.left.max(other.left), returned: self.returned.max(other.returned) }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Prefixes(pub(super) BTreeMap<String, PrefixDates>);

impl Prefixes {
    /// Takes in a sidecar's settings, which name some prefixes and say whose keys come here.
    pub fn follow<'a>(
        &mut self,
        named: impl Iterator<Item = &'a str>,
        comes_here: impl Fn(&str) -> bool,
        now: Timestamp,
    ) {
        for prefix in named {
            let shorter = self.0.iter().rfind(|(known, _)| prefix.starts_with(known.as_str()));
            self.record(prefix, shorter.map(|(_, dates)| *dates).unwrap_or_default());
        }
        for (prefix, dates) in &mut self.0 {
            let at = now.max(dates.left.max(dates.returned) + Duration::from_nanos(1));
            match (dates.is_away(), comes_here(prefix)) {
                (true, true) => dates.returned = at,
                (false, false) => dates.left = at,
                _ => {}
            }
        }
    }

    /// Each prefix that has come back, and when.
    pub fn returns(&self) -> impl Iterator<Item = (&str, Timestamp)> {
        let dates = self.0.iter().map(|(prefix, dates)| (prefix.as_str(), dates.returned));
        dates.filter(|&(_, at)| at > Timestamp::ZERO)
    }

    /// The prefixes that start with this one. They have dates of their own.
    pub fn longer_than(&self, prefix: &str) -> Vec<String> {
        let longer = self.0.keys().filter(|it| it.starts_with(prefix) && *it != prefix);
        longer.cloned().collect()
    }

    pub(super) fn record(&mut self, prefix: &str, dates: PrefixDates) {
        if self.0.len() < MAX_PREFIXES || self.0.contains_key(prefix) {
            let known = self.0.entry(prefix.into()).or_default();
            *known = known.merge(dates);
        }
    }

    pub(super) fn dates_mut(&mut self) -> impl Iterator<Item = &mut Timestamp> {
        self.0.values_mut().flat_map(|dates| [&mut dates.left, &mut dates.returned])
    }

    pub(super) fn keep_beyond(&mut self, other: &Self) {
        self.0.retain(|prefix, own| other.0.get(prefix).is_none_or(|it| it.merge(*own) != *it));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each step lists the prefixes of the settings. Those with a `+` come here.
    #[test]
    fn copies_are_void_only_where_a_prefix_has_been_away() {
        for (steps, expected) in [
            (&["+a b"][..], &[][..]),
            (&["+a", "+a +b"], &[]),
            (&["+a b", "+a +b"], &[("b", 2)]),
            (&["+a", "", "+a", "+a"], &[("a", 3)]),
            (&["a", "a +ab"], &[("ab", 2)]),
        ] {
            let mut prefixes = Prefixes::default();
            for (step, second) in steps.iter().zip(1..) {
                let named = step.split_whitespace().map(|word| word.trim_start_matches('+'));
                let comes_here =
                    |prefix: &str| step.split(' ').any(|it| it == format!("+{prefix}"));
                prefixes.follow(named, comes_here, Timestamp::from_secs(second));
            }
            let returns = prefixes.returns().map(|(prefix, at)| (prefix, at.as_secs()));
            assert_eq!(Vec::from_iter(returns), expected, "{steps:?}");
        }
    }
}
