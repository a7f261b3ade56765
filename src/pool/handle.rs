//! What the supervisor shares with the other threads of its sidecar.

use std::sync::{Arc, Mutex};

use tokio_util::sync::CancellationToken;

use super::membership::report::Report;
use crate::config::Settings;
use crate::node::Member;

/// Where the rest of the process gives the supervisor members and settings, and finds its report.
#[derive(Default)]
pub struct SupervisorHandle {
    pub members: Mutex<Option<Arc<[Member]>>>,
    pub settings: Mutex<Arc<Settings>>,
    pub report: Mutex<Report>,
    /// Set once each of the first members has been tried.
    pub started: CancellationToken,
    /// Set when the sidecar is about to stop, and then once it holds no lease.
    pub stopping: CancellationToken,
    pub has_left_leases: CancellationToken,
}
