//! Passing sockets to another process over a Unix socket.
//!
//! A message is one byte with file descriptors attached. The first is a file in memory, with a
//! [`Manifest`] in one line of JSON, and then each client's unread bytes. The listeners follow, and
//! then the clients. So a message takes next to no room in the channel, and thousands of clients
//! can wait in one that nobody reads yet.

use std::fs::File;
use std::io::{self, BufRead, BufReader, IoSlice, IoSliceMut, Read, Seek, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::cmsg_space;
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::{Deserialize, Serialize};
use tokio::io::Interest;
use tokio::net::UnixStream;

use crate::daemon::listener::Listener;
use crate::daemon::serving::OpenClient;
use crate::server::Progress;

/// Linux passes no more descriptors in one message.
const MOST_FILES: usize = 253;
pub const MOST_SOCKETS: usize = MOST_FILES - 1;

/// Two releases may be at its ends, so unknown fields are passed over.
#[derive(Serialize, Deserialize)]
struct Manifest<P> {
    /// For each, [`Listener::is_ours`].
    listeners: Vec<bool>,
    /// For each, its [`Progress`] and the count of its unread bytes.
    clients: Vec<(P, u64)>,
}

pub struct Parcel {
    pub listeners: Vec<Listener>,
    pub clients: Vec<OpenClient>,
}

/// Takes up to [`MOST_SOCKETS`] in all.
pub async fn send(
    channel: &UnixStream,
    listeners: &[&Listener],
    clients: &[OpenClient],
) -> io::Result<()> {
    let manifest = Manifest {
        listeners: listeners.iter().map(|listener| listener.is_ours).collect(),
        clients: clients
            .iter()
            .map(|client| (&client.progress, client.progress.unread.len() as u64))
            .collect(),
    };
    let mut file = File::from(memfd_create("memquorum", MemfdFlags::CLOEXEC)?);
    file.write_all((serde_json::to_string(&manifest)? + "\n").as_bytes())?;
    for client in clients {
        file.write_all(&client.progress.unread)?;
    }
    file.rewind()?;
    let mut files: Vec<BorrowedFd> = vec![file.as_fd()];
    files.extend(listeners.iter().map(|listener| listener.as_fd()));
    files.extend(clients.iter().map(|client| client.socket.as_fd()));
    let write = || {
        let mut space = [MaybeUninit::uninit(); cmsg_space!(ScmRights(MOST_FILES))];
        let mut attached = SendAncillaryBuffer::new(&mut space);
        if files.len() > MOST_FILES || !attached.push(SendAncillaryMessage::ScmRights(&files)) {
            return Err(io::Error::other("there are too many listeners to pass on"));
        }
        Ok(sendmsg(channel, &[IoSlice::new(&[0])], &mut attached, SendFlags::NOSIGNAL)?)
    };
    channel.async_io(Interest::WRITABLE, write).await.map(drop)
}

/// `None` once the other end has closed the channel.
pub async fn receive(channel: &UnixStream) -> io::Result<Option<Parcel>> {
    let mut files = channel.async_io(Interest::READABLE, || read_files(channel)).await?.into_iter();
    let Some(file) = files.next() else { return Ok(None) };
    let (mut file, mut line) = (BufReader::new(File::from(file)), String::new());
    file.read_line(&mut line)?;
    let Manifest::<Progress> { listeners, clients } = serde_json::from_str(&line)?;
    let listeners = (listeners.into_iter().zip(&mut files))
        .map(|(is_ours, socket)| Listener::new(socket.into(), is_ours))
        .collect::<io::Result<_>>()?;
    let read_client = |((mut progress, unread), socket): ((Progress, u64), OwnedFd)| {
        (&mut file).take(unread).read_to_end(&mut progress.unread)?;
        Ok(OpenClient { socket: socket.into(), progress })
    };
    let clients = clients.into_iter().zip(files).map(read_client).collect::<io::Result<_>>()?;
    Ok(Some(Parcel { listeners, clients }))
}

fn read_files(channel: &UnixStream) -> io::Result<Vec<OwnedFd>> {
    let mut space = [MaybeUninit::uninit(); cmsg_space!(ScmRights(MOST_FILES))];
    let (mut attached, mut byte) = (RecvAncillaryBuffer::new(&mut space), [0]);
    let flags = RecvFlags::CMSG_CLOEXEC;
    let message = recvmsg(channel, &mut [IoSliceMut::new(&mut byte)], &mut attached, flags)?;
    if message.flags.contains(ReturnFlags::CTRUNC) {
        return Err(io::Error::other("the limit on open files (ulimit -n) is too low"));
    }
    let mut files = Vec::new();
    for message in attached.drain() {
        if let RecvAncillaryMessage::ScmRights(more) = message {
            files.extend(more);
        }
    }
    Ok(files)
}
