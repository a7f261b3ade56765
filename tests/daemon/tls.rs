//! TLS to nodes, against `memcached -Z`.

use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::rig::{Memcached, Proxy, memquorum};

/// A CA with one certificate, for `localhost`, that both a server and a client can use.
struct Authority(TempDir);

impl Authority {
    fn new() -> Self {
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

    fn file(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn node(&self, more_options: &str) -> Memcached {
        let folder = self.0.path().display();
        let options = format!(
            "ssl_chain_cert={folder}/leaf.pem,ssl_key={folder}/leaf.key,\
             ssl_ca_cert={folder}/ca.pem{more_options}"
        );
        Memcached::with_args("a", &["-Z", "-o", &options])
    }
}

fn config(host: &str, node: &Memcached, tls: &str) -> String {
    let address = format!("{host}:{}", node.address.port());
    format!(
        "health.interval = '100ms'\nreplication.timeout = '2s'\n[tls]\n{tls}\n\
         [[source]]\nkind = 'static'\nnodes = [{{ name = 'a', address = '{address}' }}]"
    )
}

fn start(command: Command, config: &str) -> Proxy {
    let mut proxy = Proxy::with_command(command, config);
    // On a busy machine, a process's first handshake can outlast the wait at start-up.
    proxy.allow("some nodes have not answered yet");
    proxy
}

fn trusting(ca: &Path) -> String {
    format!("ca_file = {ca:?}")
}

#[test]
fn small_and_large_values_travel_over_tls_with_a_client_certificate() {
    let authority = Authority::new();
    let node = authority.node(",ssl_verify_mode=2");
    let [ca, chain, key] = ["ca.pem", "leaf.pem", "leaf.key"].map(|name| authority.file(name));
    let tls = format!("{}\ncert_file = {chain:?}\nkey_file = {key:?}", trusting(&ca));
    let proxy = start(memquorum(), &config("localhost", &node, &tls));
    proxy.settle_on(&["a"]);
    let mut client = proxy.client();
    for value in ["v".to_owned(), "v".repeat(900_000)] {
        (0..8).for_each(|_| client.send(format!("set k 0 0 {}\r\n{value}\r\n", value.len())));
        (0..8).for_each(|_| assert_eq!(client.line(), "STORED"));
        assert!(client.get("k") == Some(value));
    }
}

#[test]
fn the_systems_roots_are_trusted_where_no_ca_file_is_given() {
    let authority = Authority::new();
    let node = authority.node("");
    let mut command = memquorum();
    command.env("SSL_CERT_FILE", authority.file("ca.pem"));
    start(command, &config("localhost", &node, "")).settle_on(&["a"]);
}

#[test]
fn a_certificate_for_another_name_keeps_the_node_down() {
    let authority = Authority::new();
    let node = authority.node("");
    let tls = trusting(&authority.file("ca.pem"));
    let mut proxy = start(memquorum(), &config("127.0.0.1", &node, &tls));
    proxy.expect_log("not valid for name");
    proxy.wait_for_state("a", "down");
}

#[test]
fn a_certificate_from_another_ca_keeps_the_node_down_until_a_reload_trusts_it() {
    let (authority, other) = (Authority::new(), Authority::new());
    let node = authority.node("");
    let config = |ca: &Authority| config("localhost", &node, &trusting(&ca.file("ca.pem")));
    let mut proxy = start(memquorum(), &config(&other));
    proxy.expect_log("invalid peer certificate");
    proxy.wait_for_state("a", "down");
    proxy.reload_config(&config(&authority));
    proxy.settle_on(&["a"]);
}
