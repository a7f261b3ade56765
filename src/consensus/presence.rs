//! Whether a key exists, which is decided by counting its copies.
//!
//! An acknowledged write has overwritten a majority of the key's replicas, so stale copies are
//! always a minority. A value is therefore served or copied only if a majority hold some version
//! of the key. Otherwise it is a miss, and stays one.

use super::view::Trust;

/// How many of a key's `replicas` have to hold it. With an even number, half of them are enough,
/// since no write can miss that many.
pub fn holders_needed(replicas: usize) -> usize {
    replicas.div_ceil(2)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    Present,
    /// A majority has no copy.
    Absent,
    /// Too few hold a copy, and the ledger says that the others have missed no write. The copies
    /// have to go, or they could make a majority again with a replica that is away.
    PresumedAbsent,
    /// It depends on a replica that is away.
    Unknown,
}

/// What one replica answered.
#[derive(Clone, Copy, Debug)]
pub struct Vote {
    pub has_copy: bool,
    /// Other software wrote that copy.
    pub is_foreign: bool,
    pub trust: Trust,
}

/// The replicas of a key on the ring that holds the keys.
#[derive(Clone, Copy, Debug)]
pub struct Electorate {
    pub size: usize,
    /// How many of them are gone for good. They count as empty.
    pub forgotten: usize,
    pub requires_majority: bool,
}

impl Electorate {
    pub fn presence(self, votes: &[Vote]) -> Presence {
        let count = |is_counted: fn(&Vote) -> bool| votes.iter().filter(|v| is_counted(v)).count();
        if !self.requires_majority && !self.can_count(votes) {
            let trusted = count(|vote| vote.trust.is_trusted());
            let holders = count(|vote| !vote.trust.is_behind && vote.has_copy);
            let is_denied = trusted > 0 && holders == 0;
            return if is_denied { Presence::PresumedAbsent } else { Presence::Present };
        }
        // Where a majority has no data, one holder is enough: a node that has outlived the others,
        // or a warm server of a new cluster. One that has merely lost its marks is neither.
        let (holders, needed) = (count(|vote| vote.has_copy), holders_needed(self.size));
        if self.is_majority(count(|vote| !vote.trust.is_filled) + self.forgotten) {
            let sources = count(|vote| {
                vote.has_copy && !vote.trust.is_behind && (vote.trust.is_filled || vote.is_foreign)
            });
            let is_present = sources > 0 || holders >= needed || votes.is_empty();
            return if is_present { Presence::Present } else { Presence::PresumedAbsent };
        }
        // These may lack the key only because they were never given it.
        let excused = count(|vote| !vote.has_copy && !vote.trust.is_trusted());
        if self.is_majority(votes.len() - holders + self.forgotten) {
            Presence::Absent
        } else if holders >= needed {
            Presence::Present
        } else if holders + excused < needed {
            Presence::PresumedAbsent
        } else {
            Presence::Unknown
        }
    }

    /// Without `require_majority`, writes go on while most replicas are out. Counting then says
    /// nothing, and a copy on a node that is not behind wins.
    fn can_count(self, votes: &[Vote]) -> bool {
        let trusted = votes.iter().filter(|vote| vote.trust.is_trusted()).count();
        self.size >= 3 && self.is_majority(trusted)
    }

    /// How many have not been forgotten.
    pub fn remaining(self) -> usize {
        self.size - self.forgotten
    }

    pub fn is_majority(self, count: usize) -> bool {
        count * 2 > self.size
    }
}

#[cfg(test)]
mod tests {
    use super::Presence::{Absent, Present, PresumedAbsent, Unknown};
    use super::*;

    /// One letter a replica: `t`rusted, `b`ehind, `e`mptied, `f`orgotten, or `-` for one that is
    /// away. A capital has a copy, and `W` is a warm server with a foreign one.
    fn presence(replicas: &str, requires_majority: bool) -> Presence {
        let vote = |letter: char| Vote {
            has_copy: letter.is_uppercase(),
            is_foreign: letter == 'W',
            trust: Trust { is_filled: !"eEW".contains(letter), is_behind: "bB".contains(letter) },
        };
        let votes: Vec<Vote> = replicas.chars().filter(|c| !"-f".contains(*c)).map(vote).collect();
        let forgotten = replicas.matches('f').count();
        Electorate { size: replicas.len(), forgotten, requires_majority }.presence(&votes)
    }

    #[test]
    fn a_key_exists_if_a_majority_has_a_copy() {
        for (replicas, expected) in [
            ("TTt", Present),
            ("BBt", Present),
            ("TB-", Present),
            ("Ttt", Absent),
            ("Tbb", Absent),
            ("Tte", Absent),
            ("Tbf", Absent),
            ("Tt-", PresumedAbsent),
            ("Bt-", PresumedAbsent),
            ("Tb-", Unknown),
            ("Te-", Unknown),
            ("T", Present),
            ("Tt", Present),
            ("TTtt", Present),
            ("Ttt-", PresumedAbsent),
            ("TTtt-", PresumedAbsent),
            ("TTtb-", Unknown),
            ("BBttt", Absent),
        ] {
            assert_eq!(presence(replicas, true), expected, "{replicas}");
        }
    }

    #[test]
    fn one_holder_is_enough_where_a_majority_has_no_data() {
        for (replicas, expected) in [
            ("Wee", Present),
            ("Eee", PresumedAbsent),
            ("EEe", Present),
            ("Tee", Present),
            ("Tff", Present),
            ("Bff", PresumedAbsent),
            ("f", Present),
        ] {
            assert_eq!(presence(replicas, true), expected, "{replicas}");
        }
    }

    #[test]
    fn without_require_majority_a_node_that_is_not_behind_decides_once_most_are_out() {
        for (replicas, expected) in [
            ("Ttt", Absent),
            ("Tt-", PresumedAbsent),
            ("T--", Present),
            ("Tbb", Present),
            ("Bb-", Present),
            ("Bee", Present),
            ("BBt", PresumedAbsent),
            ("Tt", Present),
            ("Bt", PresumedAbsent),
        ] {
            assert_eq!(presence(replicas, false), expected, "{replicas}");
        }
    }
}
