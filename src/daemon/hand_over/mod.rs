//! Passing the listeners and the open client connections from one sidecar to the next.
//!
//! 1. The successor connects to the running sidecar, which sends its listeners and goes on serving.
//! 2. The successor gets ready, and says so with one byte. Until then nothing has changed.
//! 3. The old sidecar stops accepting. It sends each client as soon as that has no request under
//!    way, and closes the channel after the last.
//!
//! Under systemd the successor starts only when the old sidecar has ended. So systemd keeps the far
//! end of the channel, and the same messages wait in it.

mod channel;
mod systemd;

use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use futures_util::future::select_all;
use rustix::process::geteuid;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::time::timeout;
use tracing::{info, warn};
use xxhash_rust::xxh3::xxh3_64;

use super::listener::{Listener, resolve};
use super::serving::OpenClient;
use crate::config::Listen;
use channel::{MOST_SOCKETS, Parcel};
pub use systemd::has_store;

/// How long a successor tries to get ready.
pub const READY_WAIT: Duration = Duration::from_secs(10);
/// How long either side waits for the other's next step.
const STEP_WAIT: Duration = Duration::from_secs(30);

/// Where the sidecar that listens on this address meets its successor. The name is abstract, so it
/// leaves no file, and belongs to the same network namespace as a port does.
pub fn meeting_address(listener: &SockAddr) -> io::Result<SockAddr> {
    let name = match (listener.as_socket(), listener.as_pathname()) {
        (Some(address), _) => address.to_string(),
        (_, path) => {
            let path = std::path::absolute(path.ok_or(ErrorKind::InvalidInput)?)?;
            format!("{:016x}", xxh3_64(path.as_os_str().as_bytes()))
        }
    };
    SockAddr::unix(format!("\0memquorum {name}"))
}

/// An abstract socket has no permissions, so each side checks who the other is.
fn to_own_user(socket: Socket) -> io::Result<UnixStream> {
    let channel = UnixStream::from_std(socket.into())?;
    let user = channel.peer_cred()?.uid();
    if user == geteuid().as_raw() {
        return Ok(channel);
    }
    Err(io::Error::new(ErrorKind::PermissionDenied, format!("it runs as another user, {user}")))
}

/// What a starting sidecar gets from systemd, and from the sidecar before it.
pub struct Inheritance {
    pub listeners: Vec<Listener>,
    pub predecessor: Option<Predecessor>,
}

impl Inheritance {
    /// With `replaces`, it looks for a running sidecar on those addresses.
    pub async fn take(replaces: Option<&[Listen]>) -> io::Result<Self> {
        let (mut listeners, stored) = systemd::take_sockets()?;
        let running = find_running(replaces.unwrap_or_default()).map_err(cannot_replace)?;
        let is_serving = running.is_some();
        let Some(channel) = running.or(stored) else {
            return Ok(Self { listeners, predecessor: None });
        };
        let first = timeout(STEP_WAIT, channel::receive(&channel)).await;
        let first = first.unwrap_or_else(|_| Err(io::Error::other("it does not answer")));
        let Some(Parcel { listeners: more, clients }) = first.map_err(cannot_replace)? else {
            return Ok(Self { listeners, predecessor: None });
        };
        listeners.extend(more);
        Ok(Self { listeners, predecessor: Some(Predecessor { channel, clients, is_serving }) })
    }
}

fn find_running(addresses: &[Listen]) -> io::Result<Option<UnixStream>> {
    for address in addresses.iter().flat_map(resolve).flatten() {
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        socket.set_nonblocking(true)?;
        match socket.connect(&meeting_address(&address)?) {
            Ok(()) => return to_own_user(socket).map(Some),
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => {}
            Err(error) => return Err(error),
        }
    }
    Ok(None)
}

fn cannot_replace(error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot take over from the last sidecar: {error}"))
}

pub struct Predecessor {
    channel: UnixStream,
    clients: Vec<OpenClient>,
    /// Otherwise it has ended, and has left its clients with systemd.
    pub is_serving: bool,
}

impl Predecessor {
    /// Tells it that this sidecar is ready, and hands each of its clients to `admit`.
    pub async fn relieve(mut self, mut admit: impl FnMut(OpenClient)) {
        // This fails if it has ended, and what it has sent can be read all the same.
        let _ = self.channel.write_all(&[0]).await;
        let mut connections = 0;
        loop {
            connections += self.clients.len();
            self.clients.into_iter().for_each(&mut admit);
            self.clients = match channel::receive(&self.channel).await {
                Ok(Some(parcel)) => parcel.clients,
                Ok(None) => return info!(connections, "took over from the last sidecar"),
                Err(error) => return warn!(connections, "{}", cannot_replace(error)),
            };
        }
    }
}

pub struct Successor {
    channel: UnixStream,
    /// It starts only when this process has ended, and its clients wait until then.
    pub comes_later: bool,
}

impl Successor {
    /// Waits for a process of this user that wants to take over.
    pub async fn meet(at: &[Listener]) -> Self {
        if at.is_empty() {
            return std::future::pending().await;
        }
        let mut has_warned = false;
        loop {
            let (socket, ..) = select_all(at.iter().map(|at| Box::pin(at.accept()))).await;
            match to_own_user(socket) {
                Ok(channel) => return Self { channel, comes_later: false },
                Err(_) if has_warned => {}
                Err(error) => {
                    has_warned = true;
                    warn!("refused to be replaced by a process: {error}");
                }
            }
        }
    }

    /// Sends it the listeners, and tells whether it got ready to take over.
    pub async fn offer(&mut self, listeners: &[&Listener]) -> bool {
        let offer = async {
            channel::send(&self.channel, listeners, &[]).await?;
            self.channel.read_u8().await
        };
        matches!(timeout(STEP_WAIT, offer).await, Ok(Ok(_)))
    }

    /// The next process of this systemd service. It also gets the clients that this one has not yet
    /// taken from its `predecessor`.
    pub async fn under_systemd(
        listeners: &[&Listener],
        predecessor: Option<Predecessor>,
    ) -> io::Result<Self> {
        let successor = Self { channel: systemd::store_channel()?, comes_later: true };
        channel::send(&successor.channel, listeners, &[]).await?;
        let mut clients = Vec::new();
        if let Some(predecessor) = predecessor {
            predecessor.relieve(|client| clients.push(client)).await;
        }
        successor.send(&clients).await.map(|()| successor)
    }

    pub async fn send(&self, clients: &[OpenClient]) -> io::Result<()> {
        for some in clients.chunks(MOST_SOCKETS) {
            channel::send(&self.channel, &[], some).await?;
        }
        Ok(())
    }
}
