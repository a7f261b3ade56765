//! TLS to nodes, against `memcached -Z`.

use std::path::Path;
use std::process::Command;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::rig::{Authority, Memcached, Proxy, memquorum};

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
    let authority = Authority::generate();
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
fn pipelined_sets_do_not_stall_behind_a_half_read_record() {
    let authority = Authority::generate();
    let node = authority.node("");
    // With no keepalive to wake the node, a stall lasts until the node is marked down.
    let config = config("localhost", &node, &trusting(&authority.file("ca.pem")));
    let proxy = start(memquorum(), &config.replace("'100ms'", "'1h'"));
    proxy.settle_on(&["a"]);
    let (mut client, mut rng) = (proxy.client(), SmallRng::seed_from_u64(1));
    for batch in 0..400 {
        let (size, count) = ([100, 1000, 5000, 20_000][batch % 4], rng.random_range(2..60));
        let sets = (0..count).map(|i| {
            let value = "v".repeat(rng.random_range(size / 2..size));
            format!("set k{i} 0 0 {}\r\n{value}\r\n", value.len())
        });
        client.send(sets.collect::<String>());
        assert!((0..count).all(|_| client.line() == "STORED"), "batch {batch}");
    }
}

#[test]
fn the_systems_roots_are_trusted_where_no_ca_file_is_given() {
    let authority = Authority::generate();
    let node = authority.node("");
    let mut command = memquorum();
    command.env("SSL_CERT_FILE", authority.file("ca.pem"));
    start(command, &config("localhost", &node, "")).settle_on(&["a"]);
}

#[test]
fn a_certificate_for_another_name_keeps_the_node_down() {
    let authority = Authority::generate();
    let node = authority.node("");
    let tls = trusting(&authority.file("ca.pem"));
    let mut proxy = start(memquorum(), &config("127.0.0.1", &node, &tls));
    proxy.expect_log("not valid for name");
    proxy.wait_for_state("a", "down");
}

#[test]
fn a_certificate_from_another_ca_keeps_the_node_down_until_a_reload_trusts_it() {
    let (authority, other) = (Authority::generate(), Authority::generate());
    let node = authority.node("");
    let config = |ca: &Authority| config("localhost", &node, &trusting(&ca.file("ca.pem")));
    let mut proxy = start(memquorum(), &config(&other));
    proxy.expect_log("invalid peer certificate");
    proxy.wait_for_state("a", "down");
    proxy.reload_config(&config(&authority));
    proxy.settle_on(&["a"]);
}
