//! What says that a node holds all that it should.
//!
//! A node's `filled` mark is meant to be lost exactly when its data is: by a cold restart or a
//! flush. But a full node can evict it too, and would then be filled again for
//! nothing. So the ledger has a receipt for each mark, from which an evicted one is put back.

use std::fmt;

use super::view::Refill;
use crate::clock::Timestamp;
use crate::node::ProcessId;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct FilledMark {
    /// When the data that it was filled from began.
    pub data_since: Timestamp,
    /// Zero, unless it could not be given the keys from before this time.
    pub whole_since: Timestamp,
    /// When it began to stand for its name, or zero if that is unknown. Another node may have done
    /// so since.
    pub named_at: Timestamp,
    /// Format 1 has none.
    pub note: Option<SweepNote>,
}

/// What the sweep that wrote the mark found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SweepNote {
    pub at: Timestamp,
    /// About how many keys it could not name.
    pub unindexed: u64,
    /// The node refused to list its keys, although its settings say that it does.
    pub hides_keys: bool,
}

impl FilledMark {
    pub fn latest_date(self) -> Timestamp {
        self.data_since.max(self.whole_since).max(self.named_at)
    }

    pub fn refill(self) -> Refill {
        match self.note {
            Some(SweepNote { at, unindexed: keys @ 1.., .. }) => Refill::Partial { keys, at },
            _ => Refill::Complete,
        }
    }

    /// Whether the node has been found not to list its keys, whatever its settings say.
    pub fn hides_keys(self) -> bool {
        self.note.map_or(self.is_unearned(), |note| note.hides_keys)
    }

    /// In format 1, a node for which no list of keys could be had was given none.
    pub fn is_unearned(self) -> bool {
        self.note.is_none() && self.whole_since > Timestamp::ZERO
    }

    pub fn read<'a>(mut words: impl Iterator<Item = &'a str>) -> Option<Self> {
        let mut number = || words.next()?.parse::<u64>().ok();
        let [data_since, whole_since, named_at] = [number()?, number()?, number()?].map(Timestamp);
        let note = number().map(Timestamp).and_then(|at| {
            Some(SweepNote { at, unindexed: number()?, hides_keys: number()? == 1 })
        });
        Some(Self { data_since, whole_since, named_at, note })
    }
}

impl fmt::Display for FilledMark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", self.data_since.0, self.whole_since.0, self.named_at.0)?;
        self.note.map_or(Ok(()), |SweepNote { at, unindexed, hides_keys }| {
            write!(f, " {} {unindexed} {}", at.0, u8::from(hides_keys))
        })
    }
}

/// A memcached process between two `flush_all` commands. All that it loses in one is by eviction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Incarnation {
    pub process: ProcessId,
    pub flushes: u64,
}

impl Incarnation {
    /// `None` if the node's `stats` do not tell.
    pub fn new(process: Option<ProcessId>, flushes: Option<u64>) -> Option<Self> {
        Some(Self { process: process?, flushes: flushes? })
    }
}

/// That a node had this mark. Of two receipts for a name, that with the higher serial wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Receipt {
    pub serial: u64,
    pub incarnation: Incarnation,
    /// The node's CAS value for the mark.
    pub cas: u64,
    pub mark: FilledMark,
}

impl Receipt {
    /// The receipt that follows `last` for a mark that has just been read, in an incarnation that
    /// was read before it. A mark gets only one: a flush that is counted later may be a delayed
    /// one, which has yet to take the mark.
    pub fn after(last: Option<Self>, incarnation: Incarnation, cas: u64, mark: FilledMark) -> Self {
        let is_covered = |last: &Self| {
            // The count goes down only by `stats reset`.
            let was_reset = last.cas == cas && incarnation.flushes < last.incarnation.flushes;
            last.incarnation.process == incarnation.process && last.cas >= cas && !was_reset
        };
        last.filter(is_covered).unwrap_or_else(|| {
            let serial = last.map_or(0, |last| last.serial.saturating_add(1));
            Self { serial, incarnation, cas, mark }
        })
    }

    /// Whether a flush has taken effect since the node had this mark. From memcached 1.6.25, the
    /// mark may still be there: a flush can spare an item that was read in the same second.
    pub fn is_flushed_by(self, now: Incarnation) -> bool {
        let is_pending = !now.flushes.is_multiple_of(2);
        let then = self.incarnation;
        now.process == then.process && now.flushes > then.flushes && !is_pending
    }

    /// The mark that a node has evicted, if it was found missing and is still in this incarnation.
    pub fn evicted_mark(self, incarnation: Option<Incarnation>) -> Option<FilledMark> {
        (Some(self.incarnation) == incarnation).then_some(self.mark)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MARK: FilledMark = FilledMark {
        data_since: Timestamp(1),
        whole_since: Timestamp(2),
        named_at: Timestamp(3),
        note: None,
    };

    #[test]
    fn a_missing_mark_is_put_back_only_if_the_node_has_neither_restarted_nor_been_flushed() {
        let at = |process, flushes| Incarnation { process: ProcessId(process), flushes };
        let first = Receipt::after(None, at(1, 0), 10, MARK);
        // A delayed flush has been given, and then the node is filled again.
        let pending = Receipt::after(Some(first), at(1, 1), 10, MARK);
        let refilled = Receipt::after(Some(pending), at(1, 1), 20, MARK);
        let restarted = Receipt::after(Some(refilled), at(0, 0), 5, MARK);
        assert!(first == pending && pending < refilled && refilled < restarted);
        for (receipt, now, is_restored) in [
            (first, Some(at(1, 0)), true),
            (first, Some(at(2, 0)), false),
            (first, None, false),
            (pending, Some(at(1, 1)), false),
            (refilled, Some(at(1, 1)), true),
            (Receipt::after(Some(refilled), at(1, 0), 20, MARK), Some(at(1, 1)), false),
        ] {
            assert_eq!(
                receipt.evicted_mark(now),
                is_restored.then_some(MARK),
                "{receipt:?} {now:?}"
            );
        }
    }
}
