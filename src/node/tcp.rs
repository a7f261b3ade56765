//! Connections to nodes over TCP, with or without TLS.

use std::io;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use socket2::SockRef;
use tokio::net::{TcpStream, lookup_host};
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;

use super::{Address, Dialer, Endpoint, Stream, tls};
use crate::config::Tls;

#[derive(Default)]
pub struct TcpDialer {
    tls: Mutex<Option<TlsConnector>>,
}

impl TcpDialer {
    /// Reads the certificates anew, for the connections made from now on.
    pub fn set_tls(&self, tls: Option<&Tls>) -> io::Result<()> {
        let connector = tls.map(tls::connector).transpose()?;
        *self.tls.lock().unwrap_or_else(PoisonError::into_inner) = connector;
        Ok(())
    }
}

impl Dialer for TcpDialer {
    fn resolve<'a>(
        &'a self,
        address: &'a Address,
    ) -> LocalBoxFuture<'a, io::Result<Vec<Endpoint>>> {
        Box::pin(async move {
            let endpoint = |socket| Endpoint { host: address.host.clone(), socket };
            Ok(match address.socket() {
                Some(socket) => vec![endpoint(socket)],
                None => lookup_host((&*address.host, address.port)).await?.map(endpoint).collect(),
            })
        })
    }

    fn connect<'a>(
        &'a self,
        endpoint: &'a Endpoint,
    ) -> LocalBoxFuture<'a, io::Result<Box<dyn Stream>>> {
        let tls = self.tls.lock().unwrap_or_else(PoisonError::into_inner).clone();
        Box::pin(async move {
            let stream = TcpStream::connect(endpoint.socket).await?;
            stream.set_nodelay(true)?;
            // Closing resets the connection, so a write that was given up on cannot arrive late.
            SockRef::from(&stream).set_linger(Some(Duration::ZERO))?;
            let Some(tls) = tls else { return Ok(Box::new(stream) as Box<dyn Stream>) };
            let name = ServerName::try_from(endpoint.host.clone()).map_err(io::Error::other)?;
            match tls.connect(name, stream).await {
                Ok(stream) => Ok(Box::new(stream) as Box<dyn Stream>),
                Err(error) => Err(io::Error::new(error.kind(), format!("TLS handshake: {error}"))),
            }
        })
    }
}
