//! Refills where they are hard: with no listing, on full nodes, and by sidecars that do not last.

use std::io::Write;
use std::net::TcpStream;

use rustix::process::Signal;

use crate::failures::sidecar;
use crate::recovery::wait_for_index;
use crate::rig::{Data, Memcached, Proxy, data, run, wait_for};

const TWO_COPIES: &str = "replication.replicas = 2\nreplication.require_majority = true";

fn nodes_with(count: usize, args: &[&str]) -> Vec<Memcached> {
    (0..count).map(|i| Memcached::with_args(&format!("n{i}"), args)).collect()
}

fn sized(keys: std::ops::Range<usize>, bytes: usize) -> Data {
    keys.map(|key| (format!("key:{key:06}"), Some("v".repeat(bytes)))).collect()
}

/// As the manual says to.
fn restart_each(nodes: &mut [Memcached], proxy: &Proxy) {
    for node in nodes {
        node.start();
        let (code, _, errors) = run(&["status", "--wait=60s", &format!("--admin={}", proxy.admin)]);
        assert_eq!(code, 0, "{errors}");
    }
}

#[test]
fn without_a_listing_or_flush_all_keys_outlast_their_sidecar_a_resize_and_every_node() {
    let (mut nodes, mut data) = (nodes_with(6, &["-X", "-F"]), data(1500));
    let mut writer = sidecar(&nodes[..3], "replication.replicas = 3");
    writer.client().write_all(&data, 0, 0);
    assert_eq!(writer.client().store("add", "lock", "held", 0), "STORED");
    data.insert("lock".into(), Some("held".into()));
    writer.signal(Signal::TERM);
    writer.wait_for_exit();

    let mut proxy = sidecar(&nodes[..3], "replication.replicas = 3");
    proxy.reload(&nodes);
    proxy.settle();
    assert_eq!(nodes.iter().map(|node| node.client().count_held(&data)).sum::<usize>(), 3 * 1501);
    restart_each(&mut nodes, &proxy);
    proxy.client().assert_reads(&data);
}

#[test]
fn a_refill_that_lacks_keys_from_before_the_index_says_so_and_they_join_it_when_read() {
    let (mut nodes, data) = (nodes_with(3, &["-X"]), data(500));
    nodes.iter().for_each(|node| node.client().write_all(&data, 0, 0));
    let mut proxy = sidecar(&nodes, "");
    proxy.expect_log("was partial");
    assert!((400.0..600.0).contains(&proxy.metric("memquorum_node_unindexed_keys{node=\"n0\"}")));
    proxy.client().assert_reads(&data);
    restart_each(&mut nodes, &proxy);
    assert_eq!(proxy.status()["warnings"].as_array().unwrap().len(), 0);
    proxy.client().assert_reads(&data);
}

#[test]
fn the_index_finds_room_on_nodes_that_were_full_before_it_and_move_no_memory() {
    let mut nodes = nodes_with(3, &["-X", "-m", "32", "-o", "slab_automove=0"]);
    nodes.iter().for_each(|node| node.client().write_all(&sized(0..32_000, 1100), 0, 0));
    let mut proxy = sidecar(&nodes, "");
    proxy.allow("was partial");
    // Their names alone take more than a page.
    let long = |(key, value): (String, _)| (format!("{key:k>200}"), value);
    let data: Data = sized(0..8000, 850).into_iter().map(long).collect();
    proxy.client().write_all(&data, 0, 0);
    assert!(nodes[0].client().stat("evictions") > 0);
    wait_for_index(&nodes[0]);
    restart_each(&mut nodes, &proxy);
    proxy.client().assert_reads(&data);
}

#[test]
fn a_refill_goes_on_where_its_last_sidecar_was_killed() {
    let (mut nodes, data) = (Memcached::cluster(3), data(2000));
    let slow = sidecar(&nodes, "recovery.keys_per_second = 300");
    slow.client().write_all(&data, 0, 0);
    nodes[0].start();
    wait_for("progress", || slow.status()["sweep"]["keys_checked"].as_u64() > Some(600));
    drop(slow);
    let heir = sidecar(&nodes, "");
    assert!(!heir.log().contains("keys_checked=0 "), "{}", heir.log());
    assert_eq!(nodes[0].client().count_held(&data), data.len());
}

#[test]
fn a_refilled_node_was_given_the_coldest_keys_first() {
    for args in [&[][..], &["-X"]] {
        let (mut nodes, data) = (nodes_with(3, args), sized(0..1000, 1));
        let proxy = sidecar(&nodes, "");
        proxy.client().write_all(&data, 0, 0);
        restart_each(&mut nodes[..1], &proxy);
        let mut direct = nodes[0].client();
        let cas = |key: &String| direct.gets(key).unwrap().1;
        let stored = Vec::from_iter(data.keys().step_by(200).map(cas));
        assert!(stored.is_sorted(), "{args:?}: {stored:?}");
    }
}

#[test]
fn a_refill_does_without_a_node_whose_crawler_waits_for_a_frozen_reader() {
    let mut nodes = Memcached::cluster(3);
    let data: Data = (0..40_000).map(|key| (format!("{key:0240}"), Some("v".into()))).collect();
    let proxy = sidecar(&nodes, "");
    proxy.client().write_all(&data, 0, 0);
    let mut reader = TcpStream::connect(nodes[1].address).unwrap();
    wait_for("the crawler", || {
        reader.write_all(b"lru_crawler metadump all\r\n").unwrap();
        let mut first = [0; 4];
        std::io::Read::read_exact(&mut reader, &mut first).unwrap();
        // Recent releases begin a list with `OK`.
        [*b"key=", *b"OK\r\n"].contains(&first) || {
            reader = TcpStream::connect(nodes[1].address).unwrap();
            false
        }
    });
    restart_each(&mut nodes[..1], &proxy);
    assert_eq!(nodes[1].client().stat("lru_crawler_running"), 1);
    assert_eq!(proxy.metric("memquorum_node_failures_total{node=\"n1\"}"), 0.0);
    assert_eq!(nodes[0].client().count_held(&data), data.len());
}

#[test]
fn a_flush_that_comes_due_after_a_refill_is_not_taken_for_an_eviction_of_the_mark() {
    let (nodes, data) = (Memcached::cluster(3), data(200));
    let proxy = sidecar(&nodes, "");
    proxy.client().write_all(&data, 0, 0);
    let (mut direct, sweeps) =
        (nodes[0].client(), || proxy.log().matches("sweep finished").count());
    assert_eq!(direct.ask("flush_all 6"), "OK");
    // `memquorum mark filled`
    assert_eq!(direct.ask("md bWVtcXVvcnVtIG1hcmsgZmlsbGVk b").trim_end(), "HD");
    wait_for("two more refills", || sweeps() >= 3);
    wait_for("every key", || direct.count_held(&data) == data.len());
}

#[test]
fn sharded_nodes_are_not_copied_to_each_other_until_the_copies_fit() {
    let (nodes, data) = (nodes_with(6, &["-m", "32"]), sized(0..18_000, 2000));
    for (place, node) in nodes.iter().enumerate() {
        node.client().write_all(&data.clone().into_iter().skip(place).step_by(6).collect(), 0, 0);
    }
    let mut proxy = Proxy::start_unsettled(&nodes, "");
    proxy.expect_log("lower replication.replicas");
    assert_eq!(nodes.iter().map(|node| node.client().count_held(&data)).sum::<usize>(), 18_000);
    drop(proxy);
    let mut proxy = sidecar(&nodes, TWO_COPIES);
    proxy.allow("lower replication.replicas");
    proxy.client().assert_reads(&data);
}

#[test]
fn more_copies_than_fit_are_not_made_while_refills_go_on_and_the_setting_can_be_taken_back() {
    let (mut nodes, data) = (nodes_with(4, &["-m", "32"]), sized(0..16_000, 2000));
    let mut proxy = sidecar(&nodes, TWO_COPIES);
    proxy.client().write_all(&data, 0, 0);
    let copies = |nodes: &[Memcached]| -> usize {
        nodes.iter().map(|node| node.client().count_held(&data)).sum()
    };
    let mut all = Proxy::start_unsettled(&nodes, "");
    proxy.kill();
    all.expect_log("lower replication.replicas");
    all.allow("node is down");
    nodes[0].start();
    wait_for("the refill", || copies(&nodes) == 2 * data.len());
    drop(all);
    let mut again = sidecar(&nodes, TWO_COPIES);
    // The other ring was in use a moment ago.
    again.allow("sidecars disagree about the ring");
    again.client().assert_reads(&data);
    assert_eq!(copies(&nodes), 2 * data.len());
}

#[test]
fn a_wait_for_every_node_fails_while_one_is_down_or_no_sidecar_answers() {
    let mut nodes = Memcached::cluster(3);
    let mut proxy = Proxy::start(&nodes, "health.interval = '1h'");
    proxy.allow("node is down");
    let admin = format!("--admin={}", proxy.admin);
    let wait = || run(&["status", "--wait=700ms", &admin]);
    // The sidecar cannot have noticed this yet.
    nodes[1].freeze();
    let (code, _, errors) = wait();
    assert!(code == 1 && errors.contains("not every node was seen up"), "{errors}");
    nodes[1].thaw();
    restart_each(&mut nodes[1..2], &proxy);
    drop(proxy);
    let (code, _, errors) = wait();
    assert!(code == 1 && errors.contains("cannot ask the sidecar"), "{errors}");
}
