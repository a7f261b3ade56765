//! What clients asked and were told, and when.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::ops::Range;
use std::time::Duration;

use memquorum::timing::LEDGER_SPREAD;

use crate::absences::{Absence, Membership};
use crate::checker::lacks_majority;
use crate::second_pool::{self, SecondPool};

/// `memquorum mark migration`
pub const MIGRATION_MARK: &str = "bWVtcXVvcnVtIG1hcmsgbWlncmF0aW9u";
/// How long a write of a killed sidecar may still be on its way to a slow node.
pub const IN_TRANSIT: Duration = Duration::from_millis(500);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Data {
    pub value: String,
    pub flags: u32,
}

/// TTLs are in seconds, and 0 is for ever.
#[derive(Clone, Debug, PartialEq)]
pub enum Input {
    Get,
    Gets,
    Set(Data, u32),
    Add(Data, u32),
    Replace(Data, u32),
    Cas(Data, u32, u64),
    Append(String),
    Incr,
    Delete,
    Touch(u32),
    Flush,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    /// With the token, for a `gets`.
    Hit(Data, Option<u64>),
    Number(u64),
    /// `STORED`, `DELETED`, `TOUCHED` or `OK`.
    Done,
    /// A miss, or `NOT_FOUND`.
    Missing,
    NotStored,
    Exists,
    NotANumber,
    /// `SERVER_ERROR`, with its text.
    Error(String),
    /// The sidecar was killed before it answered.
    Killed,
    /// No reply, or one that memcached would never give.
    Garbled(String),
}

/// `order` tells apart events at one instant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment {
    pub time: Duration,
    pub order: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Call {
    /// Empty for a flush.
    pub key: String,
    pub input: Input,
    pub outcome: Outcome,
    pub start: Moment,
    pub end: Moment,
    pub sidecar: usize,
    /// Calls that share a connection were pipelined, and must take effect in order.
    pub connection: u64,
    /// Whether the sidecar was paused at some time during the call.
    pub paused: bool,
}

impl Call {
    /// Such a call may take effect at any later time, or never.
    pub fn is_unknown(&self) -> bool {
        matches!(self.outcome, Outcome::Error(_) | Outcome::Killed)
    }

    /// Such a call must have had no effect.
    pub fn is_refused(&self) -> bool {
        matches!(&self.outcome, Outcome::Error(text) if text.ends_with("reachable"))
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        other.start < self.end && (other.is_unknown() || self.start < other.end)
    }

    pub fn falls_in(&self, spans: &[Range<Duration>]) -> bool {
        spans.iter().any(|span| span.start <= self.end.time && self.start.time < span.end)
    }

    pub fn is_read(&self) -> bool {
        matches!(self.input, Input::Get | Input::Gets)
    }
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { key, input, outcome, sidecar, .. } = self;
        let (start, end) = (self.start.time.as_secs_f64(), self.end.time.as_secs_f64());
        write!(f, "{start:.6}..{end:.6} s{sidecar} {key} {input:?} -> {outcome:?}")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FlushMark {
    pub written: Duration,
    pub node: usize,
    /// When its date first reached any node.
    pub announced: Duration,
}

/// A node has evicted a key, or dropped it in refusing a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Eviction {
    pub at: Duration,
    /// `None` where a documented limit may have taken the key from every node.
    pub node: Option<usize>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct History {
    pub calls: Vec<Call>,
    pub absences: Vec<Absence>,
    pub memberships: Vec<Membership>,
    /// From each fault until every node was up again.
    pub outages: Vec<Range<Duration>>,
    /// For each key, the earliest first.
    pub evictions: BTreeMap<String, Vec<Eviction>>,
    pub refusals: Vec<Duration>,
    /// For each key, when a `set` landed on some node on top of a later write.
    pub crossed_sets: BTreeMap<String, Vec<Duration>>,
    /// When each sidecar was killed, paused or cut from every node.
    pub stops: Vec<(usize, Duration)>,
    pub has_witness: bool,
    pub second_pool: Option<SecondPool>,
    pub reads_one: bool,
    pub answers_early: bool,
    /// The outages in which a node answers, but late.
    pub slow_nodes: Vec<Range<Duration>>,
    /// Each write of a flush mark, the earliest first.
    pub flush_marks: Vec<FlushMark>,
    /// Within each, a migration may have switched sides.
    pub switches: Vec<Range<Duration>>,
    /// An old server is out while the sidecars forward, so any request may fail.
    pub unserved: Vec<Range<Duration>>,
    /// Any key may be lost: an old server is out before it is copied, or is emptied to go back.
    pub losses: Vec<Range<Duration>>,
    /// A proxy hides an outage, so a read may miss a key that is found again afterwards.
    pub ejections: Vec<Range<Duration>>,
}

impl History {
    pub fn absences_of(&self, node: usize) -> impl Iterator<Item = &Absence> {
        self.absences.iter().filter(move |absence| absence.node == node)
    }

    /// Those of the key's pool. A flush has no key, and concerns every pool.
    pub fn memberships_of<'a>(&'a self, key: &'a str) -> impl Iterator<Item = &'a Membership> {
        let is_second = |one: &Membership| second_pool::NODES.contains(&one.nodes[0]);
        let has_key = move |one: &&Membership| is_second(one) == second_pool::has_key(key);
        self.memberships.iter().filter(move |one| key.is_empty() || has_key(one))
    }

    pub fn is_in_plain_cache(&self, key: &str) -> bool {
        self.second_pool == Some(SecondPool::PlainCache) && second_pool::has_key(key)
    }

    fn evictions_of(&self, key: &str) -> &[Eviction] {
        self.evictions.get(key).map_or(&[], Vec::as_slice)
    }

    /// How often a copy of this key was evicted before that time.
    pub fn evictions_before(&self, key: &str, time: Duration) -> usize {
        self.evictions_of(key).partition_point(|eviction| eviction.at < time)
    }

    /// Whether, at some time until `now`, the replicas that had evicted the key and those that were
    /// out made a majority. So many `earlier` evictions came before the key was written.
    ///
    /// A write that is `partial_since` some time counts as evicted on one more replica.
    pub fn may_be_lost(
        &self,
        key: &str,
        earlier: usize,
        partial_since: Option<Duration>,
        now: Duration,
    ) -> bool {
        let evictions = self.evictions_of(key).get(earlier..self.evictions_before(key, now));
        let evictions = evictions.unwrap_or_default();
        let Some(first) = partial_since.or(evictions.first().map(|first| first.at)) else {
            return false;
        };
        let is_lost_at = |time: Duration| {
            let lacks_it = |&node: &usize| {
                evictions.iter().any(|one| one.at <= time && one.node.is_none_or(|n| n == node))
                    || self.absences_of(node).any(|absence| absence.out().contains(&time))
            };
            let mut memberships = self.memberships_of(key).filter(|one| one.span.contains(&time));
            memberships.any(|one| {
                let lacking = one.replicas(key).into_iter().filter(lacks_it).count();
                (lacking + usize::from(partial_since.is_some())) * 2 > one.copies()
            })
        };
        let changes = (evictions.iter().map(|eviction| eviction.at).chain([first]))
            .chain(self.absences.iter().map(|absence| absence.began))
            .chain(self.memberships.iter().map(|membership| membership.span.start));
        changes.filter(|time| (first..=now).contains(time)).any(is_lost_at)
    }

    /// How often this key may have been copied from one side of a migration to the other. Nodes
    /// that evict it import it again.
    pub fn crossings(&self, key: &str, from: Duration, to: Duration) -> u32 {
        if self.switches.is_empty() {
            return 0;
        }
        let switches = self.switches.iter().filter(|span| span.start <= to);
        let count = switches.filter(|span| from <= span.end).count();
        (count + self.evictions_before(key, to) - self.evictions_before(key, from)) as u32
    }

    /// The latest time at which a call can take effect.
    pub fn last_effect(&self, call: &Call) -> Duration {
        match (&call.input, &call.outcome) {
            _ if !call.is_unknown() => call.end.time,
            (Input::Flush, _) => self.last_effect_of_flush(call),
            (Input::Set(..), _) | (_, Outcome::Error(_)) => Duration::MAX,
            // A later write has built on this update, or shut it out.
            _ => {
                let later = self.calls.iter().filter(|later| {
                    later.key == call.key
                        && later.start.time > call.end.time + IN_TRANSIT
                        && matches!(later.outcome, Outcome::Done | Outcome::Number(_))
                        && !matches!(later.input, Input::Touch(_))
                });
                later.map(|later| later.end.time).min().unwrap_or(Duration::MAX)
            }
        }
    }

    /// Whether the call may have created its key on a bare majority, and left no debt for the rest.
    /// It was then never acknowledged, unless `writes = "majority"` answered it early.
    pub fn may_be_partial(&self, call: &Call) -> bool {
        match call.input {
            Input::Set(..) | Input::Add(..) if call.is_unknown() => true,
            Input::Set(..) => self.answers_early && self.is_followed_by_stop(call, IN_TRANSIT),
            _ => false,
        }
    }

    /// Whether the call's sidecar stopped during the call, or this soon after it.
    pub fn is_followed_by_stop(&self, call: &Call, within: Duration) -> bool {
        let span = call.start.time..=call.end.time + within;
        self.stops.iter().any(|(sidecar, at)| *sidecar == call.sidecar && span.contains(at))
    }

    /// Whether it is a flush whose sidecar died or stalled, or lost its majority, while announcing
    /// it. Other sidecars then learn of it one by one.
    pub fn is_late_flush(&self, call: &Call) -> bool {
        call.input == Input::Flush
            && (call.is_unknown() || call.paused || lacks_majority(call, self))
    }

    /// Every sidecar knows of a flush soon after its mark is on a majority of the nodes. One whose
    /// sidecar died before it left a mark is lost for good.
    fn last_effect_of_flush(&self, flush: &Call) -> Duration {
        let marks = || self.flush_marks.iter().filter(|mark| mark.announced >= flush.start.time);
        let flushes = self.calls.iter().filter(|call| call.input == Input::Flush);
        let next = flushes.map(|call| call.start.time).filter(|&at| at > flush.end.time).min();
        let has_left_mark = marks().any(|mark| next.is_none_or(|next| mark.announced < next));
        if flush.outcome == Outcome::Killed && !has_left_mark {
            return flush.end.time;
        }
        let mut marked = BTreeSet::new();
        let last = marks().find(|mark| {
            marked.insert(mark.node);
            let mut in_use = self.memberships.iter().filter(|one| one.span.contains(&mark.written));
            in_use.all(|one| {
                one.nodes.iter().filter(|n| marked.contains(n)).count() * 2 > one.nodes.len()
            })
        });
        last.map_or(Duration::MAX, |last| flush.end.time.max(last.written) + LEDGER_SPREAD)
    }

    pub fn is_evicted_between(&self, key: &str, from: Duration, to: Duration) -> bool {
        self.evictions_of(key).iter().any(|eviction| (from..=to).contains(&eviction.at))
    }
}
