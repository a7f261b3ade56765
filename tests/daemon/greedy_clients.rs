//! Clients that ask for a great deal, or do not read.

use std::io::Write;
use std::net::TcpStream;
use std::time::Duration;

use crate::rig::{Memcached, Proxy, data};

#[test]
fn a_get_of_fifty_thousand_keys_works() {
    let (nodes, data) = (Memcached::cluster(3), data(1000));
    let proxy = Proxy::start(&nodes, "");
    let mut client = proxy.client();
    client.write_all(&data, 0, 0);
    let missing = (0..49_000).map(|i| format!("{i:0>250}"));
    let keys: Vec<String> = missing.chain(data.keys().cloned()).collect();
    assert_eq!(client.fetch(&format!("get {}", keys.join(" "))).unwrap().len(), 1000);
}

#[test]
fn a_client_may_send_a_huge_batch_before_it_reads() {
    let nodes = Memcached::cluster(3);
    let proxy = Proxy::start(&nodes, "threads = 1");
    let (key, value) = ("k".repeat(250), "v".repeat(1000));
    proxy.client().set(&key, &value);
    let reply = format!("VA 1000\r\n{value}\r\n");
    // Those that have finished stay connected, and must have given their room back.
    for client in &mut [(); 4].map(|()| proxy.client()) {
        // Both directions hold more than the sockets can.
        client.send(format!("mg {key} v\r\n").repeat(45_000));
        assert!((0..45_000).all(|_| client.bytes(reply.len()) == reply.as_bytes()));
    }
}

#[test]
fn large_values_after_small_ones_all_arrive_in_order() {
    let nodes = Memcached::cluster(3);
    let proxy = Proxy::start(&nodes, "");
    let mut client = proxy.client();
    let large = data(60).into_keys().map(|key| (key.clone(), Some(key.repeat(80_000)))).collect();
    client.write_all(&large, 0, 0);
    for _ in 0..3 {
        client.count_held(&(0..400).map(|i| (format!("missing:{i}"), None)).collect());
        client.assert_reads(&large);
    }
}

#[test]
fn a_client_that_never_reads_is_no_longer_served_and_harms_nobody() {
    let nodes = Memcached::cluster(3);
    let proxy = Proxy::start(&nodes, "threads = 1");
    let mut other = proxy.client();
    other.set("big", &"x".repeat(500_000));
    let mut greedy = TcpStream::connect(proxy.address).unwrap();
    greedy.set_write_timeout(Some(Duration::from_secs(1))).unwrap();
    let batch = "get big\r\n".repeat(100_000);
    let taken = (0..200).take_while(|_| greedy.write_all(batch.as_bytes()).is_ok()).count();
    assert!(taken < 200, "it was never slowed down");
    assert!(other.stat("cmd_get") < 1000, "its replies were buffered");
    other.set("k", "v");
    assert_eq!(other.get("k").unwrap(), "v");
}

#[test]
fn quiet_writes_take_effect_though_their_client_has_left() {
    let (nodes, data) = (Memcached::cluster(3), data(2000));
    let proxy = Proxy::start(&nodes, "");
    let set = |key| format!("set {key} 0 0 1 noreply\r\nv\r\n");
    proxy.client().send(data.keys().map(set).collect::<String>());
    crate::rig::wait_for("the writes", || proxy.client().count_held(&data) == data.len());
}
