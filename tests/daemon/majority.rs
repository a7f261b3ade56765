//! What the default of requiring a majority refuses, what it does not, and how to get out of it.

use std::fs;

use tempfile::NamedTempFile;

use crate::failures::{QUICK, sidecar, under_traffic, write_then_read};
use crate::replication::race;
use crate::rig::{Data, Member, Memcached, Proxy, Relay, data, run, wait_for};

const REFUSED: &str = "SERVER_ERROR too few nodes are reachable";
const THREE_COPIES: &str = "replication.replicas = 3";
const STRANDED: &str = "name them to `memquorum forget`: n1 n2";

#[test]
fn only_the_side_of_a_partition_with_a_majority_serves_and_a_lock_has_one_holder() {
    let nodes = Memcached::cluster(3);
    let paths = [(); 2].map(|()| Relay::to_each(&nodes));
    let proxies = paths.each_ref().map(|relays| sidecar(relays, ""));
    let [mut minority, mut majority] = proxies.each_ref().map(Proxy::client);
    minority.set("k", "before");
    let severed = [&paths[0][1], &paths[0][2], &paths[1][0]];
    severed.into_iter().for_each(Relay::cut);

    // The first request comes before the sidecar knows of the partition.
    assert!(minority.store("add", "lock", "minority", 0).starts_with("SERVER_ERROR"));
    ["n1", "n2"].iter().for_each(|node| proxies[0].wait_for_state(node, "down"));
    assert_eq!(majority.store("add", "lock", "majority", 0), "STORED");
    majority.set("k", "during");
    for command in ["add lock 0 0 1\r\nx", "get k", "set k 0 0 1\r\nx", "delete lock"] {
        assert_eq!(minority.ask(command), REFUSED, "{command}");
    }
    assert_eq!(proxies.each_ref().map(|proxy| proxy.get("/readyz").code), [503, 200]);

    severed.into_iter().for_each(Relay::heal);
    proxies.iter().for_each(Proxy::settle);
    for client in [&mut minority, &mut majority] {
        assert_eq!(client.store("add", "lock", "late", 0), "NOT_STORED");
        assert_eq!(client.get("lock").unwrap(), "majority");
        assert_eq!(client.get("k").unwrap(), "during");
    }
    assert_eq!(majority.ask("delete lock"), "DELETED");
    let replies = race(&proxies, 4, |_, mut client| client.store("add", "lock", "next", 0));
    assert_eq!(replies.iter().filter(|reply| *reply == "STORED").count(), 1, "{replies:?}");
}

/// A sidecar whose nodes `n1` and `n2` have died, and the nodes that it lists now.
fn replace_two_of_three_nodes(data: &Data) -> (Proxy, [Memcached; 3]) {
    let [survivor, n1, n2] = ["n0", "n1", "n2"].map(Memcached::new);
    let mut proxy = sidecar([&survivor, &n1, &n2], "");
    proxy.client().write_all(data, 0, 0);
    let listed = [survivor, Memcached::new("new1"), Memcached::new("new2")];
    drop([n1, n2]);
    ["n1", "n2"].iter().for_each(|node| proxy.wait_for_state(node, "down"));
    proxy.reload(&listed);
    proxy.expect_warning(STRANDED);
    (proxy, listed)
}

fn forget(proxy: &Proxy, names: &[&str]) -> (i32, String, String) {
    let file = proxy.config_file();
    run(&[&["--config", file.to_str().unwrap(), "forget"], names].concat())
}

#[test]
fn forgetting_dead_nodes_ends_the_refusals_and_keeps_the_keys_of_the_survivor() {
    let data = data(200);
    let (proxy, nodes) = replace_two_of_three_nodes(&data);
    let mut client = proxy.client();
    assert_eq!(client.ask("get key:1"), REFUSED);
    assert_eq!(client.store("add", "lock", "held", 0), REFUSED);

    let (code, output, errors) = forget(&proxy, &["n1", "n2"]);
    assert_eq!(code, 0, "{errors}");
    assert!(output.contains("every sidecar now does without these nodes"), "{output}");
    wait_for("a read to be served", || client.fetch("get key:1").is_ok());
    client.assert_reads(&data);
    assert_eq!(client.store("add", "lock", "held", 0), "STORED");
    proxy.settle();
    assert!(nodes.iter().all(|node| node.client().count_held(&data) == data.len()));
    wait_for("the warning to go", || proxy.warnings().is_empty());
    client.assert_reads(&data);
}

#[test]
fn forget_exits_with_1_and_forgets_nothing_if_a_name_is_listed_or_unknown() {
    let (proxy, _nodes) = replace_two_of_three_nodes(&data(1));
    for (name, message) in [
        ("n0", "the sources still list n0"),
        ("typo", "no keys are waiting to move off a node named \"typo\""),
    ] {
        let (code, output, errors) = forget(&proxy, &["n1", "n2", name]);
        assert_eq!((code, &*output), (1, ""), "{name}: {errors}");
        assert!(errors.contains(message), "{name}: {errors}");
    }
    // A sidecar that starts now has read whatever the commands recorded.
    let mut fresh = Proxy::with_config(&fs::read_to_string(proxy.config_file()).unwrap());
    fresh.allow("node is down");
    fresh.expect_warning(STRANDED);
    assert_eq!(fresh.client().ask("get key:0"), REFUSED);
}

#[test]
fn forget_exits_with_2_without_real_nodes() {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, "source.kind = 'embedded'").unwrap();
    for flags in [&[][..], &["--config", file.path().to_str().unwrap()]] {
        let (code, output, errors) = run(&[flags, &["forget", "n1"]].concat());
        assert_eq!((code, &*output), (2, ""), "{flags:?}: {errors}");
        assert!(errors.contains("--config"), "{flags:?}: {errors}");
    }
}

#[test]
fn sidecars_restarted_without_two_of_five_nodes_refuse_nothing_and_lose_nothing() {
    let (mut nodes, data) = (Memcached::cluster(5), data(400));
    let mut proxies = [(); 2].map(|()| sidecar(&nodes, THREE_COPIES));
    proxies[0].client().write_all(&data, 0, 0);
    for index in 0..proxies.len() {
        proxies[index].kill();
        proxies[index] = Proxy::start_unsettled(&nodes[..3], &format!("{QUICK}{THREE_COPIES}"));
        proxies[index].allow("node is down");
        // A killed sidecar's ring looks as if it were in use for a while.
        proxies[index].allow("sidecars disagree about the ring");
        proxies.iter().for_each(|proxy| proxy.client().assert_reads(&data));
        under_traffic(&proxies, write_then_read, |traffic| traffic());
    }
    under_traffic(&proxies, write_then_read, |_| proxies.iter().for_each(Proxy::settle));
    nodes[3..].iter_mut().for_each(Memcached::kill);
    assert!(nodes[..3].iter().all(|node| node.client().count_held(&data) == data.len()));
    proxies.iter().for_each(|proxy| proxy.client().assert_reads(&data));
}

#[test]
fn a_zone_with_two_of_three_nodes_is_named_in_a_warning_until_they_are_spread() {
    let nodes = Memcached::cluster(3);
    let in_zones = |zones: [&'static str; 3]| {
        nodes.iter().zip(zones).map(|(node, zone)| Member::from(node).in_zone(zone))
    };
    let mut proxy = Proxy::start(in_zones(["east", "west", "west"]), "");
    proxy.expect_warning("losing zone west would leave some keys without a majority");
    assert!(!proxy.warnings().contains("east"), "{}", proxy.warnings());

    proxy.reload(in_zones(["east", "west", "north"]));
    wait_for("the warning to go", || proxy.warnings().is_empty());
}
