//! The simulated network as one sidecar sees it.

use std::io;
use std::net::Ipv4Addr;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use memquorum::node::{Address, Dialer, Endpoint, Member, Stream};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::sleep;

use crate::network::{Name, Network};

const HANDSHAKE: Duration = Duration::from_millis(1);
const DNS_TIMEOUT: Duration = Duration::from_secs(10);
const SYN_RETRY: Duration = Duration::from_secs(1);

/// A node's port is its number. No socket of the system's is ever opened.
pub fn member(node: usize) -> Member {
    let address = Address { host: "simulated".into(), port: node as u16, ip: None };
    Member { name: format!("n{node}"), address, zone: None, is_witness: false }
}

pub struct Interface {
    pub network: Network,
    pub sidecar: usize,
}

impl Dialer for Interface {
    fn resolve<'a>(
        &'a self,
        address: &'a Address,
    ) -> LocalBoxFuture<'a, io::Result<Vec<Endpoint>>> {
        Box::pin(async move {
            let name = self.network.lock().resolve(self.sidecar, address.port.into());
            if name == Name::Silent {
                sleep(DNS_TIMEOUT).await;
            }
            let Name::At(host) = name else { return Err(io::Error::other("no answer")) };
            let socket = (Ipv4Addr::LOCALHOST, host as u16).into();
            Ok(vec![Endpoint { host: address.host.clone(), socket }])
        })
    }

    fn connect<'a>(
        &'a self,
        endpoint: &'a Endpoint,
    ) -> LocalBoxFuture<'a, io::Result<Box<dyn Stream>>> {
        Box::pin(async move {
            sleep(HANDSHAKE).await;
            loop {
                let answer = self.network.lock().dial(self.sidecar, endpoint.socket.port().into());
                if let Some(wire) = answer {
                    let socket = Socket { wire: wire?, network: self.network.clone() };
                    return Ok(Box::new(socket) as Box<dyn Stream>);
                }
                sleep(SYN_RETRY).await;
            }
        })
    }
}

struct Socket {
    network: Network,
    wire: u64,
}

impl Stream for Socket {}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context,
        buf: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        self.network.lock().read(self.wire, cx, buf)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Poll::Ready(self.network.lock().write(self.wire, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context,
        slices: &[io::IoSlice],
    ) -> Poll<io::Result<usize>> {
        let slices: Vec<&[u8]> = slices.iter().map(|slice| &**slice).collect();
        self.poll_write(cx, &slices.concat())
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.network.lock().close(self.wire);
    }
}
