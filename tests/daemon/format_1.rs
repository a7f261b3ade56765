//! Today's build on nodes that hold what the first release left there.
//!
//! The recording is in `format_1/`, and `format_1/record.rs` tells how each key came about. If a
//! test here fails, the build can no longer read a running cluster's data. Fix the build, and do
//! not record again.
//!
//! It is dated January 2025, so it is in the past on any machine. The key `far-expiry` lasts until
//! 2038, which is as far as the protocol's times go.

mod record;

use crate::recording::{Answer, Item, Recording, meta_key, short_token, unix_time};
use crate::rig::{Client, Memcached, Proxy};

const RECORDING: Recording = Recording("format_1");
/// The node that missed the last writes, and has an unpaid debt.
const STALE: usize = 0;
const LEDGER: &str = "memquorum%20mark%20ledger";
const FAR_EXPIRY: u64 = i32::MAX as u64;
/// Keys that must miss, although some node holds a value for each.
const GONE: [&str; 4] = ["flushed", "expired", "deleted", "deleted-long-ago"];

fn recorded_nodes() -> Vec<Memcached> {
    let nodes = Memcached::cluster(3);
    for node in &nodes {
        let mut client = node.client();
        for item in RECORDING.load::<Item>(&node.name) {
            item.store(&mut client);
        }
    }
    nodes
}

/// What the first release answered for each key that has a value.
fn answers() -> Vec<Answer> {
    RECORDING.load("answers")
}

#[track_caller]
fn assert_reads_as_recorded(client: &mut Client) {
    for recorded in answers() {
        let expected = Answer { token: short_token(recorded.token), ..recorded };
        assert_eq!(Answer::ask(client, &expected.key), Some(expected));
    }
    for key in GONE {
        assert_eq!(client.get(key), None, "{key}");
    }
    let expiry = unix_time() + client.ttl("far-expiry").unwrap() as u64;
    assert!(expiry.abs_diff(FAR_EXPIRY) < 10, "it expires at {expiry}");
    assert_eq!(client.ttl("plain"), Some(-1));
}

#[test]
fn the_marks_are_understood_and_the_stale_node_is_not_believed() {
    let nodes = recorded_nodes();
    // The sweep is slowed, so that the reads come before it.
    let proxy = Proxy::start_unsettled(&nodes, "recovery.keys_per_second = 1");
    for (node, state) in [("n1", "up"), ("n2", "up"), ("n0", "syncing")] {
        proxy.wait_for_state(node, state);
    }
    assert_reads_as_recorded(&mut proxy.client());
    assert_eq!(proxy.states()["n0"], "syncing");

    let items = RECORDING.load::<Item>("n1");
    let ledger = &items.iter().find(|item| item.key == LEDGER).unwrap().body;
    let ring = format!("ring {} ", proxy.status()["ring"].as_str().unwrap());
    assert!(ledger.contains(&ring), "today's {ring}is not in:\n{ledger}");
}

#[test]
fn the_stale_node_is_repaired_although_nobody_reads() {
    let mut nodes = recorded_nodes();
    let mut proxy = Proxy::start(&nodes, "health.interval = '100ms'");
    for node in &nodes {
        assert_eq!(node.client().get("deleted-long-ago"), None, "on {}", node.name);
    }

    // The others lose their data, so every answer comes from what the stale node holds.
    proxy.allow("node is down");
    for node in &mut nodes[STALE + 1..] {
        node.kill();
        proxy.wait_for_state(&node.name, "down");
    }
    nodes[STALE + 1..].iter_mut().for_each(Memcached::start);
    proxy.settle();
    assert_reads_as_recorded(&mut proxy.client());
}

#[test]
fn each_token_wins_once() {
    let nodes = recorded_nodes();
    let proxy = Proxy::start_unsettled(&nodes, "");
    let mut client = proxy.client();
    for Answer { key, token, .. } in answers() {
        let mut cas = |token| client.ask(&format!("ms {} 3 b C{token}\r\nnew", meta_key(&key)));
        let token = short_token(token);
        assert_eq!([token - 1, token, token].map(&mut cas), ["EX", "HD", "EX"], "{key}");
        assert_eq!(Answer::ask(&mut client, &key).unwrap().value, "new", "{key}");
    }
}

#[test]
fn updates_go_on_from_the_recorded_values() {
    let nodes = recorded_nodes();
    let proxy = Proxy::start_unsettled(&nodes, "");
    let mut client = proxy.client();
    for Answer { key, value, flags, .. } in answers() {
        assert_eq!(client.ask(&format!("ms {} 1 b MA\r\n0", meta_key(&key))), "HD", "{key}");
        let appended = Answer::ask(&mut client, &key).unwrap();
        assert_eq!((appended.value, appended.flags), (value + "0", flags), "{key}");
    }
    for (key, count) in [("counter", "421"), ("counted-meanwhile", "111"), ("promised", "71")] {
        assert_eq!(client.ask(&format!("incr {key} 1")), count);
    }
    for key in GONE {
        assert_eq!(client.store("replace", key, "v", 0), "NOT_STORED", "{key}");
        assert_eq!(client.store("add", key, "again", 0), "STORED", "{key}");
    }
    proxy.settle();
    for key in GONE {
        assert_eq!(client.get(key).as_deref(), Some("again"), "{key}");
    }
    assert_eq!(client.get("counter").unwrap(), "421");
}
