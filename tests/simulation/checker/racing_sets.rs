//! The one race that the checker excuses.
//!
//! A plain `set` is unconditional, so two that race can leave the replicas with different values.
//! Reads then take the one that a majority holds. Where no sidecar can see that, as when each
//! reaches another majority, a value that seemed to have lost can still win.

use memquorum::timing::{CLOCK_SKEW, LEDGER_SPREAD};

use super::linear;
use super::service::{is_resizing, lacks_majority, may_miss_replica};
use crate::history::{Call, History, Input, Moment, Outcome};

/// So many of the last sets before a reply that has no explanation may take effect again.
const EXCUSED_AT_ONCE: usize = 3;

/// As [`linear::check`], but where that fails, the last sets that raced may take effect again.
pub fn check(
    calls: &[&Call],
    loose_reads: &[&Call],
    history: &History,
) -> Result<(), (Call, String)> {
    let mut second_effects: Vec<Call> = Vec::new();
    loop {
        let mut all: Vec<&Call> = calls.iter().copied().chain(&second_effects).collect();
        all.sort_by_key(|call| call.start);
        let Err((unexplained, why)) = linear::check(&all, loose_reads, history) else {
            return Ok(());
        };
        let unexplained = unexplained.clone();
        let earlier = racers(calls, history).filter(|set| set.start < unexplained.end);
        let is_shown = |set: &&Call| match (&set.input, &unexplained.outcome) {
            (Input::Set(data, _), Outcome::Hit(shown, _)) => data.flags == shown.flags,
            _ => false,
        };
        let shown = racers(calls, history).find(is_shown);
        let is_new = |set: &&Call| second_effects.iter().all(|known| known.start != set.start);
        let again =
            |set: &Call| Call { outcome: Outcome::Error(SECOND_EFFECT.into()), ..set.clone() };
        let last = earlier.rev().filter(|set| !is_shown(set)).take(EXCUSED_AT_ONCE);
        let more: Vec<Call> = last.chain(shown).filter(is_new).map(again).collect();
        if more.is_empty() {
            return Err((unexplained, why));
        }
        second_effects.extend(more);
    }
}

/// The sets that raced with another while two of their replicas were out, or one during a resize.
fn racers<'a>(calls: &[&'a Call], history: &History) -> impl DoubleEndedIterator<Item = &'a Call> {
    let sets = move || calls.iter().filter(|call| matches!(call.input, Input::Set(..)));
    let races = |one: &Call, other: &Call| {
        one.connection != other.connection
            && one.start.time <= other.end.time + CLOCK_SKEW
            && other.start.time <= one.end.time + CLOCK_SKEW
    };
    let is_troubled = |set: &Call| {
        let end = Moment { time: set.end.time + LEDGER_SPREAD, ..set.end };
        let span = Call { end, ..set.clone() };
        lacks_majority(&span, history)
            || is_resizing(&span, history) && may_miss_replica(&span, history)
    };
    sets().copied().filter(move |set| sets().any(|other| races(set, other)) && is_troubled(set))
}

pub const SECOND_EFFECT: &str = "(the second effect of a racing set)";
