//! Connections to nodes over TCP, with or without TLS and a password.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use socket2::SockRef;
use tokio::net::{TcpStream, lookup_host};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_rustls::rustls::pki_types::ServerName;

use super::auth::{self, Auth, Credentials};
use super::tls::{self, Tls};
use super::{Address, Dialer, Endpoint, Stream, sasl};
use crate::sync::lock;

#[derive(Default)]
pub struct TcpDialer {
    for_nodes: Mutex<Arc<Security>>,
    for_old_servers: Mutex<Arc<Security>>,
}

#[derive(Default)]
pub struct Security {
    tls: Option<TlsConnector>,
    credentials: Option<Credentials>,
}

impl Security {
    /// Reads the certificates and the password anew.
    pub fn load(tls: Option<&Tls>, auth: Option<&Auth>) -> io::Result<Arc<Self>> {
        let tls = tls.map(tls::connector).transpose()?;
        let credentials = auth.map(Credentials::load).transpose()?;
        Ok(Arc::new(Self { tls, credentials }))
    }

    async fn open(
        &self,
        endpoint: &Endpoint,
        with_tls: bool,
        login_probe: Option<&[u8]>,
    ) -> io::Result<Box<dyn Stream>> {
        let stream = TcpStream::connect(endpoint.socket).await?;
        stream.set_nodelay(true)?;
        // Closing resets the connection, so a write that was given up on cannot arrive late.
        SockRef::from(&stream).set_linger(Some(Duration::ZERO))?;
        let mut stream: Box<dyn Stream> = match &self.tls {
            Some(tls) if with_tls => Box::new(shake_hands(tls, &endpoint.host, stream).await?),
            _ => Box::new(stream),
        };
        if let Some((credentials, probe)) = self.credentials.as_ref().zip(login_probe) {
            credentials.log_in(&mut *stream, probe).await?;
        }
        Ok(stream)
    }
}

impl TcpDialer {
    /// For the connections made from now on.
    pub fn configure(&self, for_nodes: Arc<Security>, for_old_servers: Arc<Security>) {
        *lock(&self.for_nodes) = for_nodes;
        *lock(&self.for_old_servers) = for_old_servers;
    }
}

impl Stream for TcpStream {}

impl Stream for TlsStream<TcpStream> {
    fn is_tls(&self) -> bool {
        true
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
        let security = lock(&self.for_nodes).clone();
        Box::pin(async move { security.open(endpoint, true, Some(auth::NODE_PROBE)).await })
    }

    fn connect_old<'a>(
        &'a self,
        endpoint: &'a Endpoint,
        with_tls: bool,
    ) -> LocalBoxFuture<'a, io::Result<Box<dyn Stream>>> {
        let security = lock(&self.for_old_servers).clone();
        Box::pin(
            async move { security.open(endpoint, with_tls, Some(auth::OLD_SERVER_PROBE)).await },
        )
    }

    fn wants_sasl<'a>(&'a self, endpoint: &'a Endpoint) -> LocalBoxFuture<'a, bool> {
        let security = lock(&self.for_nodes).clone();
        Box::pin(async move {
            let Ok(mut stream) = security.open(endpoint, true, None).await else { return false };
            sasl::is_offered(&mut *stream).await.unwrap_or(false)
        })
    }
}

async fn shake_hands(
    tls: &TlsConnector,
    host: &str,
    stream: TcpStream,
) -> io::Result<TlsStream<TcpStream>> {
    let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
    let stream = tls.connect(name, stream).await;
    stream.map_err(|error| io::Error::new(error.kind(), format!("TLS handshake: {error}")))
}
