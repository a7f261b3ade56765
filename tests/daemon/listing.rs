//! `stats items`, `stats cachedump` and `lru_crawler metadump`, and the tools that use them.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use crate::failures::{NO_MAJORITY, sidecar};
use crate::rig::{Client, Data, Memcached, Proxy, Relay, data, wait_for};

const METADUMP: &str = "lru_crawler metadump all\r\n";

/// The lines of a metadump, sorted; the last line if that is not `END`.
fn read_metadump(client: &mut Client) -> Result<Vec<String>, String> {
    let mut lines = Vec::new();
    loop {
        match client.any_line() {
            line if line.starts_with("key=") => lines.push(line),
            line if line == "END" => break,
            line => return Err(line),
        }
    }
    lines.sort();
    Ok(lines)
}

fn names(lines: &[String]) -> Vec<String> {
    let name = |line: &String| line[4..line.find(' ').unwrap()].replace("%3A", ":");
    let mut names: Vec<String> = lines.iter().map(name).collect();
    names.sort();
    names
}

fn listed(proxy: &Proxy) -> Vec<String> {
    let mut client = proxy.client();
    client.send(METADUMP);
    names(&read_metadump(&mut client).unwrap())
}

fn live(data: &Data) -> Vec<String> {
    data.iter().filter(|(_, value)| value.is_some()).map(|(key, _)| key.clone()).collect()
}

fn nodes_with_one_that_has(options: &[&str]) -> [Memcached; 3] {
    [Memcached::new("n0"), Memcached::with_args("n1", options), Memcached::new("n2")]
}

fn get_all_keys(proxy: &Proxy) -> String {
    let code = format!(
        "$m = new Memcached; $m->setOption(Memcached::OPT_POLL_TIMEOUT, 30000);
         $m->addServer('127.0.0.1', {}); $keys = $m->getAllKeys();
         if ($keys) sort($keys); echo json_encode($keys);",
        proxy.address.port()
    );
    String::from_utf8(Command::new("php").args(["-r", &code]).output().unwrap().stdout).unwrap()
}

fn memcached_tool_dump(proxy: &Proxy) -> String {
    let output = Command::new("timeout")
        .args(["30", "/usr/share/memcached/scripts/memcached-tool"])
        .args([&proxy.address.to_string(), "dump"])
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn each_live_key_is_listed_once_wherever_its_copies_are() {
    let (nodes, mut data) = (Memcached::cluster(5), data(3000));
    let proxy = Proxy::start(&nodes, "replication.replicas = 3");
    let mut client = proxy.client();
    client.write_all(&data, 0, 0);
    data.values_mut().step_by(3).for_each(|value| *value = None);
    client.write_all(&data, 0, 0);
    assert_eq!(client.store("set", "expired", "v", -1), "STORED");
    for (key, copies) in [("lone", 1), ("pair", 2)] {
        client.set(key, "v");
        let holders = nodes.iter().filter(|node| node.client().get(key).is_some());
        for node in holders.skip(copies) {
            assert_eq!(node.client().ask(&format!("delete {key}")), "DELETED");
        }
    }
    data.insert("pair".into(), Some("v".into()));

    assert_eq!(listed(&proxy), live(&data));
    let copies = nodes.iter().filter(|node| node.client().get("pair").is_some()).count();
    assert_eq!(copies, 2, "listing repairs nothing");

    let count = client.ask("stats items");
    let count: usize = count.strip_prefix("STAT items:1:number ").unwrap().parse().unwrap();
    while client.line() != "END" {}
    for (limit, expected) in [(count, live(&data).len()), (100, 100)] {
        client.send(format!("stats cachedump 1 {limit}\r\nmn\r\n"));
        let lines = std::iter::repeat_with(|| client.line()).take_while(|line| line != "END");
        assert_eq!(lines.collect::<BTreeSet<_>>().len(), expected);
        assert_eq!(client.line(), "MN");
    }
}

#[test]
fn a_list_shows_an_item_as_its_client_does_and_does_not_count_as_a_use() {
    let nodes = Memcached::cluster(3);
    let proxy = Proxy::start(&nodes, "");
    let mut client = proxy.client();
    assert_eq!(client.ask("set a%b 7 2000000000 2\r\nhi"), "STORED");
    let token = client.ask("ms YSBiDQpFTkQ= 1 b c\r\nv").strip_prefix("HD c").unwrap().to_owned();
    client.send(METADUMP);
    let lines = read_metadump(&mut client).unwrap();
    assert_eq!(lines[0], format!("key=a%20b%0D%0AEND exp=-1 cas={token} cls=1 size=1 flags=0"));
    assert!(lines[1].starts_with("key=a%25b exp=2000000000 ") && lines.len() == 2, "{lines:?}");
    assert_eq!(client.ask("stats cachedump 1 0"), "ITEM a%b [2 b; 2000000000 s]");
    assert_eq!(client.line(), "END");
    assert!(nodes.iter().all(|node| node.client().ask("mg a%b h u") == "HD h0"));
}

#[test]
fn what_a_flush_or_a_missed_delete_left_on_the_nodes_is_not_listed() {
    let nodes = Memcached::cluster(3);
    let relays = Relay::to_each(&nodes);
    let (proxy, other) = (sidecar(&relays, ""), sidecar(&nodes, ""));
    let mut client = proxy.client();
    client.set("flushed", "v");
    assert_eq!(client.ask("flush_all 1"), "OK");
    wait_for("the flush", || client.get("flushed").is_none());
    ["deleted", "kept"].iter().for_each(|key| client.set(key, "v"));
    relays[0].cut();
    assert_eq!(client.ask("delete deleted"), "DELETED");
    assert_eq!([listed(&proxy), listed(&other)], [["kept"], ["kept"]]);
}

#[test]
fn php_and_memcached_tool_get_every_key() {
    let nodes = Memcached::cluster(3);
    let proxy = Proxy::start(&nodes, "");
    assert_eq!(get_all_keys(&proxy), "[]");
    proxy.client().write_all(&data(3), 5, 0);
    assert_eq!(get_all_keys(&proxy), r#"["key:0","key:1","key:2"]"#);
    let dump = memcached_tool_dump(&proxy);
    assert!(dump.matches("add ").count() == 3 && dump.contains("add key:1 5 0 7\r\nvalue 1\r\n"));
}

#[test]
fn where_keys_cannot_be_listed_a_client_sees_a_failure_and_an_end() {
    for (nodes, settings, why) in [
        (nodes_with_one_that_has(&[]), "clients.list_keys = false", "clients.list_keys is off"),
        (nodes_with_one_that_has(&["-X"]), "", "a node does not list its keys"),
        (nodes_with_one_that_has(&["-o", "no_lru_crawler"]), "", "a node does not list its keys"),
    ] {
        let mut proxy = Proxy::start_unsettled(&nodes, settings);
        proxy.allow("it does not list its keys");
        proxy.settle();
        let mut client = proxy.client();
        client.set("k", "v");
        assert_eq!(client.settings()["dump_enabled"], "no");
        client.send(METADUMP);
        assert_eq!(client.rest(), format!("ERROR cannot list the keys: {why}\r\n"));
        assert_eq!([get_all_keys(&proxy), memcached_tool_dump(&proxy)], ["false", ""]);
    }
}

#[test]
fn a_list_is_whole_or_fails_when_nodes_are_down() {
    let (mut nodes, data) = (Memcached::cluster(4), data(500));
    let proxy = sidecar(&nodes, &format!("{NO_MAJORITY}replication.replicas = 2"));
    proxy.client().write_all(&data, 0, 0);
    nodes[0].freeze();
    assert_eq!(listed(&proxy), live(&data));
    nodes[1].kill();
    let mut client = proxy.client();
    client.send(METADUMP);
    assert!(read_metadump(&mut client).unwrap_err().contains("too few nodes are up"));
}

#[test]
fn a_client_that_does_not_read_its_list_holds_no_crawler_and_loses_no_key() {
    let nodes = Memcached::cluster(3);
    let proxy = Proxy::start(&nodes, "threads = 1");
    // Each key takes 750 bytes in the list, which then outgrows every buffer on its way.
    let data: Data = (0..15_000).map(|i| (format!("{i::>250}"), Some("v".into()))).collect();
    proxy.client().write_all(&data, 0, 0);
    let mut slow = proxy.client();
    slow.send(METADUMP);
    let mut lines = vec![slow.any_line()];
    for node in &nodes {
        wait_for("the crawler", || {
            let mut direct = node.client();
            direct.send(METADUMP);
            let first = direct.any_line();
            (first == "OK" || first.starts_with("key=")) && read_metadump(&mut direct).is_ok()
        });
    }
    assert_eq!(proxy.client().get("missing"), None);
    lines.extend(read_metadump(&mut slow).unwrap());
    assert!(names(&lines) == live(&data));
}

#[test]
fn stats_settings_say_what_the_nodes_do() {
    for (options, expected) in [(&[] as &[_], ["yes", "on"]), (&["-F", "-M"], ["no", "off"])] {
        let nodes = nodes_with_one_that_has(options);
        let mut proxy = Proxy::start(&nodes, "");
        proxy.allow("it runs with -M");
        let settings = proxy.client().settings();
        assert_eq!([&settings["flush_enabled"], &settings["evictions"]], expected);
        assert_eq!(settings["dump_enabled"], "yes");
    }
}

/// A client is known to forget the keys that come before the piece that has the end.
#[test]
fn a_short_listing_comes_in_one_piece() {
    let nodes = Memcached::cluster(3);
    let proxy = Proxy::start(&nodes, "");
    proxy.client().write_all(&data(200), 0, 0);
    let mut stream = TcpStream::connect(proxy.address).unwrap();
    for _ in 0..10 {
        stream.write_all(b"stats cachedump 1 1000\r\n").unwrap();
        let mut piece = [0; 1 << 16];
        let length = stream.read(&mut piece).unwrap();
        let piece = String::from_utf8_lossy(&piece[..length]);
        assert!(piece.starts_with("ITEM ") && piece.ends_with("END\r\n"), "{piece}");
    }
}
