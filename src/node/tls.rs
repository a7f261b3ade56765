//! The client side of TLS, from PEM files.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::client::{Resumption, WantsClientCert};
use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::rustls::pki_types::pem::{self, PemObject};
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ClientConfig, ConfigBuilder, RootCertStore};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tls {
    pub ca_file: Option<PathBuf>,
    /// The files of a client certificate and of its key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

/// Verifies servers against `ca_file`, or against the system's roots where there is none.
pub fn connector(tls: &Tls) -> io::Result<TlsConnector> {
    let trusted = match &tls.ca_file {
        Some(file) => certificates(file)?,
        None => system_roots(),
    };
    if roots(trusted.clone()).is_empty() {
        return Err(io::Error::other(match &tls.ca_file {
            Some(file) => format!("{} holds no valid certificate", file.display()),
            None => "this system has no root certificates; install them or set tls.ca_file".into(),
        }));
    }
    let builder = trusting(trusted)?;
    let mut config = match &tls.identity {
        Some((chain, key)) => builder
            .with_client_auth_cert(certificates(chain)?, private_key(key)?)
            .map_err(|error| io::Error::other(format!("cannot use {}: {error}", key.display())))?,
        None => builder.with_no_client_auth(),
    };
    // A memcached that asks for client certificates fails every handshake that tries to resume.
    config.resumption = Resumption::disabled();
    Ok(Arc::new(config).into())
}

/// The start of a client's settings, under which it accepts servers that these vouch for.
pub fn trusting(
    trusted: Vec<CertificateDer<'static>>,
) -> io::Result<ConfigBuilder<ClientConfig, WantsClientCert>> {
    let builder = ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into());
    let builder = builder.with_safe_default_protocol_versions().map_err(io::Error::other)?;
    Ok(builder.with_root_certificates(roots(trusted)))
}

fn roots(trusted: Vec<CertificateDer<'static>>) -> RootCertStore {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(trusted);
    roots
}

pub fn system_roots() -> Vec<CertificateDer<'static>> {
    rustls_native_certs::load_native_certs().certs
}

pub fn certificates(file: &Path) -> io::Result<Vec<CertificateDer<'static>>> {
    CertificateDer::pem_file_iter(file)
        .and_then(Iterator::collect::<Result<Vec<_>, _>>)
        .and_then(|all| if all.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(all) })
        .map_err(|error| unreadable("certificates", file, error))
}

pub fn private_key(file: &Path) -> io::Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_file(file).map_err(|error| unreadable("a private key", file, error))
}

fn unreadable(what: &str, file: &Path, error: pem::Error) -> io::Error {
    io::Error::other(format!("cannot read {what} in PEM form from {}: {error}", file.display()))
}
