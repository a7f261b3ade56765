//! The check for a key in a plain cache whose node has had a fault.
//!
//! Such a key may be missing at any time, and is never an error. It may show a value that was
//! replaced or removed only until the news of that has spread, and never through the sidecar that
//! replaced it.

use std::time::Duration;

use memquorum::timing::LEDGER_SPREAD;

use super::Verdict;
use super::one_replica::source_of;
use crate::history::{Call, History, Input, Outcome};
use crate::second_pool;

/// Keys whose node has had no fault are held to the full check.
pub fn is_for(key: &str, history: &History) -> bool {
    let mut nodes = history.memberships_of(key).flat_map(|one| one.replicas(key));
    // A sidecar that is paused finds that its node has not answered in time.
    let was_paused = || history.calls.iter().any(|call| call.key == key && call.paused);
    history.is_in_plain_cache(key)
        && (nodes.any(|node| history.absences_of(node).next().is_some()) || was_paused())
}

pub fn check<'a>(calls: &[&'a Call], history: &History) -> Verdict<'a> {
    for &read in calls {
        let Outcome::Hit(shown, _) = &read.outcome else { continue };
        let Some(stored) = source_of(shown, read, calls) else {
            return Err((read, "that was never written".into()));
        };
        let has_replaced = |later: &&Call| {
            let is_same_process = later.sidecar == read.sidecar
                && !history
                    .is_followed_by_stop(later, read.end.time.saturating_sub(later.end.time));
            let delay = if is_same_process { Duration::ZERO } else { LEDGER_SPREAD };
            replaces(later)
                && stored.end < later.start
                && later.end.time + delay < read.start.time
                && !stored.is_unknown()
                && (is_same_process || is_recorded(later, history))
                && !calls.iter().any(|call| call.input == Input::Flush && later.overlaps(call))
        };
        if calls.iter().any(has_replaced) {
            return Err((read, "that had been replaced".into()));
        }
    }
    Ok(())
}

fn replaces(call: &Call) -> bool {
    match call.input {
        Input::Delete => !call.is_unknown(),
        Input::Set(..) | Input::Replace(..) | Input::Cas(..) | Input::Flush => {
            call.outcome == Outcome::Done
        }
        _ => false,
    }
}

/// A sidecar tells the others of a missed write through the pool's other nodes.
fn is_recorded(write: &Call, history: &History) -> bool {
    let soon = write.start.time..write.end.time + LEDGER_SPREAD;
    let is_out = |&node: &usize| {
        history.absences_of(node).any(|one| one.began < soon.end && soon.start < one.recovered)
    };
    !history.is_followed_by_stop(write, LEDGER_SPREAD)
        && second_pool::NODES.filter(is_out).count() < 2
}
