//! The weaker check, for reads that ask one replica while the replicas may differ.
//!
//! Such a read may miss, or show a write that is still under way, either of two sets that have
//! crossed, or a key that the other replicas have evicted. It may show a replaced value only in an
//! outage, and only until the news of the missed write has spread.

use std::ops::Range;
use std::time::Duration;

use memquorum::timing::{LEDGER_POLL, LEDGER_SPREAD};

use super::{Verdict, crossed_sets};
use crate::history::{Call, Data, History, Input, Outcome};

/// Updates do without a node that was slow to answer for a second longer.
fn may_be_behind(read: &Call, history: &History) -> bool {
    let longer = |span: &Range<Duration>| span.start..span.end.saturating_add(LEDGER_POLL);
    read.falls_in(&history.outages.iter().map(longer).collect::<Vec<_>>())
}

/// Whether `read` is one of those. All others are held to the full check.
pub fn is_loose(read: &Call, calls: &[&Call], history: &History) -> bool {
    history.reads_one
        && read.is_read()
        && (may_be_behind(read, history)
            || calls.iter().any(|call| !call.is_read() && read.overlaps(call))
            || crossed_sets::is_before_repair(read, calls, history)
            || may_show_evicted_key(read, calls, history))
}

fn may_show_evicted_key(read: &Call, calls: &[&Call], history: &History) -> bool {
    let Outcome::Hit(shown, _) = &read.outcome else { return false };
    source_of(shown, read, calls).is_some_and(|stored| {
        let earlier = history.evictions_before(&read.key, stored.start.time);
        history.may_be_lost(&read.key, earlier, None, read.end.time)
    })
}

/// Every stored value has flags of its own, which `incr` and `append` keep.
pub fn source_of<'a>(shown: &Data, read: &Call, calls: &[&'a Call]) -> Option<&'a Call> {
    calls.iter().copied().find(|call| match &call.input {
        Input::Set(data, _)
        | Input::Add(data, _)
        | Input::Replace(data, _)
        | Input::Cas(data, ..) => data.flags == shown.flags && call.start < read.end,
        _ => false,
    })
}

pub fn check<'a>(reads: &[&'a Call], calls: &[&'a Call], history: &History) -> Verdict<'a> {
    for &read in reads {
        let Outcome::Hit(shown, _) = &read.outcome else { continue };
        let Some(stored) = source_of(shown, read, calls) else {
            return Err((read, "that was never written".into()));
        };
        let delay = if may_be_behind(read, history) { LEDGER_SPREAD } else { Duration::ZERO };
        let is_flushed_too = |write: &Call| {
            write.input != Input::Flush
                && calls.iter().any(|call| call.input == Input::Flush && write.overlaps(call))
        };
        let has_replaced = |later: &&Call| {
            later.outcome == Outcome::Done
                && !matches!(later.input, Input::Append(_) | Input::Touch(_))
                && later.end.time + delay < read.start.time
                && !stored.is_unknown()
                && stored.end < later.start
                && !is_flushed_too(later)
        };
        if calls.iter().any(has_replaced) {
            return Err((read, "that had been replaced".into()));
        }
    }
    Ok(())
}
