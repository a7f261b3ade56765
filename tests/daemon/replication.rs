//! Mirroring, repair and updates while every node is up.

use std::collections::BTreeSet;
use std::thread;

use crate::rig::{Client, Memcached, Proxy, data, wait_for};

/// Runs `work` on so many clients at once, spread over the sidecars.
pub fn race<T: Send>(
    proxies: &[Proxy],
    clients: usize,
    work: impl Fn(usize, Client) -> T + Sync,
) -> Vec<T> {
    let clients: Vec<Client> = (0..clients).map(|i| proxies[i % proxies.len()].client()).collect();
    thread::scope(|scope| {
        let work = &work;
        let running: Vec<_> = (clients.into_iter().enumerate())
            .map(|(i, client)| scope.spawn(move || work(i, client)))
            .collect();
        running.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

fn fleet(nodes: &[Memcached], sidecars: usize) -> Vec<Proxy> {
    (0..sidecars).map(|_| Proxy::start(nodes, "")).collect()
}

#[test]
fn a_write_reaches_every_node_under_its_own_key_and_ttl() {
    let nodes = Memcached::cluster(3);
    let proxy = Proxy::start(&nodes, "");
    assert_eq!(proxy.client().store("set", "k", "hello", 300), "STORED");
    for node in &nodes {
        let stored = node.client().fetch("get k").unwrap().remove("k").unwrap().data;
        assert!(stored.ends_with(b"hello") && stored.len() <= 5 + 32);
        assert!((290..=300).contains(&node.client().ttl("k").unwrap()));
    }
}

#[test]
fn reads_repair_a_missing_copy_with_its_flags_and_ttl() {
    let (mut nodes, data) = (Memcached::cluster(3), data(50));
    let mut proxy = Proxy::start(&nodes, "");
    proxy.allow("node is down");
    let (mut client, mut direct) = (proxy.client(), nodes[0].client());
    client.write_all(&data, 77, 300);
    data.keys().for_each(|key| assert_eq!(direct.ask(&format!("delete {key}")), "DELETED"));
    wait_for("the repairs", || {
        client.assert_reads(&data);
        direct.count_held(&data) == data.len()
    });
    assert!((270..=300).contains(&direct.ttl("key:1").unwrap()));
    // The repaired copy is one of the two that are left.
    nodes[1].kill();
    assert!(direct.get("key:1").unwrap().contains("\0\0\0M"), "its header lacks the flags");
    assert_eq!(client.fetch("get key:1").unwrap()["key:1"].flags, 77);
}

#[test]
fn an_update_that_changes_nothing_gives_the_winning_value_to_replicas_that_lack_it() {
    let nodes = Memcached::cluster(3);
    let proxy = Proxy::start(&nodes, "");
    let mut client = proxy.client();
    for node in &nodes {
        for refused in ["add k 0 0 1\r\nx", "cas k 0 0 1 1\r\nx", "incr k 1"] {
            client.set("k", "winner");
            node.client().ask("delete k");
            assert_ne!(client.ask(refused), "STORED");
            wait_for("the repair", || {
                node.client().get("k").is_some_and(|v| v.ends_with("winner"))
            });
        }
    }
}

#[test]
fn racing_adds_cases_and_deletes_each_have_one_winner() {
    let nodes = Memcached::cluster(3);
    let proxies = fleet(&nodes, 3);
    let keys: Vec<String> = (0..150).map(|i| format!("lock:{i}")).collect();
    let one_winner = |won: &str, lost: &str, command: &(dyn Fn(usize, usize) -> String + Sync)| {
        let replies = race(&proxies, 6, |me, mut client| {
            (0..keys.len()).map(|key| client.ask(&command(me, key))).collect::<Vec<_>>()
        });
        let winners = (0..keys.len()).map(|key| {
            let count = |reply: &str| replies.iter().filter(|all| all[key] == reply).count();
            assert_eq!((count(won), count(lost)), (1, 5), "{}", keys[key]);
            replies.iter().position(|all| all[key] == won).unwrap().to_string()
        });
        winners.collect::<Vec<_>>()
    };
    let held = || -> (Vec<String>, Vec<u64>) {
        let mut client = proxies[0].client();
        keys.iter().map(|key| client.gets(key).unwrap()).unzip()
    };
    // On nothing first, then on tombstones.
    for _ in 0..2 {
        let winners =
            one_winner("STORED", "NOT_STORED", &|me, k| format!("add {} 0 0 1\r\n{me}", keys[k]));
        let (holders, tokens) = held();
        assert_eq!(holders, winners);
        let cas = |me, k: usize| format!("cas {} 0 0 1 {}\r\n{me}", keys[k], tokens[k]);
        assert_eq!(one_winner("STORED", "EXISTS", &cas), held().0);
        one_winner("DELETED", "NOT_FOUND", &|_, k| format!("delete {}", keys[k]));
    }
}

#[test]
fn sixty_four_clients_on_four_sidecars_count_exactly() {
    let nodes = Memcached::cluster(3);
    let proxies = fleet(&nodes, 4);
    proxies[0].client().set("n", "0");
    let numbers = race(&proxies, 64, |_, mut client| {
        (0..50).map(|_| client.ask("incr n 1").parse::<u64>().unwrap()).collect::<Vec<_>>()
    });
    assert_eq!(numbers.concat().into_iter().collect::<BTreeSet<_>>(), (1..=3200).collect());
    assert_eq!(proxies[1].client().get("n").unwrap(), "3200");
    assert!(nodes[0].client().stat("cas_hits") < 3200, "updates that wait together go out as one");
}

#[test]
fn racing_appends_each_apply_once() {
    let nodes = Memcached::cluster(3);
    let proxies = fleet(&nodes, 3);
    proxies[0].client().set("log", "");
    race(&proxies, 6, |me, mut client| {
        let verb = ["append", "prepend"][me % 2];
        for i in 0..50 {
            assert_eq!(client.store(verb, "log", &format!("{me}.{i},"), 0), "STORED");
        }
    });
    let log = proxies[0].client().get("log").unwrap();
    let entries: Vec<&str> = log.split_terminator(',').collect();
    assert_eq!((entries.len(), entries.iter().collect::<BTreeSet<_>>().len()), (300, 300));
}

#[test]
fn one_client_of_all_sidecars_wins_the_right_to_recache() {
    let nodes = Memcached::cluster(3);
    let proxies = fleet(&nodes, 3);
    let one_winner = |flags: &str| {
        let replies = race(&proxies, 9, |_, mut client| {
            (0..40).map(|key| client.ask(&format!("mg k{key} {flags}"))).collect::<Vec<_>>()
        });
        for key in 0..40 {
            let with = |flag| replies.iter().filter(|all| all[key].contains(flag)).count();
            assert_eq!((with(" W"), with(" Z")), (1, 8), "{flags}");
        }
    };
    one_winner("N60");
    let mut client = proxies[0].client();
    (0..40).for_each(|key| assert_eq!(client.store("set", &format!("k{key}"), "v", 60), "STORED"));
    one_winner("R100");
    (0..40).for_each(|key| assert_eq!(client.ask(&format!("md k{key} I")), "HD"));
    one_winner("s");
}

#[test]
fn pipelined_commands_on_one_key_take_effect_in_order() {
    let nodes = Memcached::cluster(3);
    let proxy = Proxy::start(&nodes, "");
    let mut client = proxy.client();
    let commands = "set k 0 0 1 noreply\r\n1\r\nincr k 1\r\nget k\r\nappend k 0 0 1 noreply\r\n0\r\n\
        set k 0 0 1\r\n7\r\nincr k 1\r\nget k\r\ndelete k noreply\r\nget k\r\nadd k 0 0 1\r\n3\r\n";
    let replies = "2\r\nVALUE k 0 1\r\n2\r\nEND\r\nSTORED\r\n8\r\nVALUE k 0 1\r\n8\r\nEND\r\nEND\r\nSTORED\r\n";
    client.send(commands.repeat(50) + "flush_all\r\nget k\r\nquit\r\n");
    assert_eq!(client.rest(), replies.repeat(50) + "OK\r\nEND\r\n");
}

#[test]
fn a_touch_reaches_every_replica_and_keeps_the_token() {
    let nodes = Memcached::cluster(3);
    let proxy = Proxy::start(&nodes, "");
    let mut client = proxy.client();
    client.store("set", "k", "v", 100);
    let (_, token) = client.gets("k").unwrap();
    assert_eq!(client.ask("touch k 5000"), "TOUCHED");
    assert!(nodes.iter().all(|node| node.client().ttl("k") > Some(4000)));
    assert_eq!(client.fetch("gats 0 k").unwrap()["k"].token, Some(token));
    assert!(nodes.iter().all(|node| node.client().ttl("k") == Some(-1)));
    assert_eq!(client.cas("k", "w", token), "STORED");
}

#[test]
fn a_key_that_is_read_all_the_time_expires_once_and_frees_its_lock() {
    let nodes = Memcached::cluster(3);
    let proxy = Proxy::start(&nodes, "");
    let mut client = proxy.client();
    assert_eq!(client.store("add", "lock", "a", 2), "STORED");
    wait_for("the key to expire", || client.get("lock").is_none());
    assert!((0..50).all(|_| client.get("lock").is_none()));
    assert_eq!(client.store("add", "lock", "b", -1), "STORED");
    assert_eq!(client.store("add", "lock", "c", 0), "STORED");
}

#[test]
fn a_delayed_flush_takes_effect_without_the_sidecar_that_was_told() {
    let nodes = Memcached::cluster(3);
    let mut proxies = fleet(&nodes, 2);
    assert_eq!(proxies[0].client().ask("flush_all 3"), "OK");
    proxies[0].kill();
    let mut client = proxies[1].client();
    client.set("k", "v");
    assert!(client.get("k").is_some());
    wait_for("the flush", || client.get("k").is_none());
    assert_eq!(client.store("add", "k", "after", 0), "STORED");
    assert_eq!(client.get("k").unwrap(), "after");
}

#[test]
fn a_flush_holds_for_every_sidecar_and_frees_the_nodes() {
    let (nodes, data) = (Memcached::cluster(3), data(50));
    let proxies = fleet(&nodes, 2);
    proxies[0].client().write_all(&data, 0, 0);
    assert_eq!(proxies[0].client().ask("flush_all"), "OK");
    proxies[1].client().set("key:1", "after");
    assert_eq!(proxies[0].client().count_held(&data), 1);
    wait_for("the sweep", || nodes.iter().all(|node| node.client().count_held(&data) == 1));
    assert_eq!(proxies[0].client().get("key:1").unwrap(), "after");
    proxies.iter().for_each(Proxy::settle);
}

#[test]
fn a_value_too_large_for_the_nodes_is_refused_as_memcached_refuses_it() {
    let nodes = Memcached::cluster(3);
    let proxy = Proxy::start(&nodes, "");
    let mut client = proxy.client();
    let too_large = "SERVER_ERROR object too large for cache";
    for size in [1_048_500, 3_000_000] {
        let value = "x".repeat(size);
        client.set("k", "old");
        assert_eq!(client.store("replace", "k", &value, 0), too_large);
        assert_eq!(client.get("k").unwrap(), "old");
        assert_eq!(client.store("set", "k", &value, 0), too_large);
        assert_eq!(client.get("k"), None);
    }
    let largest = "x".repeat(1_048_576 - 143);
    client.set("k", &largest);
    assert_eq!(client.store("append", "k", "x", 0), "NOT_STORED");
    nodes[0].client().ask("delete k");
    assert_eq!(client.ask("touch k 60"), "TOUCHED", "there is room for the longest header");
    assert!(client.get("k") == Some(largest));
}

#[test]
fn full_nodes_that_do_not_evict_refuse_a_write_and_stay_up_with_what_they_hold() {
    let nodes = ["a", "b", "c"].map(|name| Memcached::with_args(name, &["-M", "-m", "4"]));
    let mut proxy = Proxy::start(&nodes, "");
    proxy.expect_log("it runs with -M");
    let (mut client, value) = (proxy.client(), "x".repeat(5000));
    let mut replies = (0..2000).map(|i| client.store("set", &format!("k{i}"), &value, 0));
    let no_memory = "SERVER_ERROR out of memory storing object";
    assert_eq!(replies.find(|reply| reply != "STORED").unwrap(), no_memory);
    for _ in 0..3 {
        assert_eq!(client.ask("touch k1 100"), no_memory);
        assert!(client.get("k1").is_some());
    }
    assert_eq!(client.ask("delete k2"), "DELETED");
}

#[test]
fn nodes_that_forbid_a_flush_are_not_flushed() {
    let nodes = ["a", "b", "c"].map(|name| Memcached::with_args(name, &["-F"]));
    let proxy = Proxy::start(&nodes, "");
    let mut client = proxy.client();
    client.set("k", "v");
    assert_eq!(client.ask("flush_all"), "CLIENT_ERROR flush_all not allowed");
    assert_eq!(client.get("k").unwrap(), "v");
}

#[test]
fn nodes_with_a_larger_item_size_take_larger_values() {
    let nodes = ["a", "b", "c"].map(|name| Memcached::with_args(name, &["-I", "8m"]));
    let proxy = Proxy::start(&nodes, "");
    let value = "x".repeat(5 << 20);
    proxy.client().set("k", &value);
    assert!(proxy.client().get("k") == Some(value));
}

#[test]
fn a_warm_cluster_is_adopted_wherever_its_values_are() {
    for (count, settings) in [(3, ""), (6, "replication.replicas = 3")] {
        let (nodes, mut data) = (Memcached::cluster(count), data(120));
        for (node, (key, value)) in nodes.iter().cycle().zip(&data) {
            node.client().store("set", key, value.as_ref().unwrap(), 600);
        }
        let mut direct = nodes[0].client();
        direct.send(b"set ha 9 0 10\r\n\xfd\x37\xd3\x1b\0\0\0\x0041\r\n");
        direct.send(b"set lapsed 0 0 9\r\n\xfd\x37\xd3\x1b\0\0\0\x01x\r\n");
        assert_eq!([direct.line(), direct.line()], ["STORED", "STORED"]);

        let proxy = Proxy::start(&nodes, settings);
        assert_eq!(nodes.iter().map(|node| node.client().count_held(&data)).sum::<usize>(), 360);
        let mut client = proxy.client();
        assert_eq!(client.ask("incr ha 1"), "42");
        assert_eq!(client.fetch("get ha").unwrap()["ha"].flags, 9);
        let (_, token) = client.gets("key:1").unwrap();
        assert_eq!(client.cas("key:1", "new", token), "STORED");
        assert_eq!(client.ask("delete key:2"), "DELETED");
        data.extend([
            ("key:1".into(), Some("new".into())),
            ("key:2".into(), None),
            ("lapsed".into(), None),
        ]);
        client.assert_reads(&data);
        assert!((550..=600).contains(&client.ttl("key:3").unwrap()));
    }
}

#[test]
fn a_token_fits_32_bits_and_works_through_any_sidecar() {
    let nodes = Memcached::cluster(3);
    let proxies = [Proxy::start(&nodes, ""), Proxy::start(&nodes, "")];
    for (reader, writer) in [(0, 0), (0, 1), (1, 0)] {
        let [mut reader_client, mut client] = [reader, writer].map(|i| proxies[i].client());
        client.set("k", "v");
        for _ in 0..2 {
            let (_, token) = reader_client.gets("k").unwrap();
            assert!(token < 1 << 32);
            assert_eq!(client.ask(&format!("mg k v C{token}")), "HD");
            assert_eq!(
                [client.cas("k", "w", token), client.cas("k", "x", token)],
                ["STORED", "EXISTS"]
            );
        }
        let (_, token) = reader_client.gets("k").unwrap();
        assert_eq!(client.ask(&format!("ms k 1 I C{}\r\ns", token - 1)), "HD");
        let (_, token) = reader_client.gets("k").unwrap();
        assert_eq!(client.ask(&format!("md k C{token}")), "HD");
    }
}
