//! The process around a sidecar: its threads, listeners and signals.
//!
//! Each worker has a thread, and so has the supervisor. The main thread accepts clients, polls
//! the sources, serves the admin port and takes signals.

mod door;
mod listener;
mod logging;
mod reload;
mod signals;
mod threads;
mod turns;

use std::error::Error;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::net::TcpStream;
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tracing::{error, info, warn};

pub use signals::Signals;
pub use threads::runtime;

use crate::admin::Admin;
use crate::clock::Clock;
use crate::config::{self, Config, Listen, Source};
use crate::discovery::Discovery;
use crate::embedded;
use crate::node::{Dialer, TcpDialer, is_reading_lists};
use crate::server::Capacity;
use crate::sidecar::Sidecar;
use crate::timing::INDEX_WINDOW;
use door::Door;
use listener::{Accepted, Listener};
use logging::Logging;
use signals::Order;
use threads::Threads;

const EMBEDDED_NODES: usize = 3;
const EMBEDDED_BYTES_EACH: usize = 32 << 20;
/// How long clients wait at start-up for the sources, and then again for the nodes.
const START_WAIT: Duration = Duration::from_secs(3);
/// How long a stopping sidecar goes on replaying missed writes.
const RECOVERY_WAIT: Duration = Duration::from_secs(2);

struct Daemon {
    sidecar: Sidecar,
    threads: Threads,
    door: Rc<Door>,
    discovery: Rc<Discovery>,
    admin: Rc<Admin>,
    dialer: Arc<TcpDialer>,
    logging: Logging,
    /// What stands in for the sources where the nodes are embedded.
    embedded: Option<Source>,
}

/// Serves until told to stop. `reread` gives the settings for a reload.
pub async fn run(
    mut config: Config,
    reread: impl Fn() -> Result<Config, config::Error>,
    mut signals: Signals,
) -> io::Result<()> {
    let logging = Logging::start(config.log);
    let open_files = door::raise_open_files();
    let clients = Listener::bind_all(&config.listen, "--listen or the key `listen`")?;
    let admin = [Listen::Tcp(config.admin.listen.clone())];
    let admin = Listener::bind_all(&admin, "--admin-listen or the key `admin.listen`")?;

    let daemon = Daemon::start(&config, logging, open_files)?;
    for listener in admin {
        spawn_local(serve_admin(listener, Rc::clone(&daemon.admin)));
    }

    let mut serving = Box::pin(daemon.serve(clients, config.admin.listen.to_string()));
    loop {
        tokio::select! {
            () = &mut serving => break,
            () = daemon.threads.died() => return Err(io::Error::other("a thread has died")),
            order = signals.next() => match order {
                Order::Reload => daemon.reload(&mut config, reread()),
                Order::Stop => break,
            },
        }
    }
    // This closes the listeners, so that a successor can have them while the rest drains.
    drop(serving);
    tokio::select! {
        () = daemon.drain(config.drain_timeout) => info!("stopped"),
        () = signals.stop() => warn!("stopped at once by a second signal"),
    }
    Ok(())
}

async fn serve_admin(listener: Listener, admin: Rc<Admin>) {
    loop {
        if let Accepted::Tcp(socket) = listener.accept().await
            && let Ok(stream) = TcpStream::from_std(socket)
        {
            admin.serve(stream);
        }
    }
}

impl Daemon {
    fn start(config: &Config, logging: Logging, open_files: usize) -> io::Result<Self> {
        let dialer = Arc::new(TcpDialer::default());
        dialer.configure(config.tls.as_ref(), config.auth.as_ref())?;
        let (nodes, embedded): (Arc<dyn Dialer>, _) = if config.has_embedded_nodes() {
            warn!(
                "no nodes are configured, so {EMBEDDED_NODES} embedded nodes hold the data, and it \
                 dies with this process; name real nodes with --node or --config"
            );
            let nodes = embedded::Nodes::new(EMBEDDED_NODES, EMBEDDED_BYTES_EACH);
            let source = Source::Static(nodes.members());
            (Arc::new(nodes), Some(source))
        } else {
            (dialer.clone(), None)
        };
        let sidecar = Sidecar::new(config.engine.clone(), nodes, Clock::System, rand::random());
        let threads = Threads::start(&sidecar, config.threads)?;
        let door = Rc::new(Door::new(sidecar.meter(), open_files));
        let discovery = Discovery::new(dialer.clone(), {
            let (sidecar, door) = (sidecar.clone(), Rc::clone(&door));
            move |members| {
                door.set_nodes(members.len());
                sidecar.set_members(members);
            }
        });
        let admin = Admin::new(sidecar.clone(), Rc::clone(&discovery), config.admin.clone());
        let daemon = Self { sidecar, threads, door, discovery, admin, dialer, logging, embedded };
        daemon.configure(config);
        Ok(daemon)
    }

    fn configure(&self, config: &Config) {
        self.logging.set_level(config.log.level);
        self.door.configure(config);
        let (threads, max_connections) = (config.threads, self.door.limit(&self.threads));
        self.sidecar.set_capacity(Capacity { threads, max_connections });
        self.admin.configure(config.admin.clone());
        self.admin.set_embedded(self.embedded.is_some());
        let sources = self.embedded.as_ref().map_or(&config.sources[..], std::slice::from_ref);
        self.discovery.configure(sources, config.engine.discovery_interval);
    }

    /// Until the nodes have been tried, clients wait in the listeners' backlog.
    async fn serve(&self, listeners: Vec<Listener>, admin: String) {
        self.discovery.open(START_WAIT).await;
        if timeout(START_WAIT, self.sidecar.started()).await.is_err() {
            warn!("some nodes have not answered yet; serving without them");
        }
        self.admin.set_serving(true);
        info!(
            listen = %listeners.iter().map(Listener::to_string).collect::<Vec<_>>().join(","),
            admin = %format_args!("http://{admin}/"),
            threads = self.threads.workers(),
            max_connections = self.door.limit(&self.threads),
            "memquorum {} is serving",
            env!("CARGO_PKG_VERSION"),
        );
        join_all(listeners.into_iter().map(|each| self.door.admit_from(each, &self.threads))).await;
    }

    fn reload(&self, running: &mut Config, next: Result<Config, config::Error>) {
        let attempt = || -> Result<Config, Box<dyn Error>> {
            let mut next = next?;
            let fixed = reload::keep_fixed(running, &mut next)?;
            self.dialer.configure(next.tls.as_ref(), next.auth.as_ref())?;
            if !fixed.is_empty() {
                warn!("these changed keys need a restart to take effect: {}", fixed.join(", "));
            }
            Ok(next)
        };
        match attempt() {
            Ok(next) => {
                self.sidecar.reconfigure(next.engine.clone());
                self.configure(&next);
                self.admin.set_reload_error(None);
                *running = next;
                info!("the settings were reloaded");
            }
            Err(why) => {
                self.admin.set_reload_error(Some(why.to_string()));
                error!("the settings were not reloaded, and the old ones stay: {why}");
            }
        }
    }

    async fn drain(&self, limit: Duration) {
        let deadline = Instant::now() + limit;
        self.admin.set_serving(false);
        info!(connections = self.threads.connections(), "draining");
        self.threads.drain();
        self.sidecar.begin_stop();
        if !until(deadline, || self.threads.connections() == 0).await {
            let connections = self.threads.connections();
            warn!(connections, "drain_timeout has passed; closing connections that await replies");
        }
        if !until(deadline, || !self.sidecar.has_trailing_writes()).await {
            warn!("drain_timeout has passed; a slow node may miss the last writes");
        }
        // What the nodes missed is known best here, and is lost with this process.
        let backlog = || self.sidecar.status().nodes.iter().map(|node| node.backlog).sum::<usize>();
        if !until(deadline.min(Instant::now() + RECOVERY_WAIT), || backlog() == 0).await {
            info!(keys = backlog(), "leaving missed writes for a sweep to repair");
        }
        if !until(Instant::now() + INDEX_WINDOW, || self.sidecar.has_handed_over()).await {
            info!("the nodes do not answer, so the key index may lack the newest keys");
        }
        if !until(deadline, || !is_reading_lists()).await {
            warn!("drain_timeout has passed; leaving a node's list of keys unread");
        }
    }
}

/// Whether `done` came to hold in time.
async fn until(deadline: Instant, done: impl Fn() -> bool) -> bool {
    let poll = async {
        while !done() {
            sleep(Duration::from_millis(10)).await;
        }
    };
    timeout_at(deadline, poll).await.is_ok()
}
