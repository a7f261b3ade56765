//! Several pools behind one listener.

use crate::rig::*;

const PLAIN: &str = "replication.replicas = 1";

fn named(names: [&str; 2]) -> [Memcached; 2] {
    names.map(Memcached::new)
}

fn holders<'a>(nodes: impl IntoIterator<Item = &'a Memcached>, key: &str) -> usize {
    nodes.into_iter().filter(|node| node.client().get(key).is_some()).count()
}

fn start(nodes: &[Memcached], others: &[Memcached]) -> Proxy {
    let proxy = Proxy::start(nodes, &pool("fragments", "frag:", others, PLAIN));
    proxy.settle_pool("fragments");
    proxy
}

#[test]
fn a_get_a_listing_and_a_flush_span_the_pools() {
    let (nodes, others) = (Memcached::cluster(3), named(["f0", "f1"]));
    let proxy = start(&nodes, &others);
    let mut client = proxy.client();
    let keys = ["frag:1", "a", "frag:2", "frag"];
    keys.iter().for_each(|key| client.set(key, key));
    let copies = keys.map(|key| (holders(&nodes, key), holders(&others, key)));
    assert_eq!(copies, [(0, 1), (3, 0), (0, 1), (3, 0)]);

    client.send(format!("get {}\r\n", keys.join(" ")));
    for key in keys {
        assert_eq!(
            [client.line(), client.line()],
            [format!("VALUE {key} 0 {}", key.len()), key.into()]
        );
    }
    assert_eq!(client.line(), "END");
    client.send("lru_crawler metadump all\r\n");
    let listing = std::iter::repeat_with(|| client.any_line()).take_while(|line| line != "END");
    assert_eq!(listing.count(), keys.len());
    assert_eq!(client.ask("flush_all"), "OK");
    assert!(keys.iter().all(|key| client.get(key).is_none()));
}

#[test]
fn status_inspect_metrics_and_the_page_name_the_pool() {
    let (nodes, others) = (Memcached::cluster(3), named(["f0", "f1"]));
    let proxy = start(&nodes, &others);
    proxy.client().set("frag:1", "v");
    let admin = format!("--admin-listen={}", proxy.admin);
    let (_, status, _) = run(&["status", &admin]);
    assert!(status.contains("pool fragments (frag:): ready; 1 copy of each key"), "{status}");
    let (_, copies, _) = run(&["inspect", "frag:1", "--json", &admin]);
    assert_eq!(copies.matches(r#""pool": "fragments""#).count(), 1, "{copies}");
    assert_eq!(proxy.metric(r#"memquorum_node_state{node="f0",state="up",pool="fragments"}"#), 1.0);
    let dom = render(&proxy);
    assert!(dom.contains("1, a plain cache") && dom.contains("pool fragments"), "{dom}");
}

#[test]
fn a_frozen_pool_holds_up_no_other_and_its_keys_are_misses() {
    let (nodes, others) = (Memcached::cluster(3), named(["f0", "f1"]));
    let mut proxy = start(&nodes, &others);
    ["node is down", "was slow", "pool=\"fragments\""].iter().for_each(|text| proxy.allow(text));
    let (mut waiting, mut client) = (proxy.client(), proxy.client());
    client.set("frag:1", "old");
    others.iter().for_each(Memcached::freeze);
    waiting.send("get frag:1\r\n");
    client.set("a", "v");
    assert_eq!(waiting.line(), "END");
    client.set("frag:1", "new");
    assert_eq!(Vec::from_iter(client.fetch("get frag:1 a").unwrap().into_keys()), ["a"]);
    assert_eq!(proxy.get("/readyz").code, 200);
    others.iter().for_each(Memcached::thaw);
    wait_for("the nodes to be back", || {
        assert_ne!(client.get("frag:1").as_deref(), Some("old"));
        proxy.states_in("fragments").values().all(|state| state == "up")
    });
    assert_ne!(client.get("frag:1").as_deref(), Some("old"));
}

#[test]
fn reloads_add_and_remove_a_pool_and_no_old_value_comes_back() {
    let (nodes, others) = (Memcached::cluster(3), named(["f0", "f1"]));
    let mut proxy = Proxy::start(&nodes, "");
    let mut client = proxy.client();
    let with_pool = pool("fragments", "frag:", &others, PLAIN);
    client.set("kept", "v");
    for (round, settings) in [&*with_pool, "", &with_pool, ""].into_iter().enumerate() {
        client.set("frag:1", &format!("from before {round}"));
        proxy.reload_with(&nodes, settings);
        wait_for("the keys to change pools", || {
            let probe = format!("frag:probe{}", client.stat("cmd_set"));
            client.set(&probe, "v");
            holders(&others, &probe) == usize::from(!settings.is_empty())
        });
        assert_eq!(client.get("frag:1"), None, "round {round}");
    }
    assert_eq!(client.get("kept").unwrap(), "v");
}

#[test]
fn a_prefix_that_leaves_and_returns_while_its_nodes_are_away_finds_no_old_value() {
    let (nodes, others) = (Memcached::cluster(3), named(["f0", "f1"]));
    let mut proxy = Proxy::start(&nodes, "");
    ["node is down", "was slow", "reachable"].iter().for_each(|text| proxy.allow(text));
    let mut client = proxy.client();
    client.set("frag:1", "old");
    nodes.iter().for_each(Memcached::freeze);
    wait_for("the nodes to be down", || proxy.states().values().all(|state| state == "down"));
    proxy.reload_with(&nodes, &pool("fragments", "frag:", &others, PLAIN));
    wait_for("the prefix to leave", || client.store("set", "frag:1", "new", 0) == "STORED");
    proxy.reload_with(&nodes, "");
    wait_for("the prefix to return", || client.store("set", "frag:2", "v", 0) != "STORED");
    nodes.iter().for_each(Memcached::thaw);
    proxy.settle();
    assert_eq!(client.get("frag:1"), None);
}

#[test]
fn a_pool_that_gains_a_shorter_prefix_keeps_its_keys() {
    let (nodes, others) = (Memcached::cluster(1), [Memcached::new("u0")]);
    let mut proxy = Proxy::start(&nodes, &pool("users", "user:session:", &others, ""));
    proxy.settle_pool("users");
    let mut client = proxy.client();
    client.set("user:session:1", "v");
    proxy.reload_with(&nodes, &pool("users", "user:", &others, ""));
    wait_for("the new prefix", || {
        client.set("user:name", "v");
        holders(&others, "user:name") == 1
    });
    assert_eq!(client.get("user:session:1").unwrap(), "v");
}

#[test]
fn a_migration_moves_each_pool_by_itself() {
    let (old, others) = (Memcached::new("old"), [Memcached::new("f0")]);
    ["a", "frag:1"].iter().for_each(|key| old.client().set(key, "v"));
    let fleet = Fleet::<1>::start(&[old.address], &pool("fragments", "frag:", &others, ""));
    let proxy = &fleet.sidecars[0];
    let states = || [0, 1].map(|pool| proxy.status()["pools"][pool]["migration"]["state"].clone());
    fleet.switch(&["take-over", "--pool", "fragments"]);
    wait_for("one pool's copy", || states() == ["forwarding", "complete"]);
    assert_eq!([holders(&others, "frag:1"), holders(&others, "a")], [1, 0]);
    fleet.take_over("complete");
    assert_eq!([holders(&fleet.nodes, "frag:1"), holders(&fleet.nodes, "a")], [0, 3]);
    assert_eq!(proxy.client().fetch("get a frag:1").unwrap().len(), 2);
}
