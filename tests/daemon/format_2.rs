//! Today's build on nodes that hold format 2, with a key index, fences and a sidecar's journal.
//!
//! The recording is in `format_2/`, and `format_2/record.rs` tells how each key came about. If a
//! test here fails, the build can no longer read a running cluster's data. Fix the build, and do
//! not record again.

mod record;

use crate::recording::{Answer, Item, Recording, meta_key, short_token};
use crate::rig::{Client, Memcached, Proxy};

const RECORDING: Recording = Recording("format_2");
/// It was deleted, but `n0` and `n1` still hold it, behind their fences.
const LEFTOVER: &str = "leftover";

/// They cannot list their keys.
fn recorded_nodes(keep: impl Fn(&Item) -> bool) -> Vec<Memcached> {
    let nodes = ["n0", "n1", "n2"].map(|name| Memcached::with_args(name, &["-X"]));
    for node in &nodes {
        let mut client = node.client();
        let mut items = RECORDING.load::<Item>(&node.name);
        items.sort_by_key(|item| item.cas);
        for item in items.iter().filter(|item| keep(item)) {
            item.store(&mut client);
        }
    }
    nodes.into()
}

/// The nodes' names are claimed by the processes that were recorded, until those claims lapse.
fn start(nodes: &[Memcached]) -> Proxy {
    let mut proxy = Proxy::start(nodes, "");
    proxy.allow("followed its name to another machine");
    proxy
}

/// That release gave out a token's remainder by 2^53 - 1, which went into the time 192 times.
fn answers() -> Vec<Answer> {
    let today = |answer: Answer| Answer {
        token: short_token(answer.token + 192 * ((1 << 53) - 1)),
        ..answer
    };
    RECORDING.load("answers").into_iter().map(today).collect()
}

#[track_caller]
fn assert_reads_as_recorded(client: &mut Client) {
    for recorded in answers() {
        assert_eq!(Answer::ask(client, &recorded.key), Some(recorded));
    }
    assert_eq!(client.get(LEFTOVER), None);
}

#[test]
fn values_are_read_and_updated_and_fenced_copies_stay_gone() {
    let nodes = recorded_nodes(|_| true);
    let proxy = start(&nodes);
    let mut client = proxy.client();
    assert_reads_as_recorded(&mut client);
    assert_eq!(client.ask("incr counter 1"), "43");
    for Answer { key, token, .. } in answers().into_iter().filter(|answer| answer.key != "counter")
    {
        let cas = |_| client.ask(&format!("ms {} 3 b C{token}\r\nnew", meta_key(&key)));
        assert_eq!([(); 2].map(cas), ["HD", "EX"], "{key}");
    }
    assert_eq!(client.store("add", LEFTOVER, "again", 0), "STORED");
}

#[test]
fn only_the_fences_hide_the_leftover() {
    let nodes = recorded_nodes(|item| !item.key.ends_with("ledger"));
    let proxy = start(&nodes);
    assert_eq!(proxy.client().get(LEFTOVER).as_deref(), Some("old"));
}

#[test]
fn an_emptied_node_is_refilled_from_the_recorded_index() {
    let mut nodes = recorded_nodes(|_| true);
    nodes[2].start();
    let proxy = start(&nodes);
    let mut refilled = nodes[2].client();
    for Answer { key, .. } in answers() {
        assert!(refilled.ttl(&key).is_some(), "{key} was not copied");
    }
    assert_eq!(refilled.ttl(LEFTOVER), None);
    assert_reads_as_recorded(&mut proxy.client());
}
