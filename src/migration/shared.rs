//! What all threads of a sidecar know of a migration.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::state::{Era, State};
use crate::protocol::Token;
use crate::sync::lock;

/// The state, as it was at some time since it was asked for.
#[derive(Clone, Debug)]
pub struct Reading {
    pub state: Arc<State>,
    pub asked: Instant,
    /// That of the mark. `None` if the nodes could not be read.
    pub token: Option<Token>,
}

#[derive(Default)]
pub struct Shared {
    known: Mutex<Known>,
    /// Requests that have passed the gate, and are not answered yet.
    under_way: AtomicUsize,
    may_others_import: AtomicBool,
    /// Cancelled once the watcher has looked at the nodes for the first time.
    pub has_looked: CancellationToken,
    pub(super) findings: Mutex<Findings>,
}

#[derive(Default)]
struct Known {
    latest: Option<Reading>,
    /// The latest that came from the nodes.
    stored: Option<Reading>,
    /// When this sidecar first heard of the latest's era.
    era_heard: Option<(Era, Instant)>,
}

/// What the background jobs have to tell the operator.
#[derive(Clone, Default)]
pub struct Findings {
    /// Some sidecars forward, and others lack the table or have another.
    pub is_split: bool,
    /// The nodes have no mark, and the first old server does not answer.
    pub lacks_state: bool,
    /// By old server, why it does not answer.
    pub errors: BTreeMap<String, String>,
    /// The old servers that cannot tell a TTL.
    pub without_ttls: Vec<String>,
    /// Why this sidecar's last try to copy failed.
    pub copy_error: Option<String>,
}

/// Counts a request as under way until it is dropped.
pub struct UnderWay<'a>(&'a Shared);

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        self.0.under_way.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Shared {
    pub fn has_requests_under_way(&self) -> bool {
        self.under_way.load(Ordering::Relaxed) > 0
    }

    pub(super) fn begin_request(&self) -> UnderWay<'_> {
        self.under_way.fetch_add(1, Ordering::Relaxed);
        UnderWay(self)
    }

    /// Whether sidecars with the table may still import keys, or did so a moment ago.
    #[inline]
    pub(super) fn may_others_import(&self) -> bool {
        self.may_others_import.load(Ordering::Relaxed)
    }

    pub(super) fn set_may_others_import(&self, may: bool) {
        self.may_others_import.store(may, Ordering::Relaxed);
    }

    /// Whether the sidecar has learnt which side answers, or that the nodes cannot tell it.
    pub fn has_started(&self) -> bool {
        self.latest().is_some() || lock(&self.findings).lacks_state
    }

    pub(super) fn latest(&self) -> Option<Reading> {
        lock(&self.known).latest.clone()
    }

    pub(super) fn stored(&self) -> Option<Reading> {
        lock(&self.known).stored.clone()
    }

    pub(super) fn era_heard_at(&self) -> Option<Instant> {
        lock(&self.known).era_heard.map(|(_, at)| at)
    }

    pub(super) fn learn(&self, reading: &Reading) {
        let known = &mut *lock(&self.known);
        let rank = |reading: &Reading| (reading.state.serial, reading.asked);
        let is_newer = |last: &Reading| match (last.token, reading.token) {
            (Some(_), Some(_)) => rank(last) <= rank(reading),
            _ => last.asked <= reading.asked,
        };
        if reading.token.is_some() && known.stored.as_ref().is_none_or(is_newer) {
            known.stored = Some(reading.clone());
        }
        if known.latest.as_ref().is_none_or(is_newer) {
            known.latest = Some(reading.clone());
            known.era_heard.take_if(|(era, _)| *era != reading.state.era);
            known.era_heard.get_or_insert((reading.state.era, Instant::now()));
        }
    }

    /// For when the table is removed. What was known must not be put back by a later migration.
    pub(super) fn forget(&self) {
        *lock(&self.known) = Known::default();
    }
}
