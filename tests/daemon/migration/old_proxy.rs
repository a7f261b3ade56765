//! twemproxy as the one old address. It tells no TTLs, lists no keys and takes no `flush_all`.

use super::racers::Racers;
use super::{DOWN, STALE, UNLISTED, assert_item};
use crate::rig::{Fleet, Memcached, Relay, Twemproxy, data, wait_for};

fn start() -> (Vec<Memcached>, Twemproxy, Fleet) {
    let servers = Memcached::cluster(2);
    let old = Twemproxy::in_front_of(&servers);
    let mut fleet = Fleet::start(&[old.address], "migration.assumed_ttl = '1h'");
    fleet.allow(UNLISTED);
    (servers, old, fleet)
}

#[test]
fn counters_and_locks_are_exact_beside_its_other_clients_and_through_a_take_over() {
    let (_servers, old, fleet) = start();
    let beside_a_host = fleet.clients().into_iter().chain([old.client()]);
    Racers::through(beside_a_host).finish(&mut old.client());
    ["counter", "guarded"].iter().for_each(|key| old.client().set(key, "0"));

    let racers = Racers::through(fleet.clients());
    racers.pass();
    fleet.take_over("copying");
    racers.pass();
    racers.finish(&mut fleet.sidecars[0].client());
}

/// A token from a proxy may be one replica's, so a value that is stored there may miss the others.
#[test]
fn going_back_finds_the_unchanged_keys_and_none_of_the_changed() {
    let ((servers, old, fleet), data) = (start(), data(40));
    old.client().write_all(&data, 0, 0);
    for key in ["set", "counted", "touched", "deleted", "lock"] {
        old.client().set(key, "1");
    }
    fleet.take_over("copying");
    let [mut client, _] = fleet.clients();
    client.assert_reads(&data);
    client.set("set", "2");
    assert_eq!(client.ask("incr counted 1"), "2");
    assert_eq!(client.ask("touch touched 900"), "TOUCHED");
    assert_eq!(client.ask("delete deleted"), "DELETED");
    assert_eq!(client.store("add", "lock", "2", 0), "NOT_STORED");
    // As if the proxy had sent that delete to another server.
    servers.iter().for_each(|server| server.client().set("deleted", "1"));
    fleet.go_back();
    client.assert_reads(&data);
    assert!(client.fetch("get set counted touched deleted").unwrap().is_empty());
    assert_eq!(client.get("lock").unwrap(), "1");
}

#[test]
fn going_back_is_refused_for_as_long_as_it_hides_a_dead_server() {
    let servers = Memcached::cluster(2);
    let links = Relay::to_each(&servers);
    let old = Twemproxy::ejecting(&links);
    let mut fleet = Fleet::<1>::start(&[old.address], "");
    [UNLISTED, DOWN].iter().for_each(|warning| fleet.allow(warning));
    let mut direct = old.client();
    let mut on_the_first_server = (0..).map(|number| format!("{number}:session")).filter(|key| {
        direct.set(key, "logged in");
        servers[0].client().get(key).is_some()
    });
    let [ended, kept] = [(); 2].map(|()| on_the_first_server.next().unwrap());
    fleet.take_over("copying");
    let [mut client] = fleet.clients();
    assert_eq!(client.get(&ended).unwrap(), "logged in");

    let mut is_found = || direct.fetch(&format!("get {kept}")).map(|hits| !hits.is_empty());
    links[0].cut();
    wait_for("the server to be ejected", || is_found() == Ok(false));
    assert_eq!(client.ask(&format!("delete {ended}")), "DELETED");
    assert_eq!(servers[0].client().get(&ended).unwrap(), "logged in");
    let refusal = fleet.refusal(&["back"]);
    assert!(refusal.contains("a server behind it may be down"), "{refusal}");

    links[0].heal();
    wait_for("the server to return", || is_found() == Ok(true));
    fleet.go_back();
    assert_eq!(client.get(&ended), None);
    assert_eq!(client.get(&kept).unwrap(), "logged in");
}

/// That looks the same as a server that is down.
#[test]
fn going_back_must_be_forced_once_a_server_behind_it_has_lost_its_items() {
    let (servers, old, fleet) = start();
    old.client().set("changed", "1");
    fleet.take_over("copying");
    let [mut client, _] = fleet.clients();
    client.set("changed", "2");
    assert_eq!(servers[0].client().ask("flush_all"), "OK");
    // As if the proxy had sent the delete to another server.
    old.client().set("changed", "1");
    assert!(fleet.refusal(&["back"]).contains("add --force"));
    assert_eq!(client.get("changed").unwrap(), "2");
    assert!(fleet.switch(&["back", "--force"]).contains("could not empty"));
    assert_eq!(client.get("changed"), None);
}

#[test]
fn nothing_more_is_imported_once_the_nodes_evict() {
    let (_servers, old, mut fleet) = start();
    old.client().set("uncopied", "v");
    fleet.take_over("copying");
    fleet.allow(STALE);
    fleet.allow("the nodes are evicting");
    let (mut node, filler) = (fleet.nodes[0].client(), "v".repeat(400_000));
    assert_eq!(node.ask("cache_memlimit 8"), "OK");
    let mut keys = (0..).map(|number| format!("filler{number}"));
    wait_for("an eviction", || {
        node.set(&keys.next().unwrap(), &filler);
        node.stats()["evictions"] != "0"
    });
    assert_eq!(fleet.sidecars[0].client().get("uncopied"), None);
    wait_for("the old server to be given up", || fleet.old_server(0)["stale"] == true);
}

#[test]
fn newer_commands_are_put_in_classic_ones_or_refused() {
    let (_servers, old, fleet) = start();
    let [mut client, _] = fleet.clients();
    assert_eq!(client.ask("ms k 2 F7 T5000\r\n10"), "HD");
    assert_eq!((client.ask("ma k v"), client.line()), ("VA 2".into(), "11".into()));
    assert_eq!(client.ask("mg k f s"), "HD f7 s2");
    assert_eq!(client.fetch("gat 9000 k absent").unwrap()["k"].data, b"11");
    assert_eq!((client.ask("ma new N60 J5 v"), client.line()), ("VA 1".into(), "5".into()));
    assert_eq!(client.ask("md k I"), "SERVER_ERROR the old server has no command for this request");
    assert!(client.ask("flush_all").starts_with("SERVER_ERROR"));

    let token = old.client().gets("k").unwrap().1;
    assert_eq!(client.ask(&format!("md k C{}", token + 1)), "EX");
    assert_eq!(client.ask(&format!("md k C{token}")), "HD");
    assert_eq!(old.client().get("k"), None);
}

#[test]
fn its_keys_are_copied_as_they_are_used_and_outlast_its_misses() {
    let ((servers, old, mut fleet), data) = (start(), data(40));
    old.client().write_all(&data, 7, 900);
    assert_eq!(old.client().store("set", "hits", "1", 900), "STORED");
    fleet.take_over("copying");
    fleet.sidecars[0].expect_warning("each is copied only when it is used, with a TTL of 1h");
    assert_eq!(fleet.nodes[0].client().count_held(&data), 0);

    let [mut first, mut second] = fleet.clients();
    first.assert_reads(&data);
    assert_eq!(fleet.nodes[0].client().count_held(&data), data.len());
    assert_item(&mut second, "key:0", "value 0", 7, 3601);
    assert_eq!(first.ask("incr hits 1"), "2");
    assert_eq!(old.client().get("hits"), None);
    servers.iter().for_each(|server| assert_eq!(server.client().ask("flush_all"), "OK"));
    second.assert_reads(&data);
    assert_item(&mut second, "hits", "2", 0, 3601);

    assert_eq!(first.ask("flush_all"), "OK");
    assert_eq!(second.count_held(&data), 0);
    fleet.allow(STALE);
    assert_eq!(fleet.old_server(0)["stale"], true);
    let printed = fleet.switch(&["back", "--force"]);
    assert!(printed.contains(&format!("warning: could not empty {}", old.address)), "{printed}");
}
