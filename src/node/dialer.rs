//! How connections to nodes are made: over the network, or in memory.

use std::io;

use futures_util::future::LocalBoxFuture;
use tokio::io::{AsyncRead, AsyncWrite};

use super::{Address, Endpoint};

pub trait Stream: AsyncRead + AsyncWrite + Unpin {
    /// Whether each write becomes TLS records of its own.
    fn is_tls(&self) -> bool {
        false
    }
}

/// Callers set the time limits, and poll the futures on a runtime that allows `spawn_local`.
pub trait Dialer: Send + Sync {
    /// Where `address` is now, best first.
    fn resolve<'a>(&'a self, address: &'a Address)
    -> LocalBoxFuture<'a, io::Result<Vec<Endpoint>>>;

    /// Dropping the stream discards what is still unsent, so that it cannot arrive late.
    fn connect<'a>(
        &'a self,
        endpoint: &'a Endpoint,
    ) -> LocalBoxFuture<'a, io::Result<Box<dyn Stream>>>;

    /// The same for an old server of a migration, which need not have the nodes' TLS.
    fn connect_old<'a>(
        &'a self,
        endpoint: &'a Endpoint,
        _with_tls: bool,
    ) -> LocalBoxFuture<'a, io::Result<Box<dyn Stream>>> {
        self.connect(endpoint)
    }

    /// Whether a node that has hung up on a text command did so because it wants SASL.
    fn wants_sasl<'a>(&'a self, _endpoint: &'a Endpoint) -> LocalBoxFuture<'a, bool> {
        Box::pin(async { false })
    }
}
