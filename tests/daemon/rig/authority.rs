//! Certificates for TLS tests.

use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use super::Memcached;

/// A CA with one certificate, for `localhost`, that both a server and a client can use.
pub struct Authority(TempDir);

impl Authority {
    pub fn generate() -> Self {
        let folder = tempfile::tempdir().unwrap();
        for rest in [
            "-subj /CN=ca -keyout ca.key -out ca.pem",
            "-subj /CN=leaf -keyout leaf.key -out leaf.pem -CA ca.pem -CAkey ca.key \
             -addext subjectAltName=DNS:localhost -addext basicConstraints=critical,CA:FALSE",
        ] {
            let args =
                format!("req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes {rest}");
            let made = Command::new("openssl").args(args.split(' ')).current_dir(&folder).output();
            assert!(made.as_ref().unwrap().status.success(), "{made:?}");
        }
        Self(folder)
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// The settings with which a sidecar shows the certificate to its clients.
    pub fn for_clients(&self) -> String {
        let [cert, key] = ["leaf.pem", "leaf.key"].map(|name| self.file(name));
        format!("clients.tls.cert_file = {cert:?}\nclients.tls.key_file = {key:?}\n")
    }

    pub fn node(&self, more_options: &str) -> Memcached {
        let folder = self.0.path().display();
        let options = format!(
            "ssl_chain_cert={folder}/leaf.pem,ssl_key={folder}/leaf.key,\
             ssl_ca_cert={folder}/ca.pem{more_options}"
        );
        Memcached::with_args("a", &["-Z", "-o", &options])
    }
}
