//! What clients asked and were told, and when.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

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

    pub fn overlaps(&self, other: &Self) -> bool {
        other.start < self.end && (other.is_unknown() || self.start < other.end)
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

#[derive(Clone, Debug, Default, PartialEq)]
pub struct History {
    pub calls: Vec<Call>,
    /// The most that two sidecars' clocks differ.
    pub skew: Duration,
    /// Until then, no request may fail.
    pub first_fault: Option<Duration>,
    /// From each fault until every node was up again.
    pub outages: Vec<Range<Duration>>,
    /// From then on keys may be lost, because nodes that were emptied could not be filled.
    pub lossy_from: Option<Duration>,
}

/// Keys with this prefix take plain sets that overlap; on all others they are kept apart.
pub const OVERLAP_PREFIX: &str = "overlap";
