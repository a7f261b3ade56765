//! Holds a history against the promises.

mod linear;
mod model;
mod one_replica;
mod overlap;
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::time::Duration;

use memquorum::timing::LEDGER_SPREAD;

use crate::history::{Call, History, Input, OVERLAP_PREFIX, Outcome};

const TOO_SLOW: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// An answer that one memcached could not have given.
    Wrong,
    Error,
    Slow,
    /// The sidecars did not come to report every node up.
    Stuck,
    Panic,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Violation {
    pub kind: Kind,
    pub detail: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.kind, self.detail)
    }
}

pub fn check(history: &History) -> Result<(), Violation> {
    history.calls.iter().try_for_each(|call| check_service(call, history))?;
    let keys: BTreeSet<&str> = history.calls.iter().map(|call| call.key.as_str()).collect();
    for key in keys {
        let concerns = |call: &&Call| call.key == key || call.input == Input::Flush;
        let mut calls: Vec<&Call> = history.calls.iter().filter(concerns).collect();
        calls.retain(|call| !(call.is_read() && call.is_unknown() || call.is_refused()));
        calls.sort_by_key(|call| call.start);
        let (loose, strict): (Vec<&Call>, Vec<&Call>) =
            calls.iter().partition(|call| one_replica::is_loose(call, &calls, history));
        check_tokens(&calls)
            .and_then(|()| one_replica::check(&loose, &strict, history))
            .and_then(|()| match key.starts_with(OVERLAP_PREFIX) {
                true => overlap::check(&strict, history),
                false => linear::check(&strict, &loose, history),
            })
            .map_err(|(call, why)| wrong(call, &why, &calls))?;
    }
    Ok(())
}

/// The call that cannot be explained, and why.
type Verdict<'a> = Result<(), (&'a Call, String)>;

fn check_service(call: &Call, history: &History) -> Result<(), Violation> {
    let is_update = !call.is_read() && !matches!(call.input, Input::Set(..));
    let was_refused = history.is_evicted_between(&call.key, call.start.time, call.end.time)
        && matches!(&call.outcome, Outcome::Error(text) if text.contains("out of memory"));
    let is_past_one_fault =
        call.falls_in(&history.overlapping_faults) || call.falls_in(&history.unserved);
    let may_fail = is_update && history.first_fault.is_some_and(|fault| fault <= call.end.time)
        || !call.is_read() && was_refused
        || !call.is_read() && call.paused && !history.switches.is_empty()
        || is_past_one_fault;
    // A node that has refused a write is behind for a moment, so requests need the slow one.
    let lately = call.start.time.saturating_sub(LEDGER_SPREAD)..call.end.time;
    let may_be_slow = call.paused
        || is_past_one_fault
        || call.falls_in(&history.slow_nodes)
            && (history.refusals.iter().any(|at| lately.contains(at))
                || call.falls_in(&history.switches));
    let kind = match call.outcome {
        Outcome::Garbled(_) => Kind::Error,
        Outcome::Error(_) if !may_fail => Kind::Error,
        _ if !may_be_slow && call.end.time - call.start.time >= TOO_SLOW => Kind::Slow,
        _ => return Ok(()),
    };
    Err(Violation { kind, detail: call.to_string() })
}

/// A token that stood for two values would let a `cas` overwrite one that it never saw.
fn check_tokens<'a>(calls: &[&'a Call]) -> Verdict<'a> {
    let mut seen = BTreeMap::new();
    for call in calls {
        if let Outcome::Hit(data, Some(token)) = &call.outcome {
            let first = *seen.entry(token).or_insert(data);
            if first != data {
                return Err((call, format!("its token also stood for {first:?}")));
            }
        }
    }
    Ok(())
}

fn wrong(call: &Call, why: &str, calls: &[&Call]) -> Violation {
    let before = calls.partition_point(|other| other.start < call.end);
    let recent = calls[before.saturating_sub(30)..before].iter();
    let recent: Vec<_> = recent.map(|call| format!("  {call}")).collect();
    Violation { kind: Kind::Wrong, detail: format!("{call}\n{why}\n{}", recent.join("\n")) }
}
