//! What a client asks for, whichever encoding it used.

use std::time::Duration;

use bytes::Bytes;

use super::{Key, Reply, Style, Token};
use crate::clock::Timestamp;

#[derive(Clone, Debug, PartialEq)]
pub struct Request {
    pub action: Action,
    pub style: Style,
}

/// What the server is to do about one request. A `get` of many keys is one action per key.
#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    Item(Key, Op),
    /// `flush_all`, at once if the TTL is zero or past.
    Flush(Ttl),
    Stats(StatsGroup),
    /// Up to this many keys. Answered by any number of `Keys`, and then by `Done` or `Failed`.
    List(usize),
    /// ElastiCache's `config get cluster`. Answered by an `Item` that lists the nodes to connect to.
    DescribeCluster,
    /// The reply is known already: `version`, a no-op, the end of a `get`, an error.
    Answer(Reply),
    /// Send this reply, after all earlier ones, and close the connection.
    Close(Reply),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StatsGroup {
    General,
    Settings,
    Reset,
    /// `items` and `slabs` show one slab class that holds every key, for tools that list them.
    Items,
    Slabs,
    /// A group about one server's internals, such as `sizes`: it has no fields here.
    Empty,
}

impl StatsGroup {
    pub(super) fn named(name: &[u8]) -> Option<Self> {
        match name {
            b"" => Some(Self::General),
            b"settings" => Some(Self::Settings),
            b"reset" => Some(Self::Reset),
            b"items" => Some(Self::Items),
            b"slabs" => Some(Self::Slabs),
            b"sizes" | b"conns" | b"extstore" => Some(Self::Empty),
            _ => None,
        }
    }
}

/// An operation on one key.
#[derive(Clone, Debug, PartialEq)]
pub enum Op {
    /// Answered by `Item` or `NotFound`. `touch` is a fetch whose value is not sent on.
    Fetch(Fetch),
    /// Answered by `Stored`, `NotStored`, `Exists` or `NotFound`.
    Store(Store),
    /// Answered by `Deleted`, `Exists` or `NotFound`.
    Delete(Delete),
    /// Answered by `Item`, which holds the new number in decimal, `Exists` or `NotFound`.
    Arithmetic(Arithmetic),
    /// A `set` whose value was too large to accept, or to keep in memory. As in memcached, the old
    /// value goes. Answered by `Failure::TooLarge`.
    Oversized,
}

impl Action {
    /// The length of the value that came with it.
    #[inline]
    pub fn value_size(&self) -> usize {
        if let Self::Item(_, op) = self { op.value_size() } else { 0 }
    }
}

impl Op {
    #[inline]
    pub fn value_size(&self) -> usize {
        if let Self::Store(store) = self { store.value.len() } else { 0 }
    }

    pub fn has_cas(&self) -> bool {
        matches!(
            self,
            Self::Store(Store { cas: Some(_), .. })
                | Self::Delete(Delete { cas: Some(_), .. })
                | Self::Arithmetic(Arithmetic { cas: Some(_), .. })
        )
    }

    pub fn cas_mut(&mut self) -> Option<&mut Token> {
        match self {
            Self::Store(Store { cas, .. })
            | Self::Delete(Delete { cas, .. })
            | Self::Arithmetic(Arithmetic { cas, .. }) => cas.as_mut(),
            Self::Fetch(_) | Self::Oversized => None,
        }
    }

    /// Whether it is a write that does not depend on what the key holds.
    #[inline]
    pub fn is_plain_write(&self) -> bool {
        matches!(self, Self::Store(Store { mode: Mode::Set, cas: None, .. }) | Self::Oversized)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fetch {
    /// Give a hit this TTL.
    pub touch: Option<Ttl>,
    /// On a miss, create an empty item with this TTL and win the right to fill it.
    pub vivify: Option<Ttl>,
    /// Win the right to refill an item that would expire before this.
    pub recache: Option<Ttl>,
    /// Win the right to refill a stale item, as every `mg` does.
    pub wins_stale: bool,
    pub steps: Steps,
    /// Only a migration sets this, and asks an old server for a token only then.
    pub wants_token: bool,
}

/// The order in which options act on an item's expiry. It is that of a meta command's flags, so
/// `t T30` reports the old TTL and `T30 t` the new.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Steps(pub [Step; 4]);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Vivify,
    Recache,
    Touch,
    ReportTtl,
}

impl Default for Steps {
    fn default() -> Self {
        Self([Step::Vivify, Step::Recache, Step::Touch, Step::ReportTtl])
    }
}

impl Steps {
    /// Moves `step` to the end.
    #[inline]
    pub fn then(&mut self, step: Step) {
        if let Some(at) = self.0.iter().position(|&other| other == step) {
            self.0[at..].rotate_left(1);
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Store {
    pub mode: Mode,
    pub value: Bytes,
    pub flags: u32,
    /// Ignored by `Append` and `Prepend`.
    pub ttl: Ttl,
    /// Store only over this token. Ignored by `Add`.
    pub cas: Option<Token>,
    /// With a `cas` older than the item's, store all the same and mark the item stale.
    pub invalidate: bool,
    /// Let `Append` and `Prepend` create a missing item, with this TTL.
    pub vivify: Option<Ttl>,
}

impl Store {
    /// A store with no token and none of the meta protocol's options.
    pub fn new(mode: Mode, value: Bytes, flags: u32, ttl: Ttl) -> Self {
        Self { mode, value, flags, ttl, cas: None, invalidate: false, vivify: None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Set,
    Add,
    Replace,
    Append,
    Prepend,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Delete {
    pub cas: Option<Token>,
    /// Keep the item and mark it stale.
    pub invalidate: bool,
    /// With `invalidate` or `clear`, the TTL of what is kept.
    pub ttl: Option<Ttl>,
    /// Keep the item and drop its value.
    pub clear: bool,
    /// With `clear`, the empty item's flags.
    pub flags: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arithmetic {
    pub direction: Direction,
    pub delta: u64,
    pub cas: Option<Token>,
    /// On a miss, create the item with this TTL and this number.
    pub vivify: Option<(Ttl, u64)>,
    /// Give the item this TTL.
    pub touch: Option<Ttl>,
    pub steps: Steps,
}

impl Arithmetic {
    /// What `incr` and `decr` ask for.
    pub fn new(direction: Direction, delta: u64) -> Self {
        Self { direction, delta, cas: None, vivify: None, touch: None, steps: Steps::default() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Increment,
    Decrement,
}

/// An expiry as memcached spells it: 0 is never, a negative number is past, up to 30 days is
/// seconds from now, and anything larger is a Unix time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ttl(pub i64);

impl Ttl {
    pub const FOREVER: Self = Self(0);
    pub const MAX_RELATIVE: i64 = 30 * 24 * 60 * 60;

    /// When an item that is given this TTL at `now` expires, if ever.
    pub fn deadline(self, now: Timestamp) -> Option<Timestamp> {
        match self.0 {
            0 => None,
            ..0 => Some(Timestamp::from_secs(1)),
            1..=Self::MAX_RELATIVE => Some(now + Duration::from_secs(self.0.unsigned_abs())),
            _ => Some(Timestamp::from_secs(self.0.unsigned_abs())),
        }
    }
}

/// For a span of 1 second to 30 days.
impl From<Duration> for Ttl {
    fn from(span: Duration) -> Self {
        Self(span.as_secs().cast_signed())
    }
}
