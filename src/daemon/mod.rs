//! The process around a sidecar: its threads, listeners and signals.
//!
//! Each worker has a thread, and so has the supervisor. The main thread accepts clients, polls
//! the sources, serves the admin port and takes signals.

mod access;
mod door;
mod entrance;
mod hand_over;
mod listener;
mod logging;
mod reload;
mod serving;
mod signals;
mod sockets;
mod stop;
mod threads;
mod turns;

use std::cell::Cell;
use std::error::Error;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::net::TcpStream;
use tokio::task::spawn_local;
use tokio::time::{Instant, timeout, timeout_at};
use tracing::{error, info, warn};

pub use signals::Signals;
pub use threads::runtime;

use crate::admin::Admin;
use crate::config::{self, Config};
use crate::server::Capacity;
use crate::sidecar::Sidecar;
use crate::sources::{EMBEDDED_NODES, Sources};
use door::Door;
use entrance::Entrance;
use hand_over::{Inheritance, Predecessor, READY_WAIT, Successor};
use listener::Listener;
use logging::Logging;
use signals::Order;
use sockets::Sockets;
use stop::{let_page_views_finish, stop, until};
use threads::Threads;

/// How long clients wait at start-up for the sources, and then again for the nodes.
const START_WAIT: Duration = Duration::from_secs(3);

struct Daemon {
    sidecar: Sidecar,
    threads: Rc<Threads>,
    door: Door,
    sources: Rc<Sources>,
    admin: Rc<Admin>,
    logging: Logging,
    /// Until this sidecar serves, and takes its clients.
    predecessor: Cell<Option<Predecessor>>,
}

/// Serves until it is told to stop or is replaced. `reread` gives the settings for a reload.
pub async fn run(
    mut config: Config,
    reread: impl Fn() -> Result<Config, config::Error>,
    replaces: bool,
    mut signals: Signals,
) -> io::Result<()> {
    let logging = Logging::start(config.log);
    let open_files = door::raise_open_files()?;
    let Inheritance { listeners, predecessor } = tokio::select! {
        inheritance = Inheritance::take(replaces.then_some(&config.listen)) => inheritance?,
        () = signals.stop() => return Ok(()),
    };
    let relieves = predecessor.as_ref().is_some_and(|predecessor| predecessor.is_serving);
    if relieves && config.has_embedded_nodes() {
        return Err(io::Error::other(
            "embedded nodes would start empty, so the running sidecar was not replaced; name real \
             nodes with --node or --config",
        ));
    }
    let sockets = Sockets::open(&config, listeners)?;
    let daemon = Daemon::start(&config, logging, open_files)?;
    if relieves {
        tokio::select! {
            ready = daemon.get_ready() => ready?,
            () = signals.stop() => return Ok(()),
        }
    }
    daemon.predecessor.set(predecessor);
    let admin = spawn_local(serve_admin(Rc::clone(&sockets.admin), Rc::clone(&daemon.admin)));

    let admin_address = config.admin.listen.to_string();
    let mut serving = Box::pin(async {
        if !relieves {
            daemon.try_nodes().await;
        }
        daemon.serve(&sockets, &admin_address).await
    });
    let successor = loop {
        tokio::select! {
            successor = &mut serving => break Some(successor),
            () = daemon.threads.died() => return Err(io::Error::other("a thread has died")),
            order = signals.next() => match order {
                Order::Reload => daemon.reload(&mut config, reread()),
                Order::Stop => {
                    break daemon.leave(&sockets, &mut serving, config.drain_timeout).await;
                }
            },
        }
    };
    drop(serving);
    if successor.is_some() {
        admin.abort();
    } else {
        sockets.remove_files();
    }
    // Another sidecar can have the clients' addresses while this one finishes its work.
    drop(sockets);
    let stopping = stop(&daemon.sidecar, &daemon.threads, successor, config.drain_timeout);
    tokio::select! {
        () = stopping => info!("stopped"),
        () = signals.stop() => warn!("stopped at once by a second signal"),
    }
    Ok(())
}

async fn serve_admin(listeners: Rc<[Listener]>, admin: Rc<Admin>) {
    let serve = async |listener: &Listener| {
        loop {
            if let Ok(stream) = TcpStream::from_std(listener.accept().await.into()) {
                admin.serve(stream);
            }
        }
    };
    join_all(listeners.iter().map(serve)).await;
}

impl Daemon {
    fn start(config: &Config, logging: Logging, open_files: usize) -> io::Result<Self> {
        if config.has_embedded_nodes() {
            warn!(
                "no nodes are configured, so {EMBEDDED_NODES} embedded nodes hold the data, and it \
                 dies with this process; name real nodes with --node or --config"
            );
        }
        let entrance = Entrance::load(&config.clients)?;
        let sources = Rc::new(Sources::start(config)?);
        let sidecar = sources.sidecar.clone();
        let daemon = Self {
            threads: Rc::new(Threads::start(&sidecar, config.threads)?),
            door: Door::new(Rc::clone(&sources), open_files),
            admin: Admin::new(Rc::clone(&sources), config.admin.clone()),
            sidecar,
            sources,
            logging,
            predecessor: Cell::new(None),
        };
        daemon.configure(config, entrance);
        Ok(daemon)
    }

    fn configure(&self, config: &Config, entrance: Entrance) {
        self.logging.set_level(config.log.level);
        self.door.configure(config);
        let (threads, max_connections) = (config.threads, self.door.limit(&self.threads));
        self.sidecar.set_capacity(Capacity { threads, max_connections });
        self.admin.configure(config.admin.clone(), entrance.users.clone());
        self.threads.set_entrance(entrance);
    }

    /// For a sidecar that is to take over from one that is serving.
    async fn get_ready(&self) -> io::Result<()> {
        let deadline = Instant::now() + READY_WAIT;
        self.sources.open(START_WAIT).await;
        let has_started = timeout_at(deadline, self.sidecar.started()).await.is_ok();
        let is_ready = || {
            let status = self.sidecar.status();
            status.ready && status.pools.iter().all(|pool| pool.ready || pool.is_plain_cache)
        };
        if has_started && until(deadline, is_ready).await {
            return Ok(());
        }
        Err(io::Error::other(format!(
            "too few nodes answered within {READY_WAIT:?}, so the running sidecar was not replaced"
        )))
    }

    /// For any other sidecar. Meanwhile its clients wait in the listeners' backlog.
    async fn try_nodes(&self) {
        self.sources.open(START_WAIT).await;
        if timeout(START_WAIT, self.sidecar.started()).await.is_err() {
            warn!("some nodes have not answered yet; serving without them");
        }
    }

    /// Ends when a successor is ready.
    async fn serve(&self, sockets: &Sockets, admin: &str) -> Successor {
        self.admin.set_serving(true);
        info!(
            listen = %sockets.clients.iter().map(Listener::to_string).collect::<Vec<_>>().join(","),
            admin = %format_args!("http://{admin}/"),
            threads = self.threads.workers(),
            max_connections = self.door.limit(&self.threads),
            "memquorum {} is serving",
            env!("CARGO_PKG_VERSION"),
        );
        let admitting =
            sockets.clients.iter().map(|each| self.door.admit_from(each, &self.threads));
        let replaced = async {
            if let Some(predecessor) = self.predecessor.take() {
                // A task of its own, so that it goes on if this sidecar is stopped meanwhile.
                let threads = Rc::clone(&self.threads);
                let _ = spawn_local(predecessor.relieve(move |client| threads.admit(client))).await;
            }
            sockets.wait_for_successor().await
        };
        tokio::select! {
            _ = join_all(admitting) => std::future::pending().await,
            successor = replaced => successor,
        }
    }

    /// After a signal to stop. Returns the next process of the systemd service, if there can be one.
    async fn leave(
        &self,
        sockets: &Sockets,
        serving: impl Future<Output = Successor>,
        limit: Duration,
    ) -> Option<Successor> {
        self.admin.set_serving(false);
        if !hand_over::has_store() {
            return None;
        }
        // A stop cannot be told from a restart, during which new clients should not have to wait.
        tokio::select! {
            biased;
            () = let_page_views_finish(&self.sidecar, &self.threads, limit) => {}
            successor = serving => return Some(successor),
        }
        let successor = Successor::under_systemd(&sockets.all(), self.predecessor.take()).await;
        successor.inspect_err(|why| warn!("cannot leave the sockets with systemd: {why}")).ok()
    }

    fn reload(&self, running: &mut Config, next: Result<Config, config::Error>) {
        let attempt = || -> Result<Config, Box<dyn Error>> {
            let mut next = next?;
            let fixed = reload::keep_fixed(running, &mut next)?;
            let entrance = Entrance::load(&next.clients)?;
            self.sources.reconfigure(&next)?;
            self.configure(&next, entrance);
            if !fixed.is_empty() {
                warn!("these changed keys need a restart to take effect: {}", fixed.join(", "));
            }
            Ok(next)
        };
        match attempt() {
            Ok(next) => {
                let sources = Rc::clone(&self.sources);
                spawn_local(async move { sources.open(START_WAIT).await });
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
}
