//! Listening sockets, TCP and Unix.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::time::Duration;
use std::{fmt, fs};

use socket2::{SockAddr, Socket, Type};
use tokio::net::{TcpListener, UnixListener};
use tracing::warn;

use super::access::Access;
use crate::config::Listen;

/// The kernel lowers this to its own limit.
const BACKLOG: i32 = 65_535;
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(50);

enum Accepting {
    Tcp(TcpListener),
    Unix(UnixListener),
}

pub struct Listener {
    socket: Accepting,
    pub address: SockAddr,
    /// A sidecar made it, and not systemd. So the last sidecar removes its file, if it has one.
    pub is_ours: bool,
}

/// The sockets that an address of the config file stands for, whether or not this host has them.
pub fn resolve(listen: &Listen) -> io::Result<Vec<SockAddr>> {
    let address = match listen {
        Listen::Unix(path) => return Ok(vec![SockAddr::unix(path)?]),
        Listen::Tcp(address) => address,
    };
    let mut sockets: Vec<SocketAddr> =
        Listen::known_ips(address).into_iter().map(|ip| (ip, address.port).into()).collect();
    if sockets.is_empty() {
        sockets.extend((&*address.host, address.port).to_socket_addrs()?);
    }
    sockets.sort();
    sockets.dedup();
    Ok(sockets.into_iter().map(SockAddr::from).collect())
}

/// An address of the config file, with what [`resolve`] made of it.
pub struct Resolved {
    listen: Listen,
    sockets: io::Result<Vec<SockAddr>>,
}

impl Resolved {
    pub fn new(listen: &Listen) -> Self {
        Self { listen: listen.clone(), sockets: resolve(listen) }
    }

    pub fn sockets(&self) -> &[SockAddr] {
        self.sockets.as_deref().unwrap_or_default()
    }

    fn port(&self) -> Option<u16> {
        if let Listen::Tcp(address) = &self.listen { Some(address.port) } else { None }
    }
}

impl Listener {
    /// Takes a socket that is already listening.
    pub fn new(socket: Socket, is_ours: bool) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        let address = socket.local_addr()?;
        let socket = match address.is_unix() {
            true => Accepting::Unix(UnixListener::from_std(socket.into())?),
            false => Accepting::Tcp(TcpListener::from_std(socket.into())?),
        };
        Ok(Self { socket, address, is_ours })
    }

    /// `setting` names the flag and the key that an operator can move these addresses with.
    pub fn open_all(
        addresses: Vec<Resolved>,
        setting: &str,
        access: Access,
        inherited: &mut Vec<Self>,
    ) -> io::Result<Vec<Self>> {
        let mut listeners = Vec::new();
        let ports = Vec::from_iter(addresses.iter().map(Resolved::port));
        for address in addresses {
            // `[::]` takes IPv4 clients too, unless another listener wants the port.
            let only_v6 = ports.iter().filter(|&&port| port == address.port()).count() > 1;
            let Resolved { listen, sockets } = address;
            let opened =
                sockets.and_then(|sockets| Self::open_each(&sockets, only_v6, access, inherited));
            listeners.extend(opened.map_err(|error| {
                let advice = format!("choose another address with {setting}");
                io::Error::new(
                    error.kind(),
                    format!("cannot listen on {listen}: {error}; {advice}"),
                )
            })?);
        }
        Ok(listeners)
    }

    /// Listens on each address of a name that this host has.
    fn open_each(
        addresses: &[SockAddr],
        only_v6: bool,
        access: Access,
        inherited: &mut Vec<Self>,
    ) -> io::Result<Vec<Self>> {
        let (mut listeners, mut failure) = (Vec::new(), ErrorKind::AddrNotAvailable.into());
        for address in addresses {
            match Self::open(address, only_v6, access, inherited) {
                Ok(listener) => listeners.push(listener),
                Err(error) if error.kind() == ErrorKind::AddrInUse => return Err(error),
                Err(error) => failure = error,
            }
        }
        if listeners.is_empty() { Err(failure) } else { Ok(listeners) }
    }

    /// Takes the listener for this address out of `inherited`, or else makes one.
    pub fn open(
        address: &SockAddr,
        only_v6: bool,
        access: Access,
        inherited: &mut Vec<Self>,
    ) -> io::Result<Self> {
        // It may have come both from systemd and from the last sidecar.
        let same = Vec::from_iter(inherited.extract_if(.., |other| other.address == *address));
        if let Some(listener) = same.into_iter().next() {
            if let Some(path) = address.as_pathname().filter(|_| listener.is_ours) {
                access.apply_to(path)?;
            }
            return Ok(listener);
        }
        let socket = Socket::new(address.domain(), Type::STREAM, None)?;
        if let Some(path) = address.as_pathname() {
            clear_path(path, address)?;
        } else if address.is_ipv6() {
            socket.set_only_v6(only_v6)?;
        }
        socket.set_reuse_address(true)?;
        socket.bind(address)?;
        // Nobody can connect until it listens.
        if let Some(path) = address.as_pathname() {
            access.apply_to(path)?;
        }
        socket.listen(BACKLOG)?;
        Self::new(socket, true)
    }

    /// The next connection, in non-blocking mode. It belongs to no runtime, so any thread can take
    /// it. Waits out a shortage of files or memory.
    pub async fn accept(&self) -> Socket {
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

    async fn try_accept(&self) -> io::Result<Socket> {
        match &self.socket {
            Accepting::Tcp(listener) => {
                let socket = Socket::from(listener.accept().await?.0.into_std()?);
                // These fail only if the client has left, which the first read will show.
                let _ = socket.set_tcp_nodelay(true);
                let _ = socket.set_keepalive(true);
                Ok(socket)
            }
            Accepting::Unix(listener) => Ok(listener.accept().await?.0.into_std()?.into()),
        }
    }

    pub fn is_open_to_other_hosts(&self) -> bool {
        self.address.as_socket().is_some_and(|at| !at.ip().to_canonical().is_loopback())
    }

    /// systemd empties a service's runtime directory when it restarts that.
    pub fn has_lost_its_file(&self) -> bool {
        self.address.as_pathname().is_some_and(|path| !path.exists())
    }

    /// For a listener that no other process goes on with.
    pub fn remove_file(&self) {
        if let Some(path) = self.address.as_pathname().filter(|_| self.is_ours) {
            let _ = fs::remove_file(path);
        }
    }
}

/// A process that was killed leaves its socket file behind, with nobody listening.
fn clear_path(path: &Path, address: &SockAddr) -> io::Result<()> {
    let Ok(existing) = fs::symlink_metadata(path) else { return Ok(()) };
    if !existing.file_type().is_socket() {
        return Err(io::Error::other("a file that is not a socket is in the way"));
    }
    let probe = Socket::new(address.domain(), Type::STREAM, None)?;
    probe.set_nonblocking(true)?;
    if probe.connect(address).is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused) {
        fs::remove_file(path)?;
    }
    Ok(())
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match &self.socket {
            Accepting::Tcp(listener) => listener.as_fd(),
            Accepting::Unix(listener) => listener.as_fd(),
        }
    }
}

impl fmt::Display for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.address.as_socket(), self.address.as_pathname()) {
            (Some(address), _) => address.fmt(f),
            (_, Some(path)) => write!(f, "unix:{}", path.display()),
            _ => f.write_str("the socket for --replace"),
        }
    }
}
