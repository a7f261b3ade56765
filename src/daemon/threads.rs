//! The threads that serve clients and the one that supervises the nodes.

use std::sync::Arc;
use std::{io, thread};

use tokio::net::{TcpStream, UnixStream};
use tokio::runtime::{Builder, LocalOptions, LocalRuntime};
use tokio::sync::mpsc;
use tokio::task::spawn_local;
use tokio_util::sync::CancellationToken;

use super::listener::Accepted;
use super::turns;
use crate::sidecar::Sidecar;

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
    drain: CancellationToken,
    died: CancellationToken,
}

struct Inbox {
    /// Bounded by the limit on connections, which counts those that wait here.
    clients: mpsc::UnboundedSender<(Accepted, Seat)>,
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
        let (drain, died) = (CancellationToken::new(), CancellationToken::new());
        let supervised = sidecar.clone();
        spawn("supervisor".into(), &died, async move || supervised.supervise().await)?;
        let worker = |index| {
            let (clients, inbox) = mpsc::unbounded_channel();
            let (sidecar, drain) = (sidecar.clone(), drain.clone());
            spawn(format!("worker-{index}"), &died, move || serve(sidecar, inbox, drain))?;
            Ok(Inbox { clients, seats: Seat::default() })
        };
        Ok(Self { workers: (0..workers).map(worker).collect::<io::Result<_>>()?, drain, died })
    }

    pub fn workers(&self) -> usize {
        self.workers.len()
    }

    pub fn connections(&self) -> usize {
        self.workers.iter().map(Inbox::load).sum()
    }

    /// Gives a client to the worker that has the fewest.
    pub fn hand_over(&self, client: Accepted) {
        if let Some(worker) = self.workers.iter().min_by_key(|worker| worker.load()) {
            // If the worker is gone, `died` is about to end the process.
            let _ = worker.clients.send((client, Arc::clone(&worker.seats)));
        }
    }

    /// Has every connection answer what it has received, and close.
    pub fn drain(&self) {
        self.drain.cancel();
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
    mut inbox: mpsc::UnboundedReceiver<(Accepted, Seat)>,
    drain: CancellationToken,
) {
    let worker = sidecar.worker();
    turns::pace_by(&worker);
    while let Some((client, seat)) = inbox.recv().await {
        // A token of its own, so that clients do not contend for the lock of a shared one.
        let (worker, drain) = (worker.clone(), drain.child_token());
        spawn_local(async move {
            match client {
                Accepted::Tcp(socket) => {
                    let own_address = socket.local_addr().ok();
                    worker.serve(TcpStream::from_std(socket)?, own_address, drain).await;
                }
                Accepted::Unix(socket) => {
                    worker.serve(UnixStream::from_std(socket)?, None, drain).await;
                }
            }
            drop(seat);
            io::Result::Ok(())
        });
    }
}
