//! The threads that serve clients and the one that supervises the nodes.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use tokio::runtime::{Builder, LocalOptions, LocalRuntime};
use tokio::sync::mpsc;
use tokio::task::spawn_local;
use tokio_util::sync::CancellationToken;

use super::entrance::Entrance;
use super::serving::{Exit, OpenClient, serve_client};
use super::turns;
use crate::server::Ending;
use crate::sidecar::Sidecar;
use crate::sync::lock;

pub fn runtime() -> io::Result<LocalRuntime> {
    // Blocking threads only look up names, and must not pile up behind a resolver that hangs.
    Builder::new_current_thread()
        .enable_all()
        .on_thread_park(turns::end_turn)
        .max_blocking_threads(64)
        .build_local(LocalOptions::default())
}

pub struct Threads {
    workers: Vec<Inbox>,
    entrance: RefCell<Entrance>,
    exit: Arc<Exit>,
    died: CancellationToken,
}

struct Inbox {
    /// Bounded by the limit on connections, which counts those that wait here.
    clients: mpsc::UnboundedSender<(OpenClient, Entrance, Seat)>,
    seats: Seat,
}

/// Each client holds a clone, so the reference count is the worker's load.
type Seat = Arc<()>;

impl Inbox {
    fn load(&self) -> usize {
        Arc::strong_count(&self.seats) - 1
    }
}

impl Threads {
    pub fn start(sidecar: &Sidecar, workers: usize) -> io::Result<Self> {
        let (exit, died) = (Arc::<Exit>::default(), CancellationToken::new());
        let supervised = sidecar.clone();
        spawn("supervisor".into(), &died, async move || supervised.supervise().await)?;
        let worker = |index| {
            let (clients, inbox) = mpsc::unbounded_channel();
            let (sidecar, exit) = (sidecar.clone(), exit.clone());
            spawn(format!("worker-{index}"), &died, move || serve(sidecar, inbox, exit))?;
            Ok(Inbox { clients, seats: Seat::default() })
        };
        let workers = (0..workers).map(worker).collect::<io::Result<_>>()?;
        Ok(Self { workers, entrance: RefCell::default(), exit, died })
    }

    /// For the clients that are admitted from now on.
    pub fn set_entrance(&self, entrance: Entrance) {
        self.entrance.replace(entrance);
    }

    pub fn workers(&self) -> usize {
        self.workers.len()
    }

    pub fn connections(&self) -> usize {
        self.workers.iter().map(Inbox::load).sum()
    }

    /// Gives a client to the worker that has the fewest.
    pub fn admit(&self, client: OpenClient) {
        if let Some(worker) = self.workers.iter().min_by_key(|worker| worker.load()) {
            // If the worker is gone, `died` is about to end the process.
            let entrance = self.entrance.borrow().clone();
            let _ = worker.clients.send((client, entrance, Arc::clone(&worker.seats)));
        }
    }

    /// Applies to the clients that are admitted later too. Those with TLS are closed after `tls_grace`.
    pub fn end_connections(&self, ending: Ending, tls_grace: Duration) {
        self.exit.begin(ending, tls_grace);
    }

    /// The clients that have become ready for the next sidecar. They no longer count as connections.
    pub fn take_paused(&self) -> Vec<OpenClient> {
        std::mem::take(&mut lock(&self.exit.paused))
    }

    /// Returns if a thread ends, which only a bug can make it do.
    pub async fn died(&self) {
        self.died.cancelled().await;
    }
}

fn spawn(
    name: String,
    died: &CancellationToken,
    job: impl AsyncFnOnce() + Send + 'static,
) -> io::Result<()> {
    let guard = died.clone().drop_guard();
    let body = move || {
        let _guard = guard;
        match runtime() {
            Ok(runtime) => runtime.block_on(job()),
            Err(error) => tracing::error!("cannot start a thread's runtime: {error}"),
        }
    };
    thread::Builder::new().name(name).spawn(body).map(drop)
}

async fn serve(
    sidecar: Sidecar,
    mut inbox: mpsc::UnboundedReceiver<(OpenClient, Entrance, Seat)>,
    exit: Arc<Exit>,
) {
    let worker = sidecar.worker();
    turns::pace_by(&worker);
    while let Some((client, entrance, seat)) = inbox.recv().await {
        let (worker, exit) = (worker.clone(), exit.clone());
        spawn_local(async move {
            // An error means that the client has left.
            if let Ok(Some(client)) = serve_client(&worker, client, entrance, exit.clone()).await {
                lock(&exit.paused).push(client);
            }
            drop(seat);
        });
    }
}
