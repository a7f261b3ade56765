//! Whether the answers to a read agree.

use bytes::Bytes;

use super::quorum::majority_of;
use crate::node::Found;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It takes another answer.
    Open,
    Hit,
    Miss,
    Differ,
}

pub struct Tally {
    hits_needed: usize,
    misses_needed: usize,
    /// How many hits it waits for, as long as no replica stalls.
    hits_awaited: usize,
    hits: usize,
    misses: usize,
    fingerprint: u32,
    /// From the first answer that had one. No stored value is empty, since it has a header.
    value: Bytes,
}

impl Tally {
    /// `wanted` answers are to agree, of so many `replicas`. A miss always takes a majority, since
    /// each replica evicts by itself.
    #[inline]
    pub fn new(wanted: usize, replicas: usize) -> Self {
        Self {
            hits_needed: wanted,
            misses_needed: wanted.max(majority_of(replicas)),
            hits_awaited: 0,
            hits: 0,
            misses: 0,
            fingerprint: 0,
            value: Bytes::new(),
        }
    }

    #[inline(always)]
    pub fn count_hit(&mut self, found: &mut Found) -> Verdict {
        if self.misses > 0 || self.hits > 0 && found.flags != self.fingerprint {
            return Verdict::Differ;
        }
        (self.hits, self.fingerprint) = (self.hits + 1, found.flags);
        if !self.has_value() && !found.value.is_empty() {
            std::mem::swap(&mut self.value, &mut found.value);
        }
        self.verdict()
    }

    /// Has it wait for more hits than it needs. With 0 it does so no longer.
    pub fn await_hits(&mut self, hits: usize) -> Verdict {
        self.hits_awaited = hits;
        self.verdict()
    }

    #[inline]
    fn verdict(&self) -> Verdict {
        let has_enough = self.hits >= self.hits_needed.max(self.hits_awaited);
        if has_enough && self.has_value() { Verdict::Hit } else { Verdict::Open }
    }

    #[inline]
    pub fn count_miss(&mut self) -> Verdict {
        self.misses += 1;
        match self.hits {
            0 if self.misses >= self.misses_needed => Verdict::Miss,
            0 => Verdict::Open,
            _ => Verdict::Differ,
        }
    }

    #[inline]
    pub fn has_value(&self) -> bool {
        !self.value.is_empty()
    }

    /// Its fingerprint, and what is stored.
    #[inline]
    pub fn take_item(&mut self) -> (u32, Bytes) {
        (self.fingerprint, std::mem::take(&mut self.value))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A capital is a hit with its value, a small letter one without, and `-` a miss.
    #[test]
    fn a_read_is_settled_by_the_first_answers_that_are_enough() {
        for (wanted, replicas, answers, verdict) in [
            (2, 3, "A", Verdict::Open),
            (2, 3, "aA", Verdict::Hit),
            (2, 3, "aa", Verdict::Open),
            (2, 3, "aaA", Verdict::Hit),
            (2, 3, "Ab", Verdict::Differ),
            (2, 3, "A-", Verdict::Differ),
            (2, 3, "-A", Verdict::Differ),
            (2, 3, "--", Verdict::Miss),
            (3, 5, "--", Verdict::Open),
            (1, 3, "A", Verdict::Hit),
            (1, 3, "-", Verdict::Open),
            (1, 3, "-a", Verdict::Differ),
            (1, 3, "--", Verdict::Miss),
            (1, 1, "-", Verdict::Miss),
            (1, 4, "--", Verdict::Open),
            (1, 4, "---", Verdict::Miss),
        ] {
            let mut tally = Tally::new(wanted, replicas);
            let count = |answer: char| {
                let value = if answer.is_uppercase() { "value" } else { "" }.into();
                let found = &mut Found {
                    flags: answer.to_ascii_lowercase().into(),
                    value,
                    ..Found::default()
                };
                if answer == '-' { tally.count_miss() } else { tally.count_hit(found) }
            };
            let verdicts: Vec<_> = answers.chars().map(count).collect();
            let (last, earlier) = verdicts.split_last().unwrap();
            assert!(*last == verdict && earlier.iter().all(|v| *v == Verdict::Open), "{answers}");
        }
    }
}
