//! The threads that serve clients and the one that supervises the nodes.

use std::sync::{Arc, Mutex, OnceLock};
use std::{io, thread};

use socket2::Socket;
use tokio::net::{TcpStream, UnixStream};
use tokio::runtime::{Builder, LocalOptions, LocalRuntime};
use tokio::sync::mpsc;
use tokio::task::spawn_local;
use tokio_util::sync::CancellationToken;

use super::turns;
use crate::server::{Client, Ending, Progress, Worker};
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

/// A connection that no worker is serving.
pub struct OpenClient {
    pub socket: Socket,
    pub progress: Progress,
}

/// How the workers give up their clients when the sidecar stops.
#[derive(Default)]
struct Exit {
    /// Set before `begun` is cancelled.
    ending: OnceLock<Ending>,
    begun: CancellationToken,
    /// Those that are ready for the next sidecar.
    paused: Mutex<Vec<OpenClient>>,
}

pub struct Threads {
    workers: Vec<Inbox>,
    exit: Arc<Exit>,
    died: CancellationToken,
}

struct Inbox {
    /// Bounded by the limit on connections, which counts those that wait here.
    clients: mpsc::UnboundedSender<(OpenClient, Seat)>,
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
        Ok(Self { workers: (0..workers).map(worker).collect::<io::Result<_>>()?, exit, died })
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
            let _ = worker.clients.send((client, Arc::clone(&worker.seats)));
        }
    }

    /// Applies to the clients that are admitted later too.
    pub fn end_connections(&self, ending: Ending) {
        self.exit.ending.get_or_init(|| ending);
        self.exit.begun.cancel();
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
    mut inbox: mpsc::UnboundedReceiver<(OpenClient, Seat)>,
    exit: Arc<Exit>,
) {
    let worker = sidecar.worker();
    turns::pace_by(&worker);
    while let Some((client, seat)) = inbox.recv().await {
        let (worker, exit) = (worker.clone(), exit.clone());
        spawn_local(async move {
            // An error means that the client has left.
            if let Ok(Some(client)) = serve_client(&worker, client, exit.clone()).await {
                lock(&exit.paused).push(client);
            }
            drop(seat);
        });
    }
}

/// Returns the client if the next sidecar is to go on with it.
async fn serve_client(
    worker: &Worker,
    OpenClient { socket, progress }: OpenClient,
    exit: Arc<Exit>,
) -> io::Result<Option<OpenClient>> {
    let ending = async move {
        // A token of its own, so that clients do not contend for the lock of a shared one.
        exit.begun.child_token().cancelled().await;
        exit.ending.get().copied().unwrap_or(Ending::Close)
    };
    let own_address = socket.local_addr()?.as_socket();
    let client = |address: String| Client { address: address.into(), own_address, progress };
    let (progress, socket) = if own_address.is_some() {
        let mut stream = TcpStream::from_std(socket.into())?;
        // One that has already left may have sent writes, which are still carried out.
        let address = stream.peer_addr().map(|address| address.to_string()).unwrap_or_default();
        (worker.serve(&mut stream, client(address), ending).await, stream.into_std()?.into())
    } else {
        let mut stream = UnixStream::from_std(socket.into())?;
        let address = format!("process {}", stream.peer_cred()?.pid().unwrap_or_default());
        (worker.serve(&mut stream, client(address), ending).await, stream.into_std()?.into())
    };
    Ok(progress.map(|progress| OpenClient { socket, progress }))
}
