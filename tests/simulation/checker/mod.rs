//! Holds a history against the promises.

mod crossed_sets;
mod linear;
mod model;
mod one_replica;
mod plain_cache;
mod service;
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

pub use service::lacks_majority;

use crate::history::{Call, History, Input, Outcome};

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

/// Returns how many keys were checked only up to a wrong answer that crossed sets may explain.
pub fn check(history: &History) -> Result<usize, Violation> {
    history.calls.iter().try_for_each(|call| service::check(call, history))?;
    let keys: BTreeSet<&str> = history.calls.iter().map(|call| call.key.as_str()).collect();
    let mut excused = 0;
    for key in keys {
        let concerns = |call: &&Call| call.key == key || call.input == Input::Flush;
        let mut calls: Vec<&Call> = history.calls.iter().filter(concerns).collect();
        calls.retain(|call| !(call.is_read() && call.is_unknown() || call.is_refused()));
        calls.retain(|call| !is_miss_of_proxy(call, history));
        calls.sort_by_key(|call| call.start);
        check_tokens(&calls).map_err(|(call, why)| wrong(call, &why, &calls))?;
        if plain_cache::is_for(key, history) {
            plain_cache::check(&calls, history).map_err(|(call, why)| wrong(call, &why, &calls))?;
            continue;
        }
        let is_loose = |call: &Call| one_replica::is_loose(call, &calls, history);
        let is_racing = |call: &Call| crossed_sets::is_read_in_race(call, &calls, history);
        let verdict = check_order(&calls, history, is_loose)
            .or_else(|_| check_order(&calls, history, |call| is_loose(call) || is_racing(call)));
        match verdict {
            Ok(()) => {}
            Err((call, _)) if crossed_sets::may_explain(call, &calls, history) => excused += 1,
            Err((call, why)) => return Err(wrong(call, &why, &calls)),
        }
    }
    Ok(excused)
}

/// The proxy's own clients would get that miss too. Only an update makes it final.
fn is_miss_of_proxy(call: &Call, history: &History) -> bool {
    call.is_read() && call.outcome == Outcome::Missing && call.falls_in(&history.ejections)
}

/// Reads that are loose get only the weaker check.
fn check_order<'a>(
    calls: &[&'a Call],
    history: &'a History,
    is_loose: impl Fn(&Call) -> bool,
) -> Verdict<'a> {
    let (loose, strict): (Vec<&Call>, Vec<&Call>) = calls.iter().partition(|call| is_loose(call));
    one_replica::check(&loose, &strict, history)?;
    linear::check(&strict, &loose, history)
}

/// The call that cannot be explained, and why.
type Verdict<'a> = Result<(), (&'a Call, String)>;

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
