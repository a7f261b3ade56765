//! The short cuts that save a round trip, or the wait for a slow node.

use rustix::process::Signal;

use crate::rig::{Member, Memcached, Proxy, data, wait_for};

/// With this timeout a frozen node is slow, and not yet down.
const PATIENT: &str = "threads = 1\nreplication.timeout = '20s'\n";
const MAJORITY: &str = "replication.writes = 'majority'";

#[test]
fn locks_and_counters_are_reserved_and_stay_exact_through_another_sidecar() {
    let nodes = Memcached::cluster(3);
    let proxies = [(); 2].map(|()| Proxy::start(&nodes, PATIENT));
    let [mut own, mut other] = proxies.each_ref().map(Proxy::client);
    for turn in 0..20 {
        let (lock, counter) = (format!("lock{turn}"), format!("counter{turn}"));
        assert_eq!(own.store("add", &lock, "own", 60), "STORED");
        assert_eq!(other.store("add", &lock, "other", 60), "NOT_STORED");
        own.set(&counter, "0");
        for (through_own, count) in [true, false, true, true].into_iter().zip(1..) {
            let client = if through_own { &mut own } else { &mut other };
            assert_eq!(client.ask(&format!("incr {counter} 1")), count.to_string());
        }
    }
    assert!(proxies[0].metric("memquorum_reserved_updates_total") > 20.0);
}

#[test]
fn reads_do_not_wait_for_a_frozen_node() {
    let nodes = Memcached::cluster(3);
    let proxy = Proxy::start(&nodes, PATIENT);
    let mut client = proxy.client();
    client.set("key", "value");
    (0..100).for_each(|_| drop(client.get("key")));
    nodes[1].freeze();
    (0..100).for_each(|_| assert_eq!(client.get("key").as_deref(), Some("value")));
    nodes[1].thaw();
    assert!(proxy.metric("memquorum_hedged_reads_total") > 0.0);
    assert_eq!(proxy.failures(), 0);
}

#[test]
fn a_majority_answers_a_set_and_a_stopping_sidecar_waits_for_the_rest() {
    let nodes = Memcached::cluster(3);
    let mut proxy = Proxy::start(&nodes, &format!("{PATIENT}{MAJORITY}"));
    let mut client = proxy.client();
    client.set("key", "old");
    wait_for("the last replica", || nodes[2].client().get("key").is_some());
    nodes[2].freeze();
    client.set("key", "new");
    assert_eq!((client.get("key").as_deref(), proxy.failures()), (Some("new"), 0));
    assert!(proxy.metric("memquorum_early_writes_total") > 0.0);

    proxy.signal(Signal::TERM);
    assert_eq!(client.rest(), "");
    assert_eq!(proxy.get("/healthz").code, 200, "it left with a write unconfirmed");
    nodes[2].thaw();
    assert!(proxy.wait_for_exit().success());
    assert!(nodes[2].client().get("key").unwrap().ends_with("new"));
}

#[test]
fn sets_wait_for_a_frozen_node_once_too_much_is_on_its_way_there() {
    let nodes = Memcached::cluster(3);
    let mut proxy = Proxy::start(&nodes, &format!("threads = 1\n{MAJORITY}"));
    proxy.allow("node is down");
    let (mut client, value) = (proxy.client(), "v".repeat(500_000));
    client.set("key", "value");
    let early = || proxy.metric("memquorum_early_writes_total");
    let before = early();
    nodes[0].freeze();
    (0..40).for_each(|number| client.set(&format!("large{number}"), &value));
    let held = (early() - before) * value.len() as f64;
    assert!((1.0..=f64::from(8 << 20)).contains(&held), "{held} bytes were answered early");
    nodes[0].thaw();
    proxy.settle();
    assert!(
        nodes[0].client().get("large0").is_some() && nodes[0].client().get("large39").is_some()
    );
}

#[test]
fn a_read_of_one_replica_survives_an_eviction_there() {
    let nodes = Memcached::cluster(3);
    let proxy = Proxy::start(&nodes, "replication.reads = 'one'");
    let mut client = proxy.client();
    for (turn, node) in nodes.iter().cycle().take(30).enumerate() {
        let key = format!("key{turn}");
        client.set(&key, "value");
        assert_eq!(node.client().ask(&format!("delete {key}")), "DELETED");
        assert_eq!(client.get(&key).as_deref(), Some("value"));
    }
}

#[test]
fn a_full_replica_that_reads_pass_over_gets_back_the_keys_that_are_being_read() {
    let mut nodes = Memcached::cluster(2);
    nodes.push(Memcached::with_args("small", &["-m", "8"]));
    let zoned = nodes.iter().map(|node| Member::from(node).in_zone(&node.name));
    let mut proxy =
        Proxy::start(zoned, &format!("{PATIENT}zone = 'n0'\nreplication.reads = 'one'"));
    proxy.allow("small evicts unexpired items");
    let (mut client, mut small, keys) = (proxy.client(), nodes[2].client(), data(50));
    client.write_all(&keys, 0, 0);
    client.assert_reads(&keys);
    let filler = "v".repeat(100_000);
    (0..200).for_each(|number| small.set(&format!("filler{number}"), &filler));
    // The first round could be the audits that follow the news of the evictions.
    for _ in 0..2 {
        keys.keys().for_each(|key| drop(small.ask(&format!("delete {key}"))));
        wait_for("the audits", || {
            client.assert_reads(&keys);
            small.count_held(&keys) == keys.len()
        });
    }
}
