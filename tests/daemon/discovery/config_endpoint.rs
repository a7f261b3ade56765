use std::io::{BufRead, Read, Write};
use std::sync::{Arc, Mutex};

use super::{
    FAILING, ONE_NODE, SETTINGS, TWO_NODES, addresses, follows_its_source, wait_for_source_error,
};
use crate::rig::{Memcached, Proxy, fake_server, static_source, wait_for};

/// Answers with the entries that it holds, or hangs up if it holds none.
struct Endpoint {
    entries: Arc<Mutex<Option<String>>>,
    source: String,
}

fn source(address: impl std::fmt::Display) -> String {
    format!("[[source]]\nkind = 'config-endpoint'\naddress = '{address}'\n")
}

fn entries(nodes: &[Memcached]) -> String {
    let entry = |node: &Memcached| format!("{}||{}", node.address.ip(), node.address.port());
    nodes.iter().map(entry).collect::<Vec<_>>().join(" ")
}

impl Endpoint {
    fn new(entries: Option<String>) -> Self {
        let entries = Arc::new(Mutex::new(entries));
        let shared = Arc::clone(&entries);
        let address = fake_server(move |stream| {
            let mut line = String::new();
            stream.read_line(&mut line)?;
            let entries = shared.lock().unwrap().clone();
            let Some(entries) = entries.filter(|_| line == "config get cluster\r\n") else {
                return Ok(());
            };
            let body = format!("7\n{entries}\n");
            let reply = format!("CONFIG cluster 0 {}\r\n{body}\r\nEND\r\n", body.len());
            stream.get_mut().write_all(reply.as_bytes())?;
            stream.read_to_end(&mut Vec::new()).map(drop)
        });
        Self { entries, source: source(address) }
    }

    fn set(&self, entries: Option<String>) {
        *self.entries.lock().unwrap() = entries;
    }
}

#[test]
fn nodes_come_and_go_and_the_endpoint_fails_with_no_client_error() {
    let nodes = Memcached::cluster(4);
    let endpoint = Endpoint::new(Some(entries(&nodes[..3])));
    let proxy = Proxy::with_config(&format!("{SETTINGS}{}", endpoint.source));
    follows_its_source(proxy, &nodes, |listed| endpoint.set(listed.map(entries)));
}

#[test]
fn a_node_keeps_its_name_and_is_followed_when_its_ip_changes() {
    let mut first = Memcached::new("a");
    let port = first.address.port();
    let second = Memcached::at("a", ([127, 0, 0, 2], port).into(), &[]);
    let endpoint = Endpoint::new(Some(format!("localhost|127.0.0.1|{port}")));
    let mut proxy = Proxy::with_config(&format!("{SETTINGS}{}", endpoint.source));
    proxy.allow("node is down");
    proxy.expect_warning(ONE_NODE);
    proxy.settle_on(&[format!("localhost:{port}")]);

    first.kill();
    endpoint.set(Some(format!("localhost|127.0.0.2|{port}")));
    let mut client = proxy.client();
    wait_for("a write to succeed", || client.store("set", "k", "v", 0) == "STORED");
    assert!(second.client().get("k").is_some());
    proxy.settle_on(&[format!("localhost:{port}")]);
}

#[test]
fn a_failing_source_is_never_replaced_by_embedded_nodes() {
    let nodes = Memcached::cluster(1);
    let mut proxy = Proxy::with_config(&format!("{SETTINGS}{}", source(nodes[0].address)));
    proxy.expect_log("is this a configuration endpoint?");
    assert!(proxy.client().store("set", "k", "v", 0).starts_with("SERVER_ERROR"));
    assert!(proxy.states().is_empty());
    assert_eq!(proxy.get("/readyz").code, 503);
}

#[test]
fn no_part_of_the_list_is_used_until_every_source_has_answered() {
    let nodes = Memcached::cluster(3);
    let endpoint = Endpoint::new(Some(entries(&nodes[1..])));
    let held = endpoint.entries.lock().unwrap();
    let config = format!("{SETTINGS}{}{}", static_source(&nodes[..2]), endpoint.source);
    let proxy = Proxy::with_config(&config);
    let mut early = proxy.client();
    assert!(proxy.states().is_empty());
    assert_eq!(proxy.get("/readyz").code, 503);

    drop(held);
    early.set("k", "v");
    proxy.settle_on(&["n0", "n1", &nodes[2].address.to_string()]);
    assert!(nodes.iter().all(|node| node.client().get("k").is_some()));
}

#[test]
fn a_source_that_hangs_holds_up_neither_the_others_nor_the_clients() {
    let nodes = Memcached::cluster(2);
    let silent = source(fake_server(|stream| stream.read_to_end(&mut Vec::new()).map(drop)));
    let endpoint = Endpoint::new(Some(entries(&nodes[..1])));
    let mut proxy = Proxy::with_config(&format!("{SETTINGS}{silent}{}", endpoint.source));
    proxy.allow("no answer");
    proxy.client().set("k", "v");
    proxy.expect_warning(ONE_NODE);
    endpoint.set(Some(entries(&nodes)));
    proxy.settle_on(&addresses(&nodes));
    proxy.expect_warning(TWO_NODES);
    wait_for_source_error(&proxy, "no answer");
}

#[test]
fn a_reload_to_a_source_that_fails_keeps_the_nodes_until_it_answers() {
    let nodes = Memcached::cluster(2);
    let mut proxy = Proxy::start(&nodes[..1], "");
    let endpoint = Endpoint::new(None);
    proxy.reload_config(&format!("{SETTINGS}{}", endpoint.source));
    proxy.expect_log(FAILING);
    proxy.client().set("k", "v");
    proxy.settle();

    endpoint.set(Some(entries(&nodes[1..])));
    proxy.settle_on(&addresses(&nodes[1..]));
    proxy.expect_warning(ONE_NODE);
}
