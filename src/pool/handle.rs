//! What the supervisor shares with the other threads of its sidecar.

use std::sync::{Arc, Mutex, Weak};

use tokio_util::sync::CancellationToken;

use super::membership::report::Report;
use super::shared::Shared;
use crate::config::{Routes, Settings};
use crate::node::Member;

/// Where the [`Pool`](super::Pool) gives the supervisor members and settings, and finds its report.
#[derive(Default)]
pub struct SupervisorHandle {
    pub(super) members: Mutex<Option<Arc<[Member]>>>,
    pub(super) settings: Mutex<Arc<Settings>>,
    /// Those of the sidecar before a reload added this pool.
    pub(super) earlier_routes: Option<Arc<Routes>>,
    /// The sidecar's other pools.
    pub(super) neighbours: Mutex<Vec<Weak<Shared>>>,
    pub(super) report: Mutex<Report>,
    /// Set once each of the first members has been tried.
    pub(super) started: CancellationToken,
    /// Set when the sidecar is about to stop, and then once it holds no lease.
    pub(super) stopping: CancellationToken,
    pub(super) has_left_leases: CancellationToken,
}
