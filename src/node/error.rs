//! Why a connection to a node ends.

use std::io;
use std::time::Duration;

#[derive(Debug, thiserror::Error)]
pub enum NodeError {
    #[error("cannot connect: {0}")]
    Connect(io::Error),
    #[error("the connection broke: {0}")]
    Io(#[from] io::Error),
    #[error("it closed the connection")]
    Closed,
    #[error("no answer within {0:?}")]
    Timeout(Duration),
    #[error("unexpected answer \"{0}\"")]
    Unexpected(String),
    /// An error about one command, after which answers cannot be matched to commands.
    #[error("{0}")]
    OutOfStep(String),
    #[error("it has too many open connections; raise memcached's -c")]
    TooManyConnections,
    #[error("it asks for a password; set auth.username and auth.password_file")]
    Unauthenticated,
    #[error("another memcached process now answers at its address")]
    Restarted,
    #[error("memquorum panicked over one of its answers; please report that as a bug")]
    Panicked,
}

impl NodeError {
    pub fn unexpected(line: &[u8]) -> Self {
        Self::Unexpected(printable(line))
    }
}

/// A node's words, made short and safe to log.
pub(super) fn printable(text: &[u8]) -> String {
    text.get(..100).unwrap_or(text).escape_ascii().to_string()
}
