//! `[clients.tls]`, with OpenSSL as the client.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};

use crate::rig::{Authority, Memcached, Proxy};

struct Session(Child);

impl Session {
    /// It trusts one authority, and may show a certificate of another.
    fn open(proxy: &Proxy, trusted: &Authority, shown: Option<&Authority>) -> Self {
        let mut command = Command::new("openssl");
        command.args(["s_client", "-quiet", "-verify_return_error", "-connect"]);
        command.arg(proxy.address.to_string()).arg("-CAfile").arg(trusted.file("ca.pem"));
        if let Some(shown) = shown {
            command.arg("-cert").arg(shown.file("leaf.pem"));
            command.arg("-key").arg(shown.file("leaf.key"));
        }
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        Self(command.spawn().unwrap())
    }

    fn is_served(&mut self) -> bool {
        let mut reply = String::new();
        self.0.stdin.as_mut().unwrap().write_all(b"set k 0 0 1\r\nv\r\n").is_ok()
            && BufReader::new(self.0.stdout.as_mut().unwrap()).read_line(&mut reply).is_ok()
            && reply == "STORED\r\n"
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let _ = self.0.kill();
        self.0.wait().unwrap();
    }
}

#[test]
fn with_a_ca_only_clients_with_its_certificates_are_served() {
    let (nodes, ours, other) =
        (Memcached::cluster(1), Authority::generate(), Authority::generate());
    let settings = format!("{}clients.tls.ca_file = {:?}", ours.for_clients(), ours.file("ca.pem"));
    let proxy = Proxy::start(&nodes, &settings);
    let served = [Some(&ours), Some(&other), None]
        .map(|shown| Session::open(&proxy, &ours, shown).is_served());
    assert_eq!(served, [true, false, false]);
    let mut plain = proxy.client();
    plain.send("version\r\n");
    assert!(!plain.rest().contains("VERSION"));
}

#[test]
fn a_handshake_that_never_ends_holds_nobody_up_and_is_closed() {
    let (nodes, authority) = (Memcached::cluster(1), Authority::generate());
    let proxy = Proxy::start(&nodes, &format!("threads = 1\n{}", authority.for_clients()));
    let mut silent = proxy.client();
    assert!(Session::open(&proxy, &authority, None).is_served());
    assert_eq!(proxy.metric("memquorum_tls_handshakes_failed_total"), 0.0);
    assert_eq!(silent.rest(), "");
}

#[test]
fn a_reload_takes_a_new_certificate_and_keeps_open_connections() {
    let (nodes, old, new) = (Memcached::cluster(1), Authority::generate(), Authority::generate());
    let mut proxy = Proxy::start(&nodes, &old.for_clients());
    let mut open = Session::open(&proxy, &old, None);
    assert!(open.is_served());
    for name in ["leaf.pem", "leaf.key"] {
        fs::copy(new.file(name), old.file(name)).unwrap();
    }
    proxy.reload(&nodes);
    assert!(open.is_served() && Session::open(&proxy, &new, None).is_served());
    assert!(!Session::open(&proxy, &old, None).is_served());
}

#[test]
fn a_replacement_closes_tls_connections_and_serves_new_ones() {
    let (nodes, authority) = (Memcached::cluster(1), Authority::generate());
    let mut proxy = Proxy::start(&nodes, &authority.for_clients());
    let mut open = Session::open(&proxy, &authority, None);
    assert!(open.is_served());
    proxy.replace();
    assert!(!open.is_served() && Session::open(&proxy, &authority, None).is_served());
}
