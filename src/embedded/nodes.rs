//! A set of embedded nodes, and in-memory connections to them.

use std::io;
use std::net::Ipv4Addr;
use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use futures_util::future::LocalBoxFuture;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::{Connection, Node};
use crate::clock::Clock;
use crate::node::{Address, Dialer, Endpoint, Member, Stream};

const HOST: &str = "embedded";
/// A connection takes this much in one write, and runs no command while this much is unread.
const WINDOW: usize = 256 * 1024;

/// Nodes that live in this process. Their addresses differ in the port, which counts from 1.
pub struct Nodes {
    nodes: Vec<Arc<Mutex<Node>>>,
}

impl Nodes {
    pub fn new(count: usize, bytes_each: usize) -> Self {
        let node = |_| Arc::new(Mutex::new(Node::new(bytes_each, Clock::System, Duration::ZERO)));
        Self { nodes: (0..count).map(node).collect() }
    }

    pub fn members(&self) -> Vec<Member> {
        let member = |port| Member {
            name: format!("{HOST}-{port}"),
            address: Address { host: HOST.into(), port, ip: None },
            zone: None,
            is_witness: false,
        };
        (1..=u16::MAX).take(self.nodes.len()).map(member).collect()
    }

    fn find(&self, host: &str, port: u16) -> io::Result<&Arc<Mutex<Node>>> {
        let index = usize::from(port).checked_sub(1).filter(|_| host == HOST);
        index
            .and_then(|index| self.nodes.get(index))
            .ok_or_else(|| io::Error::new(io::ErrorKind::NotFound, "no such embedded node"))
    }
}

impl Dialer for Nodes {
    fn resolve<'a>(
        &'a self,
        address: &'a Address,
    ) -> LocalBoxFuture<'a, io::Result<Vec<Endpoint>>> {
        Box::pin(async move {
            self.find(&address.host, address.port)?;
            let socket = (Ipv4Addr::UNSPECIFIED, address.port).into();
            Ok(vec![Endpoint { host: address.host.clone(), socket }])
        })
    }

    fn connect<'a>(
        &'a self,
        endpoint: &'a Endpoint,
    ) -> LocalBoxFuture<'a, io::Result<Box<dyn Stream>>> {
        Box::pin(async move {
            let pipe = Pipe {
                node: Arc::clone(self.find(&endpoint.host, endpoint.socket.port())?),
                connection: Connection::default(),
                replies: BytesMut::new(),
                reader: None,
                writer: None,
            };
            Ok(Box::new(pipe) as Box<dyn Stream>)
        })
    }
}

/// Runs commands on the caller's thread, as they are written.
struct Pipe {
    node: Arc<Mutex<Node>>,
    connection: Connection,
    replies: BytesMut,
    reader: Option<Waker>,
    writer: Option<Waker>,
}

impl Pipe {
    fn run(&mut self) {
        let mut node = self.node.lock().unwrap_or_else(PoisonError::into_inner);
        while self.replies.len() < WINDOW && self.connection.step(&mut node, &mut self.replies) {}
    }
}

impl Stream for Pipe {}

impl AsyncRead for Pipe {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.replies.is_empty() {
            self.reader = Some(cx.waker().clone());
            return Poll::Pending;
        }
        let was_full = self.replies.len() >= WINDOW;
        let count = self.replies.len().min(buf.remaining());
        buf.put_slice(&self.replies[..count]);
        self.replies.advance(count);
        if was_full {
            self.run();
            self.writer.take().into_iter().for_each(Waker::wake);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Pipe {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.replies.len() >= WINDOW {
            self.writer = Some(cx.waker().clone());
            return Poll::Pending;
        }
        let count = bytes.len().min(WINDOW);
        self.connection.receive(&bytes[..count]);
        self.run();
        self.reader.take().into_iter().for_each(Waker::wake);
        Poll::Ready(Ok(count))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
