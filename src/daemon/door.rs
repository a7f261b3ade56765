//! Lets clients in, up to a limit.

use std::cell::Cell;
use std::io::{self, Write};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use socket2::Socket;
use tracing::warn;

use super::listener::Listener;
use super::serving::OpenClient;
use super::threads::Threads;
use crate::config::Config;
use crate::metrics::{Event, Meter};
use crate::server::Progress;
use crate::sources::Sources;

/// What memcached tells a client that it has no room for.
const REFUSAL: &[u8] = b"ERROR Too many open connections\r\n";
const REPORT_EVERY: Duration = Duration::from_secs(60);
/// Files kept for the admin port, sources, DNS and the like.
const SPARE_FILES: usize = 128;

pub struct Door {
    meter: Arc<Meter>,
    open_files: usize,
    max_connections: Cell<usize>,
    loads: Cell<usize>,
    sources: Rc<Sources>,
    reported: Cell<Option<Instant>>,
}

/// Raises the limit on open files as far as this process may, and returns it.
pub fn raise_open_files() -> io::Result<usize> {
    Ok(rlimit::increase_nofile_limit(u64::MAX)?.try_into().unwrap_or(usize::MAX))
}

impl Door {
    pub fn new(sources: Rc<Sources>, open_files: usize) -> Self {
        Self {
            meter: sources.sidecar.meter(),
            open_files,
            max_connections: Cell::default(),
            loads: Cell::default(),
            sources,
            reported: Cell::default(),
        }
    }

    pub fn configure(&self, config: &Config) {
        self.max_connections.set(config.max_connections);
        self.loads.set(config.loaders.iter().map(|loader| loader.concurrency).sum());
    }

    /// Clients must never take the last files: a node that cannot be dialled is marked down.
    pub fn limit(&self, threads: &Threads) -> usize {
        // Beside the workers, the supervisor, a sweep and the admin port dial each node.
        let ours = SPARE_FILES + self.loads.get() + self.sources.nodes() * (threads.workers() + 4);
        self.max_connections.get().min(self.open_files - ours.min(self.open_files / 2))
    }

    pub async fn admit_from(&self, listener: &Listener, threads: &Threads) {
        loop {
            let socket = listener.accept().await;
            let limit = self.limit(threads);
            if threads.connections() < limit {
                threads.admit(OpenClient { socket, progress: Progress::default() });
            } else {
                self.refuse(socket, limit);
            }
        }
    }

    fn refuse(&self, mut socket: Socket, limit: usize) {
        self.meter.count(Event::ConnectionRejected);
        let _ = socket.write(REFUSAL);
        if self.reported.get().is_none_or(|then| then.elapsed() >= REPORT_EVERY) {
            self.reported.set(Some(Instant::now()));
            let remedy = if limit < self.max_connections.get() {
                "the limit on open files (ulimit -n)"
            } else {
                "max_connections"
            };
            warn!("refusing clients, since {limit} are connected; raise {remedy}");
        }
    }
}
