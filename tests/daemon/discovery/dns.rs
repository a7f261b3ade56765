//! nss_wrapper gives the sidecar a hosts file of its own.

use std::fs::{self, File};
use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, UNIX_EPOCH};

use tempfile::TempDir;

use super::{ONE_NODE, SETTINGS, TWO_NODES, addresses, follows_its_source};
use crate::rig::{Memcached, Proxy, free_port, memquorum, wait_for};

struct Hosts(TempDir);

impl Hosts {
    fn new(nodes: &[Memcached]) -> Self {
        let hosts = Self(tempfile::tempdir().unwrap());
        hosts.list(nodes);
        hosts
    }

    /// Makes `nodes.test` resolve to these nodes.
    fn list(&self, nodes: &[Memcached]) {
        let (draft, file) = (self.0.path().join("draft"), self.0.path().join("hosts"));
        let lines = nodes.iter().map(|node| format!("{} nodes.test\n", node.address.ip()));
        fs::write(&draft, lines.collect::<String>() + "127.0.0.1 other.test\n").unwrap();
        // The file is read again only when its time, in whole seconds, has changed.
        let before = fs::metadata(&file).and_then(|old| old.modified()).unwrap_or(UNIX_EPOCH);
        File::open(&draft).unwrap().set_modified(before + Duration::from_secs(1)).unwrap();
        fs::rename(draft, file).unwrap();
    }

    fn proxy(&self, source: &str) -> Proxy {
        let mut command = memquorum();
        command.env("LD_PRELOAD", "libnss_wrapper.so");
        command.env("NSS_WRAPPER_HOSTS", self.0.path().join("hosts"));
        Proxy::with_command(command, &format!("{SETTINGS}[[source]]\n{source}"))
    }
}

fn on_one_port(ips: impl IntoIterator<Item = IpAddr>) -> (Vec<Memcached>, u16) {
    let port = free_port();
    (ips.into_iter().map(|ip| Memcached::at("", (ip, port).into(), &[])).collect(), port)
}

fn loopback(last: u8) -> IpAddr {
    [127, 0, 0, last].into()
}

#[test]
fn nodes_come_and_go_and_the_name_vanishes_with_no_client_error() {
    let (nodes, port) = on_one_port((1..=4).map(loopback));
    let hosts = Hosts::new(&nodes[..3]);
    let proxy = hosts.proxy(&format!("kind = 'dns'\naddress = 'nodes.test:{port}'"));
    follows_its_source(proxy, &nodes, |listed| hosts.list(listed.unwrap_or_default()));
}

#[test]
fn both_families_count_with_a_warning_unless_one_is_chosen() {
    let (nodes, port) = on_one_port([loopback(1), Ipv6Addr::LOCALHOST.into()]);
    let hosts = Hosts::new(&nodes);
    let source = format!("kind = 'dns'\naddress = 'nodes.test:{port}'\n");
    let mut both = hosts.proxy(&source);
    both.expect_log("has both IPv4 and IPv6 addresses");
    both.settle_on(&addresses(&nodes));
    both.expect_warning(TWO_NODES);
    both.kill();
    assert_eq!(nodes[1].client().ask("flush_all"), "OK");
    let mut one = hosts.proxy(&(source + "family = 'ipv6'"));
    one.settle_on(&addresses(&nodes[1..]));
    one.expect_warning(ONE_NODE);
}

#[test]
fn a_static_nodes_name_is_resolved_again_on_reconnect() {
    let (mut nodes, port) = on_one_port((1..=2).map(loopback));
    let hosts = Hosts::new(&nodes[..1]);
    let mut proxy = hosts.proxy(&format!("kind = 'static'\nnodes = ['nodes.test:{port}']"));
    proxy.allow("node is down");
    let mut client = proxy.client();
    client.set("k", "v");

    hosts.list(&nodes[1..]);
    nodes[0].kill();
    wait_for("a write to succeed", || client.store("set", "k", "w", 0) == "STORED");
    assert!(nodes[1].client().get("k").is_some());
}
