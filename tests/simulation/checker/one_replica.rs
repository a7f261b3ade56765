//! The weaker check, for reads that ask one replica while the replicas may differ.
//!
//! Such a read may miss, or show a write that is still under way. It may show a replaced value only
//! in an outage, and only until the news of the missed write has spread.

use std::ops::Range;
use std::time::Duration;

use memquorum::timing::{LEDGER_POLL, LEDGER_SPREAD};

use super::Verdict;
use crate::history::{Call, History, Input, Outcome};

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
            || calls.iter().any(|call| !call.is_read() && read.overlaps(call)))
}

pub fn check<'a>(reads: &[&'a Call], calls: &[&'a Call], history: &History) -> Verdict<'a> {
    for &read in reads {
        let Outcome::Hit(shown, _) = &read.outcome else { continue };
        // Every stored value has flags of its own, which `incr` and `append` keep.
        let stored = calls.iter().find(|call| match &call.input {
            Input::Set(data, _)
            | Input::Add(data, _)
            | Input::Replace(data, _)
            | Input::Cas(data, ..) => data.flags == shown.flags && call.start < read.end,
            _ => false,
        });
        let Some(stored) = stored else { return Err((read, "that was never written".into())) };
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
