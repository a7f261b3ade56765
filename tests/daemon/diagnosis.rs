//! What an operator can find out with default settings.

use std::thread::sleep;
use std::time::Duration;

use crate::rig::{Memcached, Proxy, data, run, wait_for};

fn command(proxy: &Proxy, words: &[&str]) -> String {
    let (code, printed, error) =
        run(&[words, &[&format!("--admin-listen={}", proxy.admin)]].concat());
    assert_eq!(code, 0, "{error}");
    printed
}

#[test]
fn a_node_that_evicts_young_items_is_named() {
    let mut nodes = Memcached::cluster(2);
    nodes.push(Memcached::with_args("small", &["-m", "8"]));
    let mut proxy = Proxy::start(&nodes, "health.interval = '100ms'");
    let mut client = proxy.client();
    // Every slab class is in use, which makes `stats items` long.
    for size in (0..40).map(|class| (40.0 * 1.25_f64.powi(class)) as usize) {
        nodes[2].client().store("set", &format!("size{size}"), &"v".repeat(size), 0);
    }
    let filler = "v".repeat(100_000);
    (0..200).for_each(|number| drop(client.store("set", &format!("k{number}"), &filler, 0)));
    proxy.expect_warning("small evicts unexpired items");
    let metric =
        |name: &str, node: &str| proxy.metric(&format!("memquorum_node_{name}{{node=\"{node}\"}}"));
    assert!(
        metric("evictions_total", "small") > 0.0 && metric("evicted_age_seconds", "small") < 60.0
    );
    assert_eq!(
        [metric("evicts_young_items", "small"), metric("evicts_young_items", "n0")],
        [1.0, 0.0]
    );
    assert_eq!(metric("memory_limit_bytes", "small"), f64::from(8 << 20));
    wait_for("the other nodes' counts", || metric("items", "n0") >= 150.0);
    assert!(metric("memory_bytes", "n0") > 15e6);
    let status = command(&proxy, &["status"]);
    assert!(status.contains("EVICTED AFTER") && status.contains("8.0MiB"), "{status}");
    assert_eq!(proxy.failures(), 0);
}

#[test]
fn slow_requests_are_logged_with_their_phase_and_node_and_without_their_keys() {
    let nodes = Memcached::cluster(3);
    let proxy = Proxy::start(&nodes, "replication.timeout = '1m'");
    let mut client = proxy.client();
    client.set("secret", "1");
    let sets = data(16)
        .into_keys()
        .map(|key| format!("set secret{key} 0 0 1\r\nv\r\n"))
        .collect::<String>();
    for (request, replies, line) in [
        (&*sets, 16, "command=\"set\" took_ms="),
        ("incr secret 1\r\n", 1, "command=\"incr\" took_ms="),
    ] {
        // For the pause between two lines, and for the node to be waited for again.
        sleep(Duration::from_millis(1500));
        proxy.settle();
        nodes[1].freeze();
        let before = proxy.log().len();
        client.send(request);
        sleep(Duration::from_millis(300));
        nodes[1].thaw();
        (0..replies).for_each(|_| drop(client.line()));
        let log = proxy.log().split_off(before);
        let slow = Vec::from_iter(log.lines().filter(|line| line.contains("a request was slow")));
        let phase = if replies == 1 { "fast-round" } else { "write" };
        assert_eq!(slow.len(), 1, "{log}");
        assert!(
            slow[0].contains(line) && slow[0].contains(&format!("phase=\"{phase}\" node=\"n1\"")),
            "{log}"
        );
    }
    assert!(!proxy.log().contains("secret") && proxy.log().contains("unlogged=15"));
    assert!(proxy.metric("memquorum_slow_requests_total") >= 17.0);
    let bucket = |le: &str| {
        proxy
            .metric(&format!("memquorum_node_round_trip_seconds_bucket{{le=\"{le}\",node=\"n1\"}}"))
    };
    assert!(bucket("+Inf") >= bucket("0.25") + 2.0);
}

#[test]
fn inspect_and_the_log_say_where_a_key_has_gone() {
    let nodes = Memcached::cluster(3);
    let proxy = Proxy::start(&nodes, "");
    let mut client = proxy.client();
    let verdict = |key| command(&proxy, &["inspect", key]).rsplit_once(": ").unwrap().1.to_owned();
    ["kept", "deleted", "evicted"].iter().for_each(|key| client.set(key, "v"));
    assert_eq!(client.ask("delete deleted"), "DELETED");
    assert!(verdict("deleted").starts_with("deleted"));
    nodes[1..].iter().for_each(|node| drop(node.client().ask("delete evicted")));
    assert!(verdict("evicted").contains("held by too few"));
    assert!(verdict("absent").contains("no trace"));
    assert_eq!(verdict("kept"), "present\n");

    assert_eq!(client.ask("flush_all"), "OK");
    assert!(verdict("kept").starts_with("flushed"));
    assert!(proxy.log().contains("a client has sent flush_all client=\"127.0.0.1:"));
    assert!(client.store("set", "huge", &"v".repeat(2 << 20), 0).contains("too large"));
    assert_eq!(proxy.metric("memquorum_values_too_large_total"), 1.0);
    assert_eq!(proxy.status()["traffic"]["refused_values"], 1);
}

#[test]
fn costly_keys_are_shown_as_hashes_until_their_names_are_allowed() {
    let nodes = Memcached::cluster(1);
    let mut proxy = Proxy::start(&nodes, "");
    let mut client = proxy.client();
    client.set("private-large", &"v".repeat(500_000));
    client.fetch(&format!("get{}", " private-popular".repeat(5000))).unwrap();
    let status = proxy.status();
    let keys = status["hot_keys"].as_array().unwrap();
    let largest = keys.iter().max_by_key(|key| key["bytes"].as_u64()).unwrap();
    assert!(
        command(&proxy, &["inspect", "private-large"]).contains(largest["key"].as_str().unwrap())
    );
    assert!(keys[0]["requests"].as_u64() > Some(2000) && !status.to_string().contains("private"));

    proxy.reload_with(&nodes, "admin.show_key_names = true");
    let named = proxy.get("/hot-keys").body;
    assert!(named.contains("private-large") && named.contains("private-popular"), "{named}");
    assert_eq!(proxy.get("/keys/private-large").code, 403);
}
