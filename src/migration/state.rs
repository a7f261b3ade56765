//! The `migration` mark, and the steps from one state to the next. No I/O.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::canaries::Canaries;
use super::evictions::Counts;
use crate::clock::Timestamp;
use crate::config::Migration;
use crate::node::Address;

/// The time from one switch to the next. One side answers for the whole of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Era(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    OldServers,
    Nodes,
}

impl Era {
    pub fn side(self) -> Side {
        if self.0.is_multiple_of(2) { Side::OldServers } else { Side::Nodes }
    }

    pub fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }
}

/// A hash of the old servers' names, by which sidecars tell whether they have the same ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ListId(pub u64);

impl ListId {
    pub fn of(migration: &Migration) -> Self {
        let hash = |server: &Address| xxh3_64(server.to_string().as_bytes());
        Self(migration.from.iter().map(hash).fold(0, u64::wrapping_add))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct State {
    /// Grows with each change, so that a mark that was lost is not put back over a later one.
    pub serial: u64,
    pub era: Era,
    /// The era is about to end, and no request may start in it. This is the serial at which that
    /// was announced.
    pub announced: Option<u64>,
    /// The old servers that the last switch was made for.
    pub list: Option<ListId>,
    /// Present if changed keys are deleted from them after the take-over, and not mirrored. It has
    /// the nodes' counts of evictions at that time.
    pub invalidation: Option<Counts>,
    /// What the take-over stored behind the old servers that are proxies.
    pub canaries: Canaries,
    /// When the last delayed flush that was forwarded takes effect, in Unix seconds.
    pub flush_due: u64,
    /// The old servers that have missed a change in this era.
    pub stale: BTreeSet<String>,
    /// A sidecar without the table has written to the nodes, so they all have.
    pub is_bypassed: bool,
    /// A client has flushed in this era, so there is nothing left to copy.
    pub is_flushed: bool,
    /// The date of the last flush that has also reached the old servers, or left them stale. Each
    /// flush begins by setting it to 0.
    pub flush_passed_on: u64,
    /// By old server.
    pub copies: BTreeMap<String, Progress>,
}

/// How far one old server's keys have been copied.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Progress {
    pub listing: Listing,
    /// Keys are copied in the order of their hashes. Those below this one have been.
    pub next_hash: u64,
    pub keys_checked: u64,
    /// The server's own count, when it was listed.
    pub keys_total: u64,
    pub keys_too_large: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Listing {
    #[default]
    Pending,
    Refused,
    Copied,
}

impl State {
    pub fn encode(&self) -> Bytes {
        serde_json::to_vec(self).unwrap_or_default().into()
    }

    pub fn decode(mark: &[u8]) -> Option<Self> {
        serde_json::from_slice(mark).ok()
    }

    /// For a take-over whose mark is lost. Only that knew which old servers had missed a change, so
    /// all are stale. Its serial is above any that was counted, since sidecars will now leave the old
    /// servers behind, and the lost mark must not be put back.
    pub fn after_lost_take_over(era: Era, migration: &Migration, now: Timestamp) -> Self {
        let stale = migration.from.iter().map(ToString::to_string).collect();
        Self { serial: now.0, era, list: Some(ListId::of(migration)), stale, ..Self::default() }
    }

    /// Whether `era` began with a take-over that this state knows nothing of.
    pub fn has_missed_take_over(&self, era: Era) -> bool {
        let last_known = if self.is_switching() { self.era.next() } else { self.era };
        era.side() == Side::Nodes && era > last_known
    }

    pub fn is_stale(&self, server: &str) -> bool {
        self.is_bypassed || self.stale.contains(server)
    }

    pub fn progress(&self, server: &str) -> Progress {
        self.copies.get(server).copied().unwrap_or_default()
    }

    /// Whether the server may hold keys that the nodes lack, and can still get from it.
    pub fn has_keys_to_copy(&self, server: &str) -> bool {
        !self.is_flushed
            && !self.is_stale(server)
            && self.progress(server).listing != Listing::Copied
    }

    pub fn is_mirrored(&self) -> bool {
        self.invalidation.is_none()
    }

    pub fn is_switching(&self) -> bool {
        self.announced.is_some()
    }

    /// A sidecar with this table would leave the real old servers stale, and could not say so.
    pub fn is_for_others(&self, migration: &Migration) -> bool {
        self.era.side() == Side::Nodes && self.list.is_some_and(|id| id != ListId::of(migration))
    }

    pub fn announcing_switch(&self, list: ListId) -> Self {
        Self { announced: self.announced.or(Some(self.serial)), list: Some(list), ..self.clone() }
    }

    pub fn switched(&self) -> Self {
        Self {
            serial: self.serial,
            era: self.era.next(),
            list: self.list,
            invalidation: self.invalidation.clone(),
            canaries: self.canaries,
            ..Self::default()
        }
    }

    /// `None` if that is known. It calls off a take-over, since the nodes would miss the flush.
    pub fn with_flush_due(&self, due: Timestamp) -> Option<Self> {
        let flush_due = due.as_secs() + 1;
        (flush_due > self.flush_due).then(|| Self { flush_due, announced: None, ..self.clone() })
    }

    /// `None` if that is known. It calls off a switch back, which would serve what they missed.
    pub fn with_stale(&self, servers: &[&str]) -> Option<Self> {
        if servers.iter().all(|server| self.is_stale(server)) {
            return None;
        }
        let stale = self.stale.iter().cloned().chain(servers.iter().map(|&name| name.into()));
        Some(Self { stale: stale.collect(), announced: None, ..self.clone() })
    }

    /// The same, for all of them.
    pub fn bypassed(&self) -> Option<Self> {
        (!self.is_bypassed).then(|| Self { is_bypassed: true, announced: None, ..self.clone() })
    }

    /// `None` if that is known. A flush is beginning, which calls off a switch back.
    pub fn flushed(&self) -> Option<Self> {
        let next = Self { is_flushed: true, flush_passed_on: 0, announced: None, ..self.clone() };
        (next != *self).then_some(next)
    }

    /// `None` if that is known. The flush of this `date` has reached all but the `missed` servers.
    pub fn with_flush_passed_on(&self, date: Timestamp, missed: &[&str]) -> Option<Self> {
        let state = self.with_stale(missed).unwrap_or_else(|| self.clone());
        let next = Self { flush_passed_on: self.flush_passed_on.max(date.0), ..state };
        (next != *self).then_some(next)
    }

    /// Whether the old servers may hold keys that the nodes' `last_flush` has removed.
    pub fn has_unfinished_flush(&self, last_flush: Timestamp) -> bool {
        self.is_flushed && (self.flush_passed_on == 0 || self.flush_passed_on < last_flush.0)
    }

    /// `None` during a switch, since each change of the mark puts that off.
    pub fn with_progress(&self, server: &str, progress: Progress) -> Option<Self> {
        if self.is_switching() || self.progress(server) == progress {
            return None;
        }
        let mut next = self.clone();
        next.copies.insert(server.into(), progress);
        Some(next)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn taken_over() -> State {
        State::default().announcing_switch(ListId(7)).switched()
    }

    #[test]
    fn the_old_servers_answer_first_and_each_switch_changes_sides() {
        assert_eq!(State::default().era.side(), Side::OldServers);
        assert_eq!(taken_over().era.side(), Side::Nodes);
        assert_eq!(taken_over().switched().era.side(), Side::OldServers);
    }

    #[test]
    fn a_later_take_over_knows_nothing_of_the_last() {
        let copied = Progress { listing: Listing::Copied, ..Progress::default() };
        let used = taken_over().with_progress("a", copied).unwrap().with_stale(&["b"]).unwrap();
        assert!(!used.has_keys_to_copy("a") && !used.has_keys_to_copy("b"));
        let again = used.flushed().unwrap().switched().switched();
        assert!(again.has_keys_to_copy("a") && again.has_keys_to_copy("b"));
    }

    #[test]
    fn only_a_later_era_of_the_nodes_shows_a_missed_take_over() {
        let announced = State::default().announcing_switch(ListId(7));
        for (state, era, expected) in [
            (State::default(), 0, false),
            (State::default(), 1, true),
            (State::default(), 2, false),
            (announced, 1, false),
            (taken_over(), 1, false),
            (taken_over(), 3, true),
            (taken_over().switched(), 1, false),
        ] {
            assert_eq!(state.has_missed_take_over(Era(era)), expected, "{era} after {state:?}");
        }
    }

    #[test]
    fn a_missed_change_calls_off_a_switch_back() {
        let going_back = taken_over().announcing_switch(ListId(7));
        assert!(!going_back.with_stale(&["a"]).unwrap().is_switching());
        assert!(!going_back.bypassed().unwrap().is_switching());
        let after_a_flush = taken_over().flushed().unwrap().announcing_switch(ListId(7));
        assert!(!after_a_flush.flushed().unwrap().is_switching());
        assert_eq!(going_back.with_stale(&["a"]).unwrap().with_stale(&["a"]), None);
    }

    #[test]
    fn a_flush_is_unfinished_from_its_start_until_it_is_passed_on() {
        let (begun, date) = (taken_over().flushed().unwrap(), Timestamp(9));
        assert!(begun.has_unfinished_flush(Timestamp::ZERO) && begun.has_unfinished_flush(date));
        assert!(!begun.with_flush_passed_on(date, &[]).unwrap().has_unfinished_flush(date));
        let undated = State::decode(br#"{"era":1,"is_flushed":true}"#).unwrap();
        assert!(undated.has_unfinished_flush(date));
    }

    #[test]
    fn a_mark_reads_back_and_unknown_fields_are_passed_over() {
        let state = taken_over().with_stale(&["[::1]:11211"]).unwrap();
        assert_eq!(State::decode(&state.encode()), Some(state));
        assert_eq!(State::decode(br#"{"era":1,"list":7,"later":true}"#), Some(taken_over()));
        assert_eq!(State::decode(b"\xff"), None);
    }
}
