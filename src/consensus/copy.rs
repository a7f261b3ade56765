//! What one replica holds, and its stored form. `docs/format.md` has the layout.

use std::fmt;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use xxhash_rust::xxh3::xxh3_64;

use super::version::{Ballot, Version};
use crate::clock::Timestamp;
use crate::node::Found;
use crate::protocol::{Item, Key, Recache, Token, Ttl};
use crate::timing::{
    CLOCK_SKEW, DISRUPTION_MARK_TRUSTED, NODE_TICK, READ_VALIDITY, SHORTEST_NODE_TTL, TOMBSTONE_TTL,
};

const FORMAT: u8 = 0xa1;
const MEMCACHEHA: [u8; 4] = [0xfd, 0x37, 0xd3, 0x1b];
const MAX_HEADER_LEN: usize = 27 + 36 + 16;
/// What memcached adds to a key and its value: an item header, a CAS value, flags and line ends.
const ITEM_OVERHEAD: usize = 48 + 8 + 4 + 3;

const KIND: u8 = 0b111;
/// In place of a kind: a value of which only the header is stored here.
const HEADER_ONLY: u8 = 5;
const STALE: u8 = 1 << 3;
const RECACHE_WON: u8 = 1 << 4;
const ARBITER: u8 = 1 << 5;
const UPDATED: u8 = 1 << 6;
const PROMISED: u8 = 1 << 7;
/// An expiry whose last 30 bits, about a second's worth, are these was assumed. So any release
/// keeps that fact for as long as it keeps the expiry.
const ASSUMED_EXPIRY: u64 = 0x0a55_0ed1;
const EXPIRY_TAG: u64 = (1 << 30) - 1;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    Value = 0,
    #[default]
    Tombstone = 1,
    /// A loader's lease on a missing key.
    Loading = 2,
    /// The origin has no such key.
    NotAtOrigin = 3,
    LoadFailed = 4,
}

/// The part of a copy that updates work on.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Entry {
    pub kind: Kind,
    pub value: Bytes,
    pub flags: u32,
    /// Also the time of the last change, in nanoseconds.
    pub token: Token,
    pub expires: Option<Timestamp>,
    pub stale: bool,
    /// A client has won the right to refill it.
    pub recache_won: bool,
}

impl Entry {
    pub fn tombstone(token: Token) -> Self {
        Self { token, ..Self::default() }
    }

    /// Whether it says no more than a missing item would.
    #[inline]
    pub fn is_gone(&self, now: Timestamp) -> bool {
        self.kind == Kind::Tombstone || self.expires.is_some_and(|expires| expires <= now)
    }

    #[inline]
    pub fn is_live(&self, now: Timestamp) -> bool {
        self.kind == Kind::Value && !self.is_gone(now)
    }

    /// Whether it expired so lately that an update may still be resting on it.
    #[inline]
    pub fn has_just_expired(&self, now: Timestamp) -> bool {
        self.kind == Kind::Value
            && self.expires.is_some_and(|at| at <= now && now.since(at) < READ_VALIDITY)
    }

    pub fn ends_within(&self, span: Duration, now: Timestamp) -> bool {
        self.expires.is_some_and(|expires| expires.since(now) <= span)
    }

    /// Whether some node may have let it expire already.
    pub fn is_in_last_second(&self, now: Timestamp) -> bool {
        self.age(now) >= NODE_TICK && self.ends_within(NODE_TICK, now)
    }

    /// Whether a node that says so many seconds are left could drop it under an update. A tombstone
    /// has to last for longer: a rival that found no trace of the key would leave no mark.
    pub fn may_be_dropped_soon(&self, seconds_left: Option<u32>) -> bool {
        let needed = if self.kind == Kind::Tombstone { DISRUPTION_MARK_TRUSTED } else { NODE_TICK };
        seconds_left.is_some_and(|left| Duration::from_secs(left.into()) < needed + NODE_TICK)
    }

    #[inline]
    pub fn is_ttl_assumed(&self) -> bool {
        self.expires.is_some_and(|expires| expires.0 & EXPIRY_TAG == ASSUMED_EXPIRY)
    }

    pub fn age(&self, now: Timestamp) -> Duration {
        now.since(Timestamp(self.token.0))
    }

    /// What a client is told. It is never more than the TTL that was given, even where this
    /// sidecar's time is behind the writer's.
    #[inline]
    pub fn seconds_left(&self, now: Timestamp) -> Option<u32> {
        let latest = Timestamp(self.token.0).max(now + CLOCK_SKEW);
        self.expires.map(|expires| seconds_until(expires, latest).max((expires > now).into()))
    }

    #[inline]
    pub fn into_item(self, now: Timestamp) -> Item {
        Item {
            ttl: self.seconds_left(now),
            is_ttl_assumed: self.is_ttl_assumed(),
            value: self.value,
            flags: self.flags,
            token: self.token,
            stale: self.stale,
            recache: if self.recache_won { Recache::Taken } else { Recache::Nobody },
            was_read: false,
            idle: 0,
        }
    }

    /// How long a node is to keep it. The header has the true expiry, so the node's may be later.
    #[inline]
    pub fn node_ttl(&self, now: Timestamp) -> Ttl {
        let seconds = match self.expires {
            _ if self.is_gone(now) => TOMBSTONE_TTL.as_secs(),
            None => return Ttl::FOREVER,
            Some(expires) => SHORTEST_NODE_TTL.as_secs().max(seconds_until(expires, now).into()),
        };
        ttl_of(seconds, now)
    }
}

/// Rounded up.
#[inline]
fn seconds_until(end: Timestamp, now: Timestamp) -> u32 {
    u32::try_from(end.0.saturating_sub(now.0).div_ceil(1_000_000_000)).unwrap_or(u32::MAX)
}

/// An expiry within a second of this one, which shows that it was assumed.
pub fn assumed_expiry(expires: Timestamp) -> Timestamp {
    Timestamp(expires.0 & !EXPIRY_TAG | ASSUMED_EXPIRY)
}

/// The largest value that nodes of this `item_size` can hold under `key`, whatever its header.
#[inline]
pub fn max_value(item_size: usize, key: &Key) -> usize {
    item_size.saturating_sub(ITEM_OVERHEAD + MAX_HEADER_LEN + key.as_bytes().len())
}

/// Spells a span of seconds as memcached wants it: past 30 days, as a 31-bit Unix time.
#[inline]
pub fn ttl_of(seconds: u64, now: Timestamp) -> Ttl {
    let relative = seconds <= Ttl::MAX_RELATIVE.unsigned_abs();
    let spelled = if relative { seconds } else { now.as_secs().saturating_add(seconds) };
    Ttl(i32::try_from(spelled).unwrap_or(i32::MAX).into())
}

/// The TTL with which a foreign value is passed on. Only the node knows its expiry, so that is
/// rounded down, or else copying it back and forth could keep it for ever.
pub fn foreign_ttl(found: &Found, now: Timestamp) -> Ttl {
    found.ttl.map_or(Ttl::FOREVER, |left| ttl_of(left.saturating_sub(1).max(1).into(), now))
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Copy {
    pub version: Version,
    /// This replica takes no update of a lower ballot. At least the version's own.
    pub promised: Ballot,
    /// This replica is the arbiter of the promised ballot. The bit is never copied, so a node
    /// that loses the item is no longer its arbiter.
    pub arbiter: bool,
    /// On a plain write as its writer sent it, to how many replicas; otherwise 0.
    pub fanout: u8,
    /// Random tags of the last updates, newest first, by which their writers know them.
    pub tags: [u32; 4],
    pub entry: Entry,
    /// It is a witness's copy, and the entry lacks its value.
    pub is_header_only: bool,
}

/// All but the value.
impl fmt::Display for Copy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} {} tag {:x}", self.entry.kind, self.version, self.tags[0])?;
        if self.promised != self.version.ballot {
            write!(f, ", promised {}", self.promised)?;
        }
        f.write_str(if self.arbiter { ", arbiter" } else { "" })
    }
}

#[derive(Clone, Debug)]
pub struct Header {
    bytes: [u8; MAX_HEADER_LEN],
    len: usize,
}

impl Header {
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    #[inline]
    pub fn set_arbiter(&mut self, is_arbiter: bool) {
        self.bytes[1] = self.bytes[1] & !ARBITER | if is_arbiter { ARBITER } else { 0 };
    }
}

impl Copy {
    /// A plain write to so many `replicas`, as it goes to its arbiter.
    #[inline]
    pub fn plain(version: Version, entry: Entry, replicas: usize) -> Self {
        let fanout = u8::try_from(replicas).unwrap_or(u8::MAX);
        Self { version, promised: version.ballot, arbiter: true, fanout, entry, ..Self::default() }
    }

    /// Holds a promise on a replica that has no copy.
    pub fn placeholder(promised: Ballot, now: Timestamp) -> Self {
        Self { promised, entry: Entry::tombstone(Token(now.0)), ..Self::default() }
    }

    /// Whether its ballot was dated by a clock that was far ahead.
    #[inline]
    pub fn is_misdated(&self, horizon: Timestamp) -> bool {
        self.promised.time > horizon
    }

    /// Whether an update wrote it so lately that it cannot be stale: the write that had replaced it
    /// would still be there.
    pub fn is_new_update(&self, now: Timestamp) -> bool {
        !self.version.is_plain() && self.entry.age(now) < READ_VALIDITY
    }

    /// Whether an update has reserved it, and is about to write its successor.
    pub fn is_reserved(&self) -> bool {
        let Ballot { term, nonce, .. } = self.promised;
        term > 0 && nonce == Ballot::RESERVED && self.promised > self.version.ballot
    }

    /// Whether it can be written again as it is, with a new TTL on the node.
    pub fn can_be_renewed(&self, now: Timestamp) -> bool {
        !self.is_foreign() && (self.entry.is_live(now) || self.entry.kind == Kind::Tombstone)
    }

    pub fn is_foreign(&self) -> bool {
        self.version.ballot.time == Timestamp::ZERO && self.version != Version::NONE
    }

    /// Whether an item whose value was not read is this copy. A promise would make it longer.
    pub fn is_stored_as(&self, item: &Found, is_on_witness: bool) -> bool {
        let value = if is_on_witness { 0 } else { self.entry.value.len() };
        item.flags == self.version.fingerprint() && item.size as usize == self.header().len + value
    }

    /// This copy as another replica is to hold it.
    pub fn relayed(&self) -> Self {
        Self { promised: self.version.ballot, arbiter: false, fanout: 0, ..self.clone() }
    }

    /// This copy as a witness is to hold it.
    pub fn without_value(self) -> Self {
        if self.entry.kind != Kind::Value || self.entry.value.is_empty() {
            return self;
        }
        Self { entry: Entry { value: Bytes::new(), ..self.entry }, is_header_only: true, ..self }
    }

    #[inline]
    pub fn header(&self) -> Header {
        let Self { version, promised, entry, .. } = self;
        let updated =
            !version.is_plain() || entry.token.0 != version.ballot.time.0 || self.tags != [0; 4];
        let bit = |set: bool, bit: u8| if set { bit } else { 0 };
        let kind = if self.is_header_only { HEADER_ONLY } else { entry.kind as u8 };
        let bits = kind
            | bit(entry.stale, STALE)
            | bit(entry.recache_won, RECACHE_WON)
            | bit(self.arbiter, ARBITER)
            | bit(updated, UPDATED)
            | bit(*promised != version.ballot, PROMISED);
        let mut bytes = [0; MAX_HEADER_LEN];
        let mut out = &mut bytes[..];
        out.put_slice(&[FORMAT, bits, self.fanout]);
        out.put_u64(version.ballot.time.0);
        out.put_u32(version.ballot.nonce);
        out.put_u32(entry.flags);
        out.put_u64(entry.expires.map_or(0, |expires| expires.0));
        if updated {
            out.put_u32(version.ballot.term);
            out.put_u64(version.count);
            out.put_u64(entry.token.0);
            self.tags.iter().for_each(|&tag| out.put_u32(tag));
        }
        if bits & PROMISED != 0 {
            out.put_u64(promised.time.0);
            out.put_u32(promised.term);
            out.put_u32(promised.nonce);
        }
        let len = MAX_HEADER_LEN - out.len();
        Header { bytes, len }
    }

    /// Reads any item. One without our header is foreign, and older than all of ours.
    pub fn decode(found: &Found, now: Timestamp) -> Self {
        Self::decode_own(found.flags, found.value.clone())
            .unwrap_or_else(|| Self::foreign(found, now))
    }

    #[inline(always)]
    pub fn decode_own(fingerprint: u32, mut stored: Bytes) -> Option<Self> {
        let (&[FORMAT, bits, fanout], mut rest) = stored.split_first_chunk()? else { return None };
        let kind = match bits & KIND {
            0 | HEADER_ONLY => Kind::Value,
            1 => Kind::Tombstone,
            2 => Kind::Loading,
            3 => Kind::NotAtOrigin,
            4 => Kind::LoadFailed,
            _ => return None,
        };
        let rest = &mut rest;
        let mut version = Version::plain(Timestamp(take_u64(rest)?), take_u32(rest)?);
        let flags = take_u32(rest)?;
        let expires = Some(Timestamp(take_u64(rest)?)).filter(|&time| time != Timestamp::ZERO);
        let (mut token, mut tags) = (Token(version.ballot.time.0), [0; 4]);
        if bits & UPDATED != 0 {
            (version.ballot.term, version.count) = (take_u32(rest)?, take_u64(rest)?);
            token = Token(take_u64(rest)?);
            tags = [take_u32(rest)?, take_u32(rest)?, take_u32(rest)?, take_u32(rest)?];
        }
        let mut promised = version.ballot;
        if bits & PROMISED != 0 {
            let time = Timestamp(take_u64(rest)?);
            promised = promised.max(Ballot { time, term: take_u32(rest)?, nonce: take_u32(rest)? });
        }
        if version.fingerprint() != fingerprint {
            return None;
        }
        stored.advance(stored.len() - rest.len());
        let (stale, recache_won) = (bits & STALE != 0, bits & RECACHE_WON != 0);
        let entry = Entry { kind, value: stored, flags, token, expires, stale, recache_won };
        let (arbiter, is_header_only) = (bits & ARBITER != 0, bits & KIND == HEADER_ONLY);
        Some(Self { version, promised, arbiter, fanout, tags, entry, is_header_only })
    }

    /// Its version and token come from its content, so that all sidecars give it the same ones.
    fn foreign(found: &Found, now: Timestamp) -> Self {
        let nonce = (xxh3_64(&found.value) as u32 ^ found.flags).max(1);
        let mut value = found.value.clone();
        let mut expires = found.ttl.map(|ttl| now + Duration::from_secs(ttl.into()));
        if let Some(seconds) = value.strip_prefix(&MEMCACHEHA).and_then(|mut v| take_u32(&mut v)) {
            let stated = (seconds != 0).then(|| Timestamp::from_secs(seconds.into()));
            expires = expires.into_iter().chain(stated).min();
            value.advance(8);
        }
        let (version, token) = (Version::plain(Timestamp::ZERO, nonce), Token(nonce.into()));
        let entry = Entry {
            kind: Kind::Value,
            value,
            flags: found.flags,
            token,
            expires,
            ..Entry::default()
        };
        Self { version, promised: version.ballot, entry, ..Self::default() }
    }
}

/// Whether two items have the same header, but for the arbiter bit. If one decodes, both then hold
/// the same version, since that is never written with two values. If the value of the first was not
/// read, its size has to do, which would show a promise.
#[inline]
pub fn is_same_copy(one: &Found, other: &Found) -> bool {
    if one.value.is_empty() {
        return one.flags == other.flags && one.size as usize == other.value.len();
    }
    let length = one.value.len().min(MAX_HEADER_LEN);
    let (Some([FORMAT, bits, rest @ ..]), Some([FORMAT, other_bits, other_rest @ ..])) =
        (one.value.get(..length), other.value.get(..length))
    else {
        return false;
    };
    one.flags == other.flags && bits | ARBITER == other_bits | ARBITER && rest == other_rest
}

/// Whether an item that has a header has the arbiter bit in it.
#[inline]
pub fn is_arbiters(item: &Found) -> bool {
    item.value.get(1).is_some_and(|bits| bits & ARBITER != 0)
}

#[inline]
fn take_u32(input: &mut &[u8]) -> Option<u32> {
    let (bytes, rest) = input.split_first_chunk()?;
    *input = rest;
    Some(u32::from_be_bytes(*bytes))
}

#[inline]
fn take_u64(input: &mut &[u8]) -> Option<u64> {
    let (bytes, rest) = input.split_first_chunk()?;
    *input = rest;
    Some(u64::from_be_bytes(*bytes))
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    const NOW: Timestamp = Timestamp(1_800_000_000_000_000_000);

    fn stored(copy: &Copy) -> Found {
        let value = [copy.header().as_bytes(), &copy.entry.value].concat().into();
        Found { value, flags: copy.version.fingerprint(), ..Found::default() }
    }

    fn random_copy(rng: &mut SmallRng) -> Copy {
        let mut version = Version::plain(Timestamp(rng.random()), rng.random());
        let (mut token, mut tags) = (Token(version.ballot.time.0), [0; 4]);
        if rng.random() {
            (version.ballot.term, version.count) = (rng.random(), rng.random());
            (token, tags) = (Token(rng.random()), rng.random());
        }
        let other = Ballot { time: Timestamp(rng.random()), term: rng.random(), nonce: 1 };
        let kinds =
            [Kind::Value, Kind::Tombstone, Kind::Loading, Kind::NotAtOrigin, Kind::LoadFailed];
        let entry = Entry {
            kind: kinds[rng.random_range(0..kinds.len())],
            value: (0..rng.random_range(0..40)).map(|_| rng.random::<u8>()).collect(),
            flags: rng.random(),
            token,
            expires: rng.random::<bool>().then(|| Timestamp(rng.random_range(1..u64::MAX))),
            stale: rng.random(),
            recache_won: rng.random(),
        };
        let promised = version.ballot.max(other);
        let (arbiter, fanout) = rng.random();
        let copy = Copy { version, promised, arbiter, fanout, tags, entry, is_header_only: false };
        if rng.random() { copy.without_value() } else { copy }
    }

    #[test]
    fn a_copy_reads_back_whole_and_is_foreign_under_other_flags_or_cut_short() {
        let mut rng = SmallRng::seed_from_u64(3);
        for _ in 0..5000 {
            let copy = random_copy(&mut rng);
            let found = stored(&copy);
            assert_eq!(Copy::decode(&found, NOW), copy);
            let reflagged = Copy::decode(&Found { flags: 5, ..found.clone() }, NOW);
            assert!(reflagged.is_foreign() && reflagged.entry.value == found.value);
            let cut = found.value.slice(..rng.random_range(0..copy.header().len));
            assert_eq!(Copy::decode_own(found.flags, cut), None);
        }
    }

    #[test]
    fn tags_are_kept_under_a_plain_version_too() {
        let copy = Copy { tags: [0, 0, 1, 2], ..Copy::default() };
        assert_eq!(Copy::decode(&stored(&copy), NOW), copy);
    }

    #[test]
    fn the_stored_form_is_the_same_in_every_release() {
        let version = Version::plain(NOW, 0x0102_0304);
        let entry = Entry {
            kind: Kind::Value,
            value: "v".into(),
            flags: 7,
            token: Token(NOW.0),
            expires: Some(Timestamp(9)),
            ..Entry::default()
        };
        let plain = Copy {
            version,
            promised: version.ballot,
            arbiter: true,
            fanout: 3,
            tags: [0; 4],
            entry,
            is_header_only: false,
        };
        let mut updated = Copy { tags: [1, 2, 3, 4], ..plain.relayed() };
        (updated.version.ballot.term, updated.version.count, updated.promised.term) = (5, 6, 8);
        let spelled = |copy| {
            let found = stored(copy);
            let hex: String = found.value.iter().map(|byte| format!("{byte:02x}")).collect();
            format!("{} {hex}", found.flags)
        };
        assert_eq!(
            spelled(&plain),
            "2592275365 a1200318fae27693b400000102030400000007000000000000000976"
        );
        assert_eq!(
            spelled(&updated),
            "3500027712 a1c00018fae27693b4000001020304000000070000000000000009\
             00000005000000000000000618fae27693b4000000000001000000020000000300000004\
             18fae27693b40000000000080102030476"
        );
        assert!(plain.header().len <= 32);
        assert_eq!(updated.header().len, MAX_HEADER_LEN);
    }

    #[test]
    fn a_memcacheha_value_loses_its_prefix_and_keeps_its_expiry() {
        for (expiry, live) in [(0, true), (NOW.as_secs() + 5, true), (NOW.as_secs(), false)] {
            let value = [&MEMCACHEHA[..], &(expiry as u32).to_be_bytes(), b"v"].concat().into();
            let entry = Copy::decode(&Found { value, flags: 3, ..Found::default() }, NOW).entry;
            assert_eq!((&entry.value[..], entry.flags, entry.is_live(NOW)), (&b"v"[..], 3, live));
        }
    }

    #[test]
    fn a_sidecar_whose_time_is_behind_reports_no_more_than_the_ttl_that_was_given() {
        let (ms, expires) = (Duration::from_millis, Ttl(300).deadline(NOW));
        for (written, now, left) in [
            (NOW, NOW - ms(200), 300),
            // A `touch` leaves the token as it was.
            (NOW - ms(9000), NOW - CLOCK_SKEW, 300),
            (NOW, NOW + ms(299_999), 1),
            (NOW, NOW + ms(300_000), 0),
        ] {
            let entry = Entry { token: Token(written.0), expires, ..Entry::default() };
            assert_eq!(entry.seconds_left(now), Some(left), "{now:?}");
        }
    }

    #[test]
    fn nodes_keep_an_entry_for_its_ttl_or_long_enough_for_writes_under_way() {
        let month = Ttl::MAX_RELATIVE;
        let far = NOW.as_secs() as i64 + 2 * month;
        for (ttl, on_node) in [
            (0, 0),
            (300, 300),
            (1, 2),
            (-1, 4),
            (month, month),
            (far, far),
            (i64::from(u32::MAX), i32::MAX.into()),
        ] {
            let entry =
                Entry { kind: Kind::Value, expires: Ttl(ttl).deadline(NOW), ..Entry::default() };
            assert_eq!(entry.node_ttl(NOW), Ttl(on_node), "{ttl}");
        }
    }
}
