//! The weaker check, for keys whose plain sets overlap. They take `set`, `add` and reads, no TTL.
//!
//! Of two sets that overlap, give or take the clock skew, reads may show either until an update
//! has compared all replicas. Every other write replaces what was written before it.

use super::Verdict;
use crate::history::{Call, Data, History, Input, Outcome};

pub fn check<'a>(calls: &[&'a Call], history: &'a History) -> Verdict<'a> {
    let is_write = |call: &&Call| !call.is_read() && call.outcome != Outcome::NotStored;
    let writes: Vec<&Call> = calls.iter().copied().filter(is_write).collect();
    let flushes = || writes.iter().filter(|write| write.input == Input::Flush);
    // One that overlaps a flush may fall before it, and so before another that falls after.
    let lasts =
        |write: &&Call| write.input == Input::Flush || !flushes().any(|f| write.overlaps(f));
    let lasting: Vec<&Call> = writes.iter().copied().filter(lasts).collect();
    let mut previous: Option<&Call> = None;

    for &read in calls.iter().filter(|call| call.is_read()) {
        let acknowledged = || lasting.iter().filter(|w| !w.is_unknown() && w.end < read.start);
        let written_at = acknowledged().map(|write| write.start.time).max().unwrap_or_default();
        let earlier = history.evictions_before(&read.key, written_at);
        if shown(read).is_none() && history.may_be_lost(&read.key, earlier, read.end.time) {
            continue;
        }
        let explains = |write: &&Call| {
            written(write) == shown(read)
                && write.start < read.end
                && !acknowledged().any(|later| replaces(later, write, history))
        };
        let never_written = shown(read).is_none() && acknowledged().next().is_none();
        if !never_written && !writes.iter().any(explains) {
            return Err((read, "that was never written, or had been replaced".into()));
        }

        if let Some(previous) = previous.replace(read)
            && shown(previous) != shown(read)
        {
            let last = read.end.max(previous.end);
            let settles = |update: &&Call| {
                let apart = |w: &&Call| w.start > last || !w.is_unknown() && w.end < update.start;
                // In an outage it may not have reached every replica.
                update.outcome == Outcome::NotStored
                    && !update.falls_in(&history.outages)
                    && update.end < previous.start
                    && writes.iter().all(apart)
            };
            if calls.iter().any(settles) {
                return Err((read, "reads still differ after an update".into()));
            }
        }
    }
    Ok(())
}

pub fn replaces(later: &Call, earlier: &Call, history: &History) -> bool {
    let both_sets = matches!((&later.input, &earlier.input), (Input::Set(..), Input::Set(..)));
    // A set is dated when its turn comes, which in a pipeline can be just before its reply.
    let within_skew = both_sets && later.start.time <= earlier.end.time + history.skew;
    !earlier.is_unknown() && earlier.end < later.start && !within_skew
}

fn written(write: &Call) -> Option<&Data> {
    match &write.input {
        Input::Set(data, _) | Input::Add(data, _) => Some(data),
        _ => None,
    }
}

fn shown(read: &Call) -> Option<&Data> {
    match &read.outcome {
        Outcome::Hit(data, _) => Some(data),
        _ => None,
    }
}
