//! Sockets from systemd: those of a socket unit, and a channel in its store of file descriptors.

use std::os::fd::AsFd;
use std::os::unix::net;
use std::{env, io};

use listenfd::ListenFd;
use sd_notify::NotifyState::{Custom, FdName, FdStore, FdStoreRemove};
use socket2::Socket;
use tokio::net::UnixStream;

use crate::daemon::listener::Listener;

const CHANNEL: &str = "hand-over";

/// The listeners, and the channel that the service's last process left.
pub fn take_sockets() -> io::Result<(Vec<Listener>, Option<UnixStream>)> {
    let mut passed = ListenFd::from_env();
    let (mut listeners, mut channel) = (Vec::new(), None);
    for index in 0..passed.len() {
        let tcp = passed.take_tcp_listener(index).map(|socket| socket.map(Socket::from));
        let unix = |_| passed.take_unix_listener(index).map(|socket| socket.map(Socket::from));
        match tcp.or_else(unix).ok().flatten() {
            Some(socket) if socket.is_listener()? => listeners.push(Listener::new(socket, false)?),
            Some(socket) if socket.local_addr()?.is_unix() => {
                socket.set_nonblocking(true)?;
                channel = Some(UnixStream::from_std(socket.into())?);
            }
            _ => {
                return Err(io::Error::other(
                    "systemd passed a socket that is no stream listener; use ListenStream= and \
                     Accept=no in the socket unit",
                ));
            }
        }
    }
    Ok((listeners, channel))
}

/// Whether systemd keeps file descriptors for this service.
pub fn has_store() -> bool {
    env::var_os("FDSTORE").is_some() && env::var_os("NOTIFY_SOCKET").is_some()
}

/// Makes a channel whose far end systemd gives to the service's next process.
pub fn store_channel() -> io::Result<UnixStream> {
    let (near, far) = net::UnixStream::pair()?;
    sd_notify::notify(&[FdStoreRemove, FdName(CHANNEL)])?;
    // systemd would otherwise drop it as soon as this end is closed.
    let is_kept = Custom("FDPOLL=0");
    sd_notify::notify_with_fds(&[FdStore, FdName(CHANNEL), is_kept], &[far.as_fd()])?;
    near.set_nonblocking(true)?;
    UnixStream::from_std(near)
}
