//! What the checker excuses when two sets cross.
//!
//! A plain `set` is unconditional, so it can land on a replica on top of a later write. The two
//! have then *crossed*, and the replicas differ. Reads take what a majority holds, and repair the
//! rest. If a replica is out before that is done, the write that seemed to have lost can still win.
//! `docs/architecture.md` shows why no rule can prevent that.

use std::time::Duration;

use super::service::may_miss_replica;
use crate::absences::NOTICE;
use crate::history::{Call, History, Input, Moment};

/// Reads have to agree on one of two racing sets only once those have been answered.
pub fn is_read_in_race(read: &Call, calls: &[&Call], history: &History) -> bool {
    let crossings = history.crossed_sets.get(&read.key).map_or(&[][..], Vec::as_slice);
    let has_crossed = |set: &&&Call| {
        matches!(set.input, Input::Set(..))
            && set.start < read.end
            && read.start < set.end
            && crossings.iter().any(|at| (set.start.time..=set.end.time).contains(at))
    };
    read.is_read() && calls.iter().filter(has_crossed).count() > 1
}

/// The first read after a crossing has it repaired.
fn repaired_at(crossed_at: Duration, calls: &[&Call]) -> Duration {
    let reads = calls.iter().filter(|call| call.is_read() && call.start.time > crossed_at);
    reads.map(|read| read.end.time + NOTICE).min().unwrap_or(Duration::MAX)
}

pub fn is_before_repair(read: &Call, calls: &[&Call], history: &History) -> bool {
    let mut crossings = history.crossed_sets.get(&read.key).into_iter().flatten();
    crossings.any(|&at| read.falls_in(&[at..repaired_at(at, calls)]))
}

/// Whether such a crossing may be the cause of a reply that no order of the `calls` explains.
pub fn may_explain(reply: &Call, calls: &[&Call], history: &History) -> bool {
    let is_cause = |&crossed_at: &Duration| {
        let due = repaired_at(crossed_at, calls);
        let unrepaired = Call {
            start: Moment { time: crossed_at, order: 0 },
            end: Moment { time: due.min(reply.end.time), order: 0 },
            ..reply.clone()
        };
        let outages = history.outages.iter().filter(|outage| outage.start <= due);
        let all_up_at = outages.map(|outage| outage.end).fold(crossed_at, Duration::max);
        crossed_at <= reply.end.time
            && reply.start.time <= repaired_at(all_up_at, calls)
            && may_miss_replica(&unrepaired, history)
    };
    history.crossed_sets.get(&reply.key).is_some_and(|times| times.iter().any(is_cause))
}
