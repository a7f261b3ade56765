//! What a client has to show before it is served: a certificate, a password, or nothing.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{RootCertStore, ServerConfig};
use tokio_rustls::server::TlsStream;

use crate::config::{ClientTls, Clients};
use crate::node::tls::{certificates, private_key};
use crate::users::Users;

const TIME_TO_SHAKE_HANDS: Duration = Duration::from_secs(5);

#[derive(Clone, Default)]
pub struct Entrance {
    pub tls: Option<TlsAcceptor>,
    pub users: Option<Arc<Users>>,
}

impl Entrance {
    /// Reads the certificates and the users anew.
    pub fn load(clients: &Clients) -> io::Result<Self> {
        let tls = clients.tls.as_ref().map(acceptor).transpose()?;
        let users = clients.auth.as_ref().map(|auth| Users::load(&auth.users_file)).transpose()?;
        Ok(Self { tls, users: users.map(Arc::new) })
    }
}

pub async fn shake_hands(tls: &TlsAcceptor, stream: TcpStream) -> io::Result<TlsStream<TcpStream>> {
    timeout(TIME_TO_SHAKE_HANDS, tls.accept(stream)).await?
}

fn acceptor(ClientTls { cert_file, key_file, ca_file }: &ClientTls) -> io::Result<TlsAcceptor> {
    let provider = Arc::new(aws_lc_rs::default_provider());
    let verifier = match ca_file {
        None => WebPkiClientVerifier::no_client_auth(),
        Some(file) => {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(certificates(file)?);
            WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone())
                .build()
                .map_err(|error| {
                    io::Error::other(format!("cannot use {}: {error}", file.display()))
                })?
        }
    };
    let config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(io::Error::other)?
        .with_client_cert_verifier(verifier)
        .with_single_cert(certificates(cert_file)?, private_key(key_file)?)
        .map_err(|error| io::Error::other(format!("cannot use {}: {error}", key_file.display())))?;
    Ok(Arc::new(config).into())
}
