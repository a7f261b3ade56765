//! The order of copies.

use std::fmt;
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use crate::clock::Timestamp;
use crate::timing::BACKDATE;

/// A run of updates that one replica, the arbiter, puts in order.
///
/// A plain write starts term 0. A later term keeps its `time`, so no update can overtake a later
/// plain write.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ballot {
    pub time: Timestamp,
    pub term: u32,
    pub nonce: u32,
}

impl Ballot {
    /// The nonce of a reservation, which no election draws.
    pub const RESERVED: u32 = 0;

    /// The lowest ballot of a key that begins `now`, and can have no date before the `earliest`.
    ///
    /// Each time that a key begins anew it has another date, even just after a flush or a move. A
    /// promise made for the new key would otherwise count for a leftover of the last.
    pub fn of_new_key(now: Timestamp, earliest: Timestamp) -> Self {
        let just_after = earliest + now.since(earliest).min(BACKDATE) / 1000;
        Self { time: just_after.max(now - BACKDATE), ..Self::default() }
    }

    /// The ballot that reserves a key whose highest is this one. Any election outbids it.
    pub fn reservation(self) -> Self {
        Self { term: self.term.saturating_add(1), nonce: Self::RESERVED, ..self }
    }

    /// Whether the two differ in their nonces at most.
    pub fn has_term_of(self, other: Self) -> bool {
        self.time == other.time && self.term == other.term
    }

    /// The lowest ballot above all that have this one's date.
    pub fn past_chain(self) -> Self {
        Self { time: self.time + Duration::from_nanos(1), ..Self::default() }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version {
    pub ballot: Ballot,
    /// Updates since the plain write, over all terms.
    pub count: u64,
}

impl Version {
    /// Below every version that a value can have.
    pub const NONE: Self = Self::plain(Timestamp::ZERO, 0);

    pub const fn plain(time: Timestamp, nonce: u32) -> Self {
        Self { ballot: Ballot { time, term: 0, nonce }, count: 0 }
    }

    #[inline]
    pub fn is_plain(self) -> bool {
        self.ballot.term == 0 && self.count == 0
    }

    /// Whether an update wrote it where there was no key. The first update of a plain write keeps
    /// term 0.
    pub fn begins_key(self) -> bool {
        self.count == 1 && self.ballot.term > 0
    }

    /// Whether a key that now has this version is sure to have had the `write`. If that has not
    /// `reached_all` replicas, a later date may have followed a miss. It then proves nothing, unless
    /// one plain write has replaced another.
    pub fn bears_out(self, write: Self, reached_all: bool) -> bool {
        let follows = reached_all
            || write.is_plain() && self.is_plain()
            || self.ballot.time == write.ballot.time;
        self >= write && follows
    }

    /// What memcached's flags field holds. The top bit sets it apart from the flags that clients
    /// commonly use.
    #[inline]
    pub fn fingerprint(self) -> u32 {
        let mut bytes = [0; 24];
        bytes[..8].copy_from_slice(&self.ballot.time.0.to_be_bytes());
        bytes[8..12].copy_from_slice(&self.ballot.term.to_be_bytes());
        bytes[12..16].copy_from_slice(&self.ballot.nonce.to_be_bytes());
        bytes[16..].copy_from_slice(&self.count.to_be_bytes());
        xxh3_64(&bytes) as u32 | 1 << 31
    }
}

impl fmt::Display for Ballot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}.{:08x}", self.time.0, self.term, self.nonce)
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}+{}", self.ballot, self.count)
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn updates_follow_their_base_and_never_overtake_a_later_plain_write() {
        let mut rng = SmallRng::seed_from_u64(2);
        for _ in 0..2000 {
            let time = rng.random_range(1..u64::MAX);
            let later = Version::plain(Timestamp(time + 1), rng.random());
            let mut version = Version::plain(Timestamp(time), rng.random());
            for _ in 0..20 {
                let mut next = Version { count: version.count + 1, ..version };
                if rng.random_bool(0.3) {
                    next.ballot.term += 1;
                    next.ballot.nonce = rng.random();
                    // However far the deposed arbiter ran on by itself.
                    assert!(Version { count: u64::MAX, ..version } < next);
                }
                assert!(Version::NONE < version && version < next && next < later);
                assert_ne!(version.fingerprint(), next.fingerprint());
                version = next;
            }
        }
    }
}
