//! Lets clients in, up to a limit.

use std::cell::Cell;
use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use socket2::Socket;
use tracing::warn;

use super::listener::Listener;
use super::threads::{OpenClient, Threads};
use crate::config::Config;
use crate::metrics::{Event, Meter};
use crate::server::Progress;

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
    nodes: Cell<usize>,
    reported: Cell<Option<Instant>>,
}

/// Raises the limit on open files as far as this process may, and returns it.
pub fn raise_open_files() -> usize {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    // Where the hard limit is unlimited, the kernel still refuses a soft one that is.
    let wanted = [maximum, Some(1 << 20), Some(10_240)].into_iter().flatten();
    let granted = wanted.filter(|&files| current.is_some_and(|now| files > now)).find(|&files| {
        setrlimit(Resource::Nofile, Rlimit { current: Some(files), maximum }).is_ok()
    });
    granted.or(current).and_then(|files| files.try_into().ok()).unwrap_or(usize::MAX)
}

impl Door {
    pub fn new(meter: Arc<Meter>, open_files: usize) -> Self {
        let (max_connections, loads, nodes, reported) = Default::default();
        Self { meter, open_files, max_connections, loads, nodes, reported }
    }

    pub fn configure(&self, config: &Config) {
        self.max_connections.set(config.max_connections);
        self.loads.set(config.engine.loaders.iter().map(|loader| loader.concurrency).sum());
    }

    pub fn set_nodes(&self, count: usize) {
        self.nodes.set(count);
    }

    /// Clients must never take the last files: a node that cannot be dialled is marked down.
    pub fn limit(&self, threads: &Threads) -> usize {
        // Beside the workers, the supervisor, a sweep and the admin port dial each node.
        let ours = SPARE_FILES + self.loads.get() + self.nodes.get() * (threads.workers() + 4);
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
