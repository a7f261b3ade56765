//! One client's socket, from when a worker takes it until it is closed or passed on.

use std::io;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use futures_util::FutureExt;
use socket2::Socket;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpStream, UnixStream};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tracing::debug;

use super::entrance::{Entrance, shake_hands};
use crate::metrics::Event;
use crate::server::{Client, Ending, Progress, Worker};

/// For the last message of a TLS connection to leave.
const TIME_TO_CLOSE: Duration = Duration::from_secs(1);

/// A connection that no worker is serving.
pub struct OpenClient {
    pub socket: Socket,
    pub progress: Progress,
}

/// How the workers give up their clients when the sidecar stops.
#[derive(Default)]
pub struct Exit {
    /// Set before `begun` is cancelled, with how long TLS connections are served first. Those cannot
    /// be handed over, since their keys are in this process.
    ending: OnceLock<(Ending, Duration)>,
    begun: CancellationToken,
    /// Those that are ready for the next sidecar.
    pub paused: Mutex<Vec<OpenClient>>,
}

impl Exit {
    pub fn begin(&self, ending: Ending, tls_grace: Duration) {
        self.ending.get_or_init(|| (ending, tls_grace));
        self.begun.cancel();
    }

    async fn wait(self: Arc<Self>) -> (Ending, Duration) {
        // A token of its own, so that clients do not contend for the lock of a shared one.
        self.begun.child_token().cancelled().await;
        self.ending.get().copied().unwrap_or((Ending::Close, Duration::ZERO))
    }
}

/// Returns the client if the next sidecar is to go on with it.
pub async fn serve_client(
    worker: &Worker,
    OpenClient { socket, progress }: OpenClient,
    Entrance { tls, users }: Entrance,
    exit: Arc<Exit>,
) -> io::Result<Option<OpenClient>> {
    let own_address = socket.local_addr()?.as_socket();
    let client = |address: String| Client { address: address.into(), own_address, users, progress };
    let ending = exit.clone().wait().map(|(ending, _)| ending);
    let (progress, socket) = if own_address.is_some() {
        let mut stream = TcpStream::from_std(socket.into())?;
        // One that has already left may have sent writes, which are still carried out.
        let address = stream.peer_addr().map(|address| address.to_string()).unwrap_or_default();
        if let Some(tls) = tls {
            // Boxed, so that other connections do not pay for its size.
            Box::pin(serve_over_tls(worker, &tls, stream, client(address), exit)).await;
            return Ok(None);
        }
        let progress = worker.serve(&mut stream, client(address), ending).await;
        (progress, stream.into_std()?.into())
    } else {
        let mut stream = UnixStream::from_std(socket.into())?;
        let address = format!("process {}", stream.peer_cred()?.pid().unwrap_or_default());
        let progress = worker.serve(&mut stream, client(address), ending).await;
        (progress, stream.into_std()?.into())
    };
    Ok(progress.map(|progress| OpenClient { socket, progress }))
}

async fn serve_over_tls(
    worker: &Worker,
    tls: &TlsAcceptor,
    stream: TcpStream,
    client: Client,
    exit: Arc<Exit>,
) {
    let mut closing = Box::pin(async move {
        sleep(exit.wait().await.1).await;
        Ending::Close
    });
    let handshake = tokio::select! {
        handshake = shake_hands(tls, stream) => handshake,
        _ = &mut closing => return,
    };
    match handshake {
        Ok(mut stream) => {
            // What a sidecar without TLS had read from it was not vouched for.
            let client = Client { progress: Progress::default(), ..client };
            worker.serve(&mut stream, client, closing).await;
            let _ = timeout(TIME_TO_CLOSE, stream.shutdown()).await;
        }
        Err(error) => {
            worker.meter().count(Event::HandshakeFailed);
            debug!(client = &*client.address, %error, "a TLS handshake failed");
        }
    }
}
