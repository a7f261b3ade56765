//! Nodes that return stale, restart empty, join and leave.

use crate::failures::{NO_MAJORITY, sidecar, under_traffic, write_then_read};
use crate::rig::{Data, Memcached, Proxy, Relay, data, wait_for};

const THREE_COPIES: &str = "replication.replicas = 3";

/// With the crawler on, and with it off.
fn both_kinds_of_node(test: impl Fn(Vec<Memcached>) + Sync) {
    std::thread::scope(|scope| {
        scope.spawn(|| test(Memcached::cluster(3)));
        test(without_crawler());
    });
}

fn without_crawler() -> Vec<Memcached> {
    ["n0", "n1", "n2"].map(|name| Memcached::with_args(name, &["-o", "no_lru_crawler"])).into()
}

/// Returns once the keys that were written so far are in the key index, if there is one.
pub fn wait_for_index(node: &Memcached) {
    node.client().store("set", "timer", "", 2);
    wait_for("over a second", || node.client().get("timer").is_none());
}

/// Deletes, overwrites and shortens a third of the keys each, and waits until nothing is left of
/// the first and last on `witness`. Returns what must be read from then on.
fn change_and_outlast_tombstones(proxy: &Proxy, data: &Data, witness: &Memcached) -> Data {
    let (mut client, mut expected) = (proxy.client(), Data::new());
    for (i, key) in data.keys().enumerate() {
        let (command, reply) = match i % 3 {
            0 => (format!("delete {key}"), "DELETED"),
            1 => (format!("set {key} 0 0 3\r\nnew"), "STORED"),
            _ => (format!("touch {key} 1"), "TOUCHED"),
        };
        assert_eq!(client.ask(&command), reply);
        expected.insert(key.clone(), (i % 3 == 1).then(|| "new".into()));
    }
    let left = expected.values().flatten().count();
    wait_for("the tombstones to expire", || witness.client().count_held(data) == left);
    expected
}

/// Asks the node itself, so that no other node can cover for it and no read can repair it.
#[track_caller]
fn assert_holds(node: &Memcached, expected: &Data) {
    for (key, copy) in node.client().read_all(expected) {
        let is_right = match (&copy, &expected[&key]) {
            // A copy starts with a header.
            (Some(copy), Some(value)) => copy.ends_with(value),
            // A read that finds a stale copy may leave a tombstone in its place.
            (Some(copy), None) => !copy.contains("value"),
            (None, value) => value.is_none(),
        };
        assert!(is_right, "{} holds {copy:?} for {key}, not {:?}", node.name, expected[&key]);
    }
}

/// Checks the first node's copies, and then reads with so few nodes left that it must take part.
#[track_caller]
fn assert_first_node_serves(nodes: &mut [Memcached], proxy: &Proxy, expected: &Data) {
    assert_holds(&nodes[0], expected);
    let majority = nodes.len() / 2 + 1;
    nodes[majority..].iter_mut().for_each(Memcached::kill);
    proxy.client().assert_reads(expected);
}

fn flushes(nodes: &[Memcached]) -> Vec<u64> {
    nodes.iter().map(|node| node.client().stat("cmd_flush")).collect()
}

#[test]
fn missed_writes_and_deletes_are_replayed_without_emptying_the_node() {
    both_kinds_of_node(|mut nodes| {
        let (relays, data) = (Relay::to_each(&nodes), data(90));
        let (cut_off, other) = (sidecar(&relays, ""), sidecar(&nodes, ""));
        cut_off.client().write_all(&data, 0, 0);
        cut_off.client().set("untouched", "v");
        relays[0].cut();
        let mut expected = change_and_outlast_tombstones(&cut_off, &data, &nodes[1]);
        expected.insert("untouched".into(), Some("v".into()));
        // The other sidecar has seen nothing wrong with the node.
        other.client().assert_reads(&expected.clone().into_iter().take(30).collect());
        relays[0].heal();
        cut_off.settle();
        other.settle();
        assert_eq!(flushes(&nodes), [0, 0, 0]);
        assert_first_node_serves(&mut nodes, &other, &expected);
    });
}

#[test]
fn nothing_stale_is_served_after_an_outage_that_outlived_tombstones_and_sidecars() {
    both_kinds_of_node(|mut nodes| {
        let (relays, data) = (Relay::to_each(&nodes), data(90));
        let gone = sidecar(&relays, "");
        gone.client().write_all(&data, 0, 0);
        relays[0].cut();
        let expected = change_and_outlast_tombstones(&gone, &data, &nodes[1]);
        drop(gone);

        let mut fleet = [(); 2].map(|()| Proxy::start_unsettled(&nodes, crate::failures::QUICK));
        for proxy in &mut fleet {
            proxy.allow("node is down");
            // The marks of the outage's elections are still there, and are counted as keys.
            proxy.allow("was partial");
            proxy.client().assert_reads(&expected.clone().into_iter().take(30).collect());
        }
        fleet.iter().for_each(Proxy::settle);
        assert_eq!(flushes(&nodes), [0, 0, 0]);
        (0..5).for_each(|_| assert_first_node_serves(&mut nodes, &fleet[0], &expected));
    });
}

#[test]
fn a_node_that_missed_a_flush_serves_nothing_from_before_it() {
    let (mut nodes, data) = (Memcached::cluster(3), data(50));
    let relays = Relay::to_each(&nodes);
    let (cut_off, other) = (sidecar(&relays, ""), sidecar(&nodes, ""));
    cut_off.client().write_all(&data, 0, 0);
    relays[0].cut();
    assert_eq!(cut_off.client().ask("flush_all"), "OK");
    assert_eq!(other.client().count_held(&data.clone().into_iter().take(10).collect()), 0);
    other.client().set("after", "v");
    relays[0].heal();
    cut_off.settle();
    assert_eq!(cut_off.client().count_held(&data.clone().into_iter().take(20).collect()), 0);
    wait_for("the flushed keys to go", || nodes[0].client().count_held(&data) == 0);
    assert_first_node_serves(&mut nodes, &other, &[("after".into(), Some("v".into()))].into());
}

#[test]
fn no_node_is_emptied_because_a_sidecar_was_cut_off_or_the_fleet_was_idle() {
    let (nodes, data) = (without_crawler(), data(50));
    let relays = Relay::to_each(&nodes);
    let mut proxy = sidecar(&relays, "");
    proxy.client().write_all(&data, 0, 0);
    let longer_than_tombstones_last = || {
        nodes[0].client().store("set", "timer", "", 5);
        wait_for("five seconds", || nodes[0].client().get("timer").is_none());
    };
    relays.iter().for_each(Relay::cut);
    assert!(proxy.client().ask("delete key:1").starts_with("SERVER_ERROR"));
    longer_than_tombstones_last();
    relays.iter().for_each(Relay::heal);
    proxy.settle();
    proxy.restart();
    proxy.settle();
    assert_eq!(flushes(&nodes), [0, 0, 0]);
    proxy.client().assert_reads(&data);
}

#[test]
fn nodes_that_a_sidecar_lost_together_come_back_into_use_with_nothing_stale() {
    let (nodes, data) = (without_crawler(), data(30));
    let relays = Relay::to_each(&nodes);
    let (cut_off, other) = (sidecar(&relays, NO_MAJORITY), sidecar(&nodes, NO_MAJORITY));
    cut_off.client().write_all(&data, 0, 0);
    relays[..2].iter().for_each(Relay::cut);
    let expected = change_and_outlast_tombstones(&cut_off, &data, &nodes[2]);
    drop(cut_off);
    other.settle();
    assert_eq!(flushes(&nodes), [0, 0, 0]);
    other.client().assert_reads(&expected);
}

#[test]
fn without_a_majority_the_last_copy_is_kept_however_far_behind_its_node_is() {
    both_kinds_of_node(|mut nodes| {
        let (relays, data) = (Relay::to_each(&nodes), data(50));
        let mut proxy = sidecar(&relays, NO_MAJORITY);
        proxy.client().write_all(&data, 0, 0);
        wait_for_index(&nodes[0]);
        relays[0].cut();
        proxy.client().set("missed", "v");
        proxy.restart();
        nodes[1..].iter_mut().for_each(Memcached::kill);
        for node in &mut nodes[1..] {
            proxy.wait_for_state(&node.name, "down");
            node.start();
            proxy.wait_for_state(&node.name, "up");
        }
        relays[0].heal();
        proxy.settle();
        assert_eq!(flushes(&nodes), [0, 0, 0]);
        let mut client = proxy.client();
        wait_for("every key", || client.read_all(&data) == data);
    });
}

#[test]
fn a_rolling_restart_loses_no_key_flag_or_ttl_and_one_sidecar_does_each_refill() {
    let (mut nodes, data) = (Memcached::cluster(3), data(2000));
    let proxies = [sidecar(&nodes, ""), sidecar(&nodes, "")];
    let binary_key = "mg YSBi/w== b s";
    proxies[0].client().write_all(&data, 5, 900);
    assert_eq!(proxies[0].client().ask("ms YSBi/w== 1 b\r\nx"), "HD");
    let sweeps =
        || proxies.iter().map(|p| p.log().matches("sweep finished").count()).sum::<usize>();
    let before = sweeps();
    under_traffic(&proxies, write_then_read, |traffic| {
        for node in &mut nodes {
            traffic();
            node.kill();
            proxies.iter().for_each(|proxy| proxy.wait_for_state(&node.name, "down"));
            node.start();
            proxies.iter().for_each(Proxy::settle);
        }
    });
    wait_for("the last sweep's log line", || sweeps() - before >= 3);
    assert_eq!(sweeps() - before, 3);
    assert!(nodes.iter().all(|node| node.client().count_held(&data) == data.len()));
    let mut client = proxies[1].client();
    client.assert_reads(&data);
    assert_eq!(client.ask(binary_key), "HD s1");
    assert_eq!(client.fetch("get key:9").unwrap()["key:9"].flags, 5);
    assert!((800..=900).contains(&nodes[0].client().ttl("key:9").unwrap()));
}

#[test]
fn a_node_that_was_flushed_directly_is_filled_and_one_that_evicted_its_mark_is_not() {
    let (nodes, data) = (Memcached::cluster(3), data(50));
    let proxy = sidecar(&nodes, "");
    proxy.client().write_all(&data, 0, 0);
    let (mut direct, filled_mark) = (nodes[0].client(), "bWVtcXVvcnVtIG1hcmsgZmlsbGVk b");
    assert_eq!(direct.ask(&format!("md {filled_mark}")).trim_end(), "HD");
    wait_for("the mark", || direct.ask(&format!("mg {filled_mark}")).trim_end() == "HD");
    assert_eq!(proxy.log().matches("sweep started").count(), 1);
    assert_eq!(direct.ask("flush_all"), "OK");
    wait_for("the refill", || direct.count_held(&data) == data.len());
}

#[test]
fn a_refill_shows_its_progress_spares_newer_writes_and_outlives_its_sidecar() {
    let (mut nodes, mut data) = (Memcached::cluster(3), data(2000));
    let slow = sidecar(&nodes, "recovery.keys_per_second = 100");
    slow.client().write_all(&data, 0, 0);
    nodes[0].start();
    wait_for("progress", || slow.status()["sweep"]["keys_repaired"].as_u64() > Some(0));
    assert_eq!(slow.status()["sweep"]["targets"][0], "n0");
    assert_eq!(slow.states()["n0"], "syncing");
    data.values_mut().step_by(2).for_each(|value| *value = Some("newer".into()));
    slow.client().write_all(&data.clone().into_iter().step_by(2).collect(), 0, 0);
    drop(slow);
    let heir = sidecar(&nodes, "");
    assert_first_node_serves(&mut nodes, &heir, &data);
}

#[test]
fn a_resize_loses_no_key_and_leaves_exactly_its_copies() {
    let (mut nodes, data) = (Memcached::cluster(8), data(400));
    let mut proxies = [(); 2].map(|()| sidecar(&nodes[..3], THREE_COPIES));
    proxies[0].client().write_all(&data, 0, 0);
    for members in [&nodes[..], &nodes[3..]] {
        proxies[0].reload(members);
        // One sidecar has the new ring and the other the old.
        proxies[1].wait_for_state("n1", "syncing");
        under_traffic(&proxies, write_then_read, |traffic| traffic());
        proxies[1].reload(members);
        under_traffic(&proxies, write_then_read, |_| proxies.iter().for_each(Proxy::settle));
        assert_eq!(members.iter().map(|node| node.client().count_held(&data)).sum::<usize>(), 1200);
    }
    nodes[..3].iter_mut().for_each(Memcached::kill);
    proxies[1].client().assert_reads(&data);
}

#[test]
fn a_node_that_left_and_joins_again_brings_nothing_stale() {
    let (mut nodes, data) = (Memcached::cluster(4), data(90));
    let mut proxy = sidecar(&nodes, "");
    proxy.client().write_all(&data, 0, 0);
    proxy.reload(&nodes[1..]);
    proxy.settle();
    let expected = change_and_outlast_tombstones(&proxy, &data, &nodes[1]);
    proxy.reload(&nodes);
    proxy.client().assert_reads(&expected.clone().into_iter().take(30).collect());
    proxy.settle();
    assert_first_node_serves(&mut nodes, &proxy, &expected);
}

#[test]
fn a_name_that_is_pointed_back_at_an_earlier_node_brings_nothing_stale() {
    let (mut nodes, data) = (Memcached::cluster(3), data(90));
    let stand_in = Memcached::new("n0");
    let mut proxy = sidecar(&nodes, "");
    proxy.client().write_all(&data, 0, 0);
    proxy.reload([&stand_in, &nodes[1], &nodes[2]]);
    wait_for("the refill", || stand_in.client().count_held(&data) == data.len());
    let expected = change_and_outlast_tombstones(&proxy, &data, &nodes[1]);
    proxy.reload(&nodes);
    wait_for("the sweep", || nodes[0].client().count_held(&data) == 30);
    proxy.settle();
    assert_first_node_serves(&mut nodes, &proxy, &expected);
}

#[test]
fn sidecars_that_disagree_about_the_ring_say_so() {
    let nodes = Memcached::cluster(4);
    let mut old = sidecar(&nodes[..3], THREE_COPIES);
    let mut new = Proxy::start_unsettled(&nodes, THREE_COPIES);
    for proxy in [&mut old, &mut new] {
        proxy.expect_log("sidecars disagree about the ring");
        assert_eq!(proxy.status()["warnings"].as_array().unwrap().len(), 1);
    }
}
