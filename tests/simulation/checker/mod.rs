//! Holds a history against the promises.

mod linear;
mod model;
mod one_replica;
mod racing_sets;
mod service;
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

pub use racing_sets::SECOND_EFFECT;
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

pub fn check(history: &History) -> Result<(), Violation> {
    history.calls.iter().try_for_each(|call| service::check(call, history))?;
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
            .map_err(|(call, why)| wrong(call, &why, &calls))?;
        racing_sets::check(&strict, &loose, history)
            .map_err(|(call, why)| wrong(&call, &why, &calls))?;
    }
    Ok(())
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
