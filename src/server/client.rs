//! What is known of a client's connection when a worker takes it, and when it gives it up.

use std::net::SocketAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::order::Locks;
use crate::protocol::Position;
use crate::users::Users;

#[derive(Default)]
pub struct Client {
    /// For the log.
    pub address: Box<str>,
    /// The address that it has reached, unless that is a Unix socket.
    pub own_address: Option<SocketAddr>,
    /// It has to log in as one of these.
    pub users: Option<Arc<Users>>,
    pub progress: Progress,
}

/// All that another sidecar needs to go on with a connection that has no request under way.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Progress {
    pub(super) position: Position,
    /// What has been read from the socket, and belongs to requests that have not started.
    #[serde(skip)]
    pub unread: Vec<u8>,
    pub(super) locks: Locks,
    pub(super) has_logged_in: bool,
}

/// What a stopping sidecar does with a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// Answers what it has received, and closes it.
    Close,
    /// Answers the requests that have started, and leaves the rest to the next sidecar.
    HandOver,
}
