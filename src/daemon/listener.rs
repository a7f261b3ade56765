//! Listening sockets, TCP and Unix.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fmt, fs};

use socket2::{Domain, SockAddr, SockRef, Socket, Type};
use tokio::net::{TcpListener, UnixListener};
use tracing::warn;

use crate::config::Listen;
use crate::node::Address;

/// The kernel lowers this to its own limit.
const BACKLOG: i32 = 65_535;
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(50);

pub enum Listener {
    Tcp(TcpListener, SocketAddr),
    Unix(UnixListener, PathBuf),
}

/// A connection in non-blocking mode that belongs to no runtime, so that any thread can take it.
pub enum Accepted {
    Tcp(std::net::TcpStream),
    Unix(std::os::unix::net::UnixStream),
}

impl Listener {
    /// `setting` names the flag and the key that an operator can move these addresses with.
    pub fn bind_all(addresses: &[Listen], setting: &str) -> io::Result<Vec<Self>> {
        let mut listeners = Vec::new();
        for listen in addresses {
            let bound = match listen {
                Listen::Tcp(address) => Self::tcp(address, addresses),
                Listen::Unix(path) => Self::unix(path).map(|listener| vec![listener]),
            };
            listeners.extend(bound.map_err(|error| {
                let advice = format!("choose another address with {setting}");
                io::Error::new(
                    error.kind(),
                    format!("cannot listen on {listen}: {error}; {advice}"),
                )
            })?);
        }
        for listener in &listeners {
            if matches!(listener, Self::Tcp(_, at) if !at.ip().to_canonical().is_loopback()) {
                warn!(
                    "{listener} is open to other hosts, and there is no authentication; \
                     keep it behind a firewall, or move it to loopback with {setting}"
                );
            }
        }
        Ok(listeners)
    }

    /// Listens on each address of the name that this host has.
    fn tcp(address: &Address, all: &[Listen]) -> io::Result<Vec<Self>> {
        // `[::]` takes IPv4 clients too, unless another listener wants the port.
        let shares_port =
            |other: &&Listen| matches!(other, Listen::Tcp(o) if o.port == address.port);
        let only_v6 = all.iter().filter(shares_port).count() > 1;
        let bind = |at: SocketAddr| {
            let socket = Socket::new(Domain::for_address(at), Type::STREAM, None)?;
            socket.set_reuse_address(true)?;
            if at.is_ipv6() {
                socket.set_only_v6(only_v6)?;
            }
            TcpListener::from_std(listen(socket, &at.into())?.into()).map(|tcp| Self::Tcp(tcp, at))
        };
        let mut sockets: Vec<SocketAddr> =
            Listen::known_ips(address).into_iter().map(|ip| (ip, address.port).into()).collect();
        if sockets.is_empty() {
            sockets.extend((&*address.host, address.port).to_socket_addrs()?);
        }
        sockets.sort();
        sockets.dedup();
        let (mut listeners, mut failure) = (Vec::new(), ErrorKind::AddrNotAvailable.into());
        for at in sockets {
            match bind(at) {
                Ok(listener) => listeners.push(listener),
                Err(error) if error.kind() == ErrorKind::AddrInUse => return Err(error),
                Err(error) => failure = error,
            }
        }
        if listeners.is_empty() { Err(failure) } else { Ok(listeners) }
    }

    fn unix(path: &Path) -> io::Result<Self> {
        let address = SockAddr::unix(path)?;
        if let Ok(existing) = fs::symlink_metadata(path) {
            if !existing.file_type().is_socket() {
                return Err(io::Error::other("a file that is not a socket is in the way"));
            }
            // A process that was killed leaves its socket file behind, with nobody listening.
            let probe = Socket::new(Domain::UNIX, Type::STREAM, None)?;
            probe.set_nonblocking(true)?;
            if probe.connect(&address).is_err_and(|e| e.kind() == ErrorKind::ConnectionRefused) {
                fs::remove_file(path)?;
            }
        }
        let socket = listen(Socket::new(Domain::UNIX, Type::STREAM, None)?, &address)?;
        Ok(Self::Unix(UnixListener::from_std(socket.into())?, path.to_owned()))
    }

    /// The next connection. Waits out a shortage of files or memory.
    pub async fn accept(&self) -> Accepted {
        let mut reported = false;
        loop {
            match self.try_accept().await {
                Ok(accepted) => return accepted,
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if !std::mem::replace(&mut reported, true) {
                        warn!("cannot accept connections on {self} for now: {error}");
                    }
                    tokio::time::sleep(PAUSE_AFTER_ERROR).await;
                }
            }
        }
    }

    async fn try_accept(&self) -> io::Result<Accepted> {
        match self {
            Self::Tcp(listener, _) => {
                let (stream, _) = listener.accept().await?;
                // These fail only if the client has left, which the first read will show.
                let _ = stream.set_nodelay(true);
                let _ = SockRef::from(&stream).set_keepalive(true);
                stream.into_std().map(Accepted::Tcp)
            }
            Self::Unix(listener, _) => listener.accept().await?.0.into_std().map(Accepted::Unix),
        }
    }
}

fn listen(socket: Socket, address: &SockAddr) -> io::Result<Socket> {
    socket.bind(address)?;
    socket.listen(BACKLOG)?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

impl fmt::Display for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(_, address) => address.fmt(f),
            Self::Unix(_, path) => write!(f, "unix:{}", path.display()),
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Self::Unix(_, path) = self {
            let _ = fs::remove_file(path);
        }
    }
}
