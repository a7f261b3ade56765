//! Whether a version that was written or seen earlier is part of what the replicas now hold.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::consensus::copy::Copy;
use crate::consensus::version::{Ballot, Version};
use crate::timing::BACKDATE;

/// For some ballots, the copy of a lower ballot that their first update was built on.
pub type Origins = BTreeMap<Ballot, Copy>;

/// One update, as its writer knows it again.
#[derive(Clone, Copy, Debug)]
pub struct WriteId {
    pub version: Version,
    /// Its own, and then those of the updates before it.
    pub tags: [u32; 4],
    /// The arbiter is known to have stored it; under a reservation, any replica.
    pub is_stored: bool,
    /// It has only been offered in a fast round, so it takes an election to make it count.
    pub is_provisional: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// The winner is this update, or was built on it.
    Included,
    /// The winner owes nothing to it. Writing on the winner shuts it out for good.
    Excluded,
    /// A plain write or a flush has replaced all trace of it.
    Overwritten,
    /// It was stored, and may have been read. The nodes have since dropped it, together with what
    /// it was built on.
    Vanished,
    Unknown,
}

/// How far a winner is followed back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    Usual,
    /// A key that has begun anew has no origin, and is waited for in vain. So this is the last resort.
    PastLaterDates,
}

impl WriteId {
    pub fn of(copy: &Copy, is_stored: bool) -> Self {
        Self {
            version: copy.version,
            tags: copy.tags,
            is_stored,
            is_provisional: copy.is_provisional(),
        }
    }

    /// As [`fate`](Self::fate), but a winner that is too many updates on is followed back through
    /// the `origins` of its ballots. The error is the ballot whose origin is needed next.
    pub fn trace(
        &self,
        winner: Option<&Copy>,
        highest_promise: Ballot,
        origins: &Origins,
        reach: Reach,
    ) -> Result<Fate, Ballot> {
        let own = self.version.ballot;
        let mut copy = winner;
        loop {
            let fate = self.fate(copy, highest_promise);
            let may_be_redated = fate == Fate::Overwritten
                && copy.is_some_and(|copy| self.may_be_redated_in(copy, reach));
            copy = match copy.map(|copy| self.ballot_of(copy)) {
                Some(ballot) if (fate == Fate::Unknown || may_be_redated) && ballot > own => {
                    Some(origins.get(&ballot).ok_or(ballot)?)
                }
                // The chain has passed over this update's ballot.
                Some(ballot) if fate == Fate::Unknown && ballot < own => return Ok(Fate::Excluded),
                _ => return Ok(fate),
            };
        }
    }

    /// An election can go on under a later date, which makes its `copy` look like another write's.
    fn may_be_redated_in(&self, copy: &Copy, reach: Reach) -> bool {
        let least_count = match reach {
            // An offer that seems overwritten is applied again, so the tags have to rule it out.
            Reach::Usual if self.is_provisional => self.version.count + copy.tags.len() as u64,
            Reach::Usual => return false,
            Reach::PastLaterDates => self.version.count,
        };
        copy.version.ballot.term > 0
            && copy.version.count >= least_count
            && !copy.version.begins_key()
    }

    pub fn fate(&self, winner: Option<&Copy>, highest_promise: Ballot) -> Fate {
        let (Version { ballot, count }, own_tag) = (self.version, self.tags[0]);
        let missing = if self.is_stored { Fate::Vanished } else { Fate::Excluded };
        let Some(winner) = winner.filter(|winner| winner.version.ballot.time == ballot.time) else {
            // An election that has met a promise on an empty replica goes on under that one's date.
            let is_redated = |winner| count > 0 && self.tag_in(winner) == Some(own_tag);
            return if winner.is_some_and(is_redated) {
                Fate::Included
            } else if highest_promise.time == ballot.time {
                missing
            } else {
                Fate::Overwritten
            };
        };
        match self.tag_in(winner) {
            Some(tag) if tag == own_tag => Fate::Included,
            Some(_) => Fate::Excluded,
            None if winner.version.count < count => {
                let is_same_chain = self.ballot_of(winner) <= ballot || self.shares_update(winner);
                if is_same_chain { Fate::Excluded } else { missing }
            }
            // One arbiter's updates form one chain.
            None if self.is_stored && self.ballot_of(winner) == ballot => Fate::Included,
            None => Fate::Unknown,
        }
    }

    /// Whether the `winner` could stem from a plain write that has overwritten this update. The
    /// first update of a key is dated back, and so are those of its rivals, which overwrite
    /// nothing.
    pub fn may_be_under(&self, winner: &Copy) -> bool {
        let may_be_rival = self.version.begins_key() && !winner.version.is_plain();
        let lead = if may_be_rival { BACKDATE / 2 } else { Duration::ZERO };
        winner.version.ballot.time >= self.version.ballot.time + lead
    }

    /// A provisional copy belongs to the ballot that committed in its term.
    fn ballot_of(&self, copy: &Copy) -> Ballot {
        let (own, theirs) = (self.version.ballot, copy.version.ballot);
        if copy.is_provisional() && own.has_term_of(theirs) { own } else { theirs }
    }

    /// Whether this update and a `copy` with a lower count were both built on one recent update.
    fn shares_update(&self, copy: &Copy) -> bool {
        let ahead = usize::try_from(self.version.count - copy.version.count).unwrap_or(usize::MAX);
        self.tags.iter().skip(ahead).zip(copy.tags).any(|(&own, other)| own == other)
    }

    /// The tag that `copy` has for the update with this one's count, if it is among its last four.
    fn tag_in(&self, copy: &Copy) -> Option<u32> {
        let since = copy.version.count.checked_sub(self.version.count)?;
        copy.tags.get(usize::try_from(since).ok()?).copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::Timestamp;

    fn version(time: u64, term: u32, count: u64) -> Version {
        Version { ballot: Ballot { time: Timestamp(time), term, nonce: 0 }, count }
    }

    #[test]
    fn an_update_is_known_by_its_tag_or_by_its_arbiter_and_never_guessed() {
        for (winner, tags, is_stored, fate) in [
            (version(1, 0, 5), [7, 0, 0, 0], false, Fate::Included),
            (version(1, 1, 8), [0, 0, 0, 7], false, Fate::Included),
            (version(1, 0, 50), [0; 4], true, Fate::Included),
            (version(1, 0, 4), [0; 4], true, Fate::Excluded),
            (version(1, 1, 1), [0; 4], false, Fate::Excluded),
            (version(1, 1, 1), [0; 4], true, Fate::Vanished),
            (version(1, 1, 4), [9, 5, 4, 3], true, Fate::Excluded),
            (version(1, 1, 4), [9, 8, 3, 2], true, Fate::Vanished),
            (version(1, 0, 5), [8, 0, 0, 0], false, Fate::Excluded),
            (version(1, 1, 6), [7, 8, 0, 0], true, Fate::Excluded),
            (version(1, 0, 50), [0; 4], false, Fate::Unknown),
            (version(1, 1, 50), [0; 4], true, Fate::Unknown),
            (version(2, 0, 0), [0; 4], true, Fate::Overwritten),
            (version(2, 2, 6), [8, 7, 0, 0], true, Fate::Included),
        ] {
            let write = WriteId {
                version: version(1, 0, 5),
                tags: [7, 6, 5, 4],
                is_stored,
                is_provisional: false,
            };
            let winner = Copy { version: winner, tags, ..Copy::default() };
            assert_eq!(write.fate(Some(&winner), winner.version.ballot), fate, "{winner:?}");
        }
    }

    #[test]
    fn a_stored_update_of_which_only_a_promise_is_left_may_have_been_read() {
        for (is_stored, fate) in [(true, Fate::Vanished), (false, Fate::Excluded)] {
            let write = WriteId {
                version: version(1, 0, 5),
                tags: [7, 6, 5, 4],
                is_stored,
                is_provisional: false,
            };
            assert_eq!(write.fate(None, version(1, 1, 0).ballot), fate);
        }
    }
}
