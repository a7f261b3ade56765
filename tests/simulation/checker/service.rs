//! When a call may fail or be slow: only while a fault touches that very call.

use std::ops::Range;
use std::time::Duration;

use memquorum::timing::{CLOCK_SKEW, ELECTION_MARK_TTL, LEDGER_SPREAD, longest_wait};

use super::{Kind, Violation};
use crate::absences::{Absence, Membership};
use crate::history::{Call, History, IN_TRANSIT, Input, MIGRATION_MARK, Outcome};

const TOO_SLOW: Duration = Duration::from_millis(500);

pub fn check(call: &Call, history: &History) -> Result<(), Violation> {
    let is_slow = call.end.time - call.start.time >= TOO_SLOW;
    let kind = match &call.outcome {
        Outcome::Garbled(_) => Kind::Error,
        Outcome::Error(text) if !may_fail(call, text, history) => Kind::Error,
        _ if is_slow && !may_be_slow(call, history) => Kind::Slow,
        _ => return Ok(()),
    };
    Err(Violation { kind, detail: call.to_string() })
}

fn may_fail(call: &Call, error: &str, history: &History) -> bool {
    let is_refused_by_node = history.is_evicted_between(&call.key, call.start.time, call.end.time);
    let is_cut_off = has_replica(call, history, |absence| {
        absence.sidecar.is_none_or(|sidecar| sidecar == call.sidecar)
            && call.falls_in(&[absence.away()])
    });
    if history.is_in_plain_cache(&call.key) {
        return call.paused || is_refused_by_node;
    }
    if call.paused
        || call.falls_in(&history.unserved)
        || is_cut_off && (lacks_majority(call, history) || may_be_undecided(call, history))
        || may_find_only_a_header(call, history)
    {
        return true;
    }
    match call.input {
        Input::Get | Input::Gets => false,
        Input::Set(..) => {
            is_refused_by_node && error.contains("out of memory")
                || !call.is_refused() && awaits_needed_node(call, history)
        }
        // Sidecars that see different replicas can leave each other's updates in doubt.
        _ => {
            let is_out = may_miss_replica(call, history);
            is_refused_by_node
                || !call.is_refused() && (is_out || is_overwritten_after_fault(call, history))
        }
    }
}

/// Of two sets that crossed, a witness may keep the later and a full replica the earlier. A set that
/// was cut short can leave the same. Until the key is set again, only the other full replica can tell
/// which counts.
fn may_find_only_a_header(call: &Call, history: &History) -> bool {
    let is_set_since = |crossed_at: Duration| {
        history.calls.iter().any(|set| {
            matches!(set.input, Input::Set(..))
                && (&set.key, &set.outcome) == (&call.key, &Outcome::Done)
                && crossed_at < set.start.time
                && set.end < call.start
        })
    };
    let crossings = history.crossed_sets.get(&call.key).into_iter().flatten().copied();
    let is_cut_short = |set: &&Call| {
        matches!(set.input, Input::Set(..)) && set.key == call.key && history.may_be_partial(set)
    };
    // It may land after its sidecar is gone.
    let landing = |set: &Call| set.start.time..set.end.time + IN_TRANSIT;
    let cut_short = history.calls.iter().filter(is_cut_short).map(landing);
    let mut spans = crossings.map(|at| at..at).chain(cut_short);
    history.has_witness
        && may_miss_replica(call, history)
        && spans.any(|span| span.start <= call.end.time && !is_set_since(span.end))
}

/// With more than three replicas, two that are out can hide whether a key exists that others lack.
fn may_be_undecided(call: &Call, history: &History) -> bool {
    !matches!(call.input, Input::Set(..))
        && history.evictions_before(&call.key, call.end.time) > 0
        && memberships(call, history)
            .any(|one| count_out(&one.replicas(&call.key), call, history) > 1)
}

/// A `set` erases every trace of an update, whose writer then has only the marks of elections to go
/// by. Those outlast the fault, the resize or the refusal that caused them.
fn is_overwritten_after_fault(call: &Call, history: &History) -> bool {
    let is_rival = |set: &Call| {
        matches!(set.input, Input::Set(..)) && set.key == call.key && call.overlaps(set)
    };
    let lately = call.start.time.saturating_sub(ELECTION_MARK_TTL)..call.end.time;
    let is_recent = |span: Range<Duration>| span.start < lately.end && lately.start < span.end;
    let has_resized =
        history.memberships_of(&call.key).filter(|one| is_recent(one.span.clone())).count() > 1;
    history.calls.iter().any(is_rival)
        && (has_resized
            || history.absences.iter().any(|absence| is_recent(absence.out()))
            || history.refusals.iter().any(|at| lately.contains(at))
            || history.is_evicted_between(&call.key, lately.start, lately.end))
}

fn may_be_slow(call: &Call, history: &History) -> bool {
    // A node that has refused a write, or is joining, is not trusted, so calls need the slow one.
    let lately = call.start.time.saturating_sub(LEDGER_SPREAD)..call.end.time;
    let needs_slow_node = call.falls_in(&history.slow_nodes)
        && (history.refusals.iter().any(|at| lately.contains(at))
            || is_resizing(call, history)
            || call.falls_in(&history.switches));
    // A key that is left on one replica is waited for, in case its write is still under way.
    let is_held_up_twice = call.falls_in(&history.switches)
        && (history.refusals.iter().any(|at| lately.contains(at))
            || history.is_evicted_between(MIGRATION_MARK, lately.start, lately.end))
        && history.absences.iter().any(|absence| call.falls_in(&[absence.out()]));
    call.paused
        || needs_slow_node
        || is_held_up_twice
        || call.falls_in(&history.unserved)
        || awaits_flush_of_both_pools(call, history)
        || may_find_only_a_header(call, history)
        || awaits_set(call, history)
        || awaits_needed_node(call, history)
}

/// All pools are flushed at one instant, which is as far ahead as the slowest of them needs.
fn awaits_flush_of_both_pools(call: &Call, history: &History) -> bool {
    let is_awaited = |flush: &Call| {
        flush.input == Input::Flush
            && flush.start < call.end
            && call.start < flush.end
            && flush.end.time - flush.start.time >= TOO_SLOW
    };
    history.second_pool.is_some()
        && call.input != Input::Flush
        && history.calls.iter().any(is_awaited)
}

/// An update waits for a recent `set` that may yet land on a majority. It cannot tell stalled links
/// from a sidecar that stopped, or from replicas that have since lost the item or gone away.
fn awaits_set(call: &Call, history: &History) -> bool {
    let is_awaited = |set: &Call| {
        let since_set = Call { start: set.start, ..call.clone() };
        let earlier = || history.evictions_before(&call.key, set.start.time);
        matches!(set.input, Input::Set(..))
            && set.key == call.key
            && call.falls_in(&[set.start.time..set.end.time + longest_wait(Duration::ZERO)])
            && (set.is_unknown()
                || history.is_followed_by_stop(set, CLOCK_SKEW)
                || lacks_majority(&since_set, history)
                || history.may_be_lost(&call.key, earlier(), None, call.end.time))
    };
    history.calls.iter().any(is_awaited)
}

/// A replica is waited for if any key's majority needs it, which may be another key.
fn awaits_needed_node(call: &Call, history: &History) -> bool {
    has_replica(call, history, |absence| call.falls_in(&[absence.away()]))
        && memberships(call, history).any(|one| are_too_many_out(one, &one.nodes, call, history))
}

fn memberships<'a>(call: &'a Call, history: &'a History) -> impl Iterator<Item = &'a Membership> {
    history.memberships_of(&call.key).filter(|one| call.falls_in(std::slice::from_ref(&one.span)))
}

pub fn is_resizing(call: &Call, history: &History) -> bool {
    memberships(call, history).count() > 1
}

pub fn may_miss_replica(call: &Call, history: &History) -> bool {
    has_replica(call, history, |absence| call.falls_in(&[absence.out()]))
}

/// Whether one of the call's replicas has such an absence.
fn has_replica(call: &Call, history: &History, is_such: impl Fn(&Absence) -> bool) -> bool {
    let mut replicas = memberships(call, history).flat_map(|one| one.replicas(&call.key));
    replicas.any(|node| history.absences_of(node).any(&is_such))
}

/// Whether so many of the call's replicas are out that the rest are no majority.
pub fn lacks_majority(call: &Call, history: &History) -> bool {
    let mut memberships = memberships(call, history);
    memberships.any(|one| are_too_many_out(one, &one.replicas(&call.key), call, history))
}

fn are_too_many_out(of: &Membership, nodes: &[usize], call: &Call, history: &History) -> bool {
    count_out(nodes, call, history) * 2 >= of.copies()
}

fn count_out(nodes: &[usize], call: &Call, history: &History) -> usize {
    let is_out = |&&node: &&usize| history.absences_of(node).any(|one| call.falls_in(&[one.out()]));
    nodes.iter().filter(is_out).count()
}
