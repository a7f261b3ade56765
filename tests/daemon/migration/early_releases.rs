//! Old servers that lack something that a node has.

use std::net::{SocketAddr, TcpStream};

use super::assert_item;
use crate::rig::{Fleet, Memcached, data, rewriting_path};

/// A path on which `server` passes for a release from before the meta commands. No value may look
/// like a line of the protocol.
fn posing_as(version: &'static str, ends_its_list: bool, server: &Memcached) -> SocketAddr {
    let command = |line: &str, _: &TcpStream| match line.split_whitespace().next() {
        Some("mn" | "mg" | "ms" | "md" | "ma" | "gat" | "gats") => Some("unknown\r\n".into()),
        _ => None,
    };
    let mut is_listing = false;
    rewriting_path(server, command, move |line| {
        let was_listing = std::mem::replace(&mut is_listing, line.starts_with("key="));
        match Vec::from_iter(line.split_whitespace())[..] {
            ["END"] if was_listing && !ends_its_list => Some(String::new()),
            ["VERSION", ..] => Some(format!("VERSION {version}\r\n")),
            ["STAT", "version", ..] => Some(format!("STAT version {version}\r\n")),
            _ => None,
        }
    })
}

/// Such a release tells a TTL only in its list of keys.
fn assert_keys_are_copied_with_their_ttls(version: &'static str, ends_its_list: bool) {
    let (mut old, data) = (Memcached::new("old"), data(50));
    old.client().write_all(&data, 7, 5000);
    old.client().set("lasting", "v");
    let mut fleet = Fleet::<1>::start(&[posing_as(version, ends_its_list, &old)], "");
    let [mut client] = fleet.clients();
    fleet.switch(&["take-over"]);
    // This may come before the copy does, and then has an assumed TTL until that is corrected.
    assert_eq!(client.get("key:0").unwrap(), "value 0");
    fleet.wait_for_state("complete");
    fleet.remove_table();
    old.kill();
    client.assert_reads(&data);
    assert_item(&mut client, "key:0", "value 0", 7, 5000);
    assert_item(&mut client, "key:1", "value 1", 7, 5000);
    assert_item(&mut client, "lasting", "v", 0, 0);
}

#[test]
fn keys_are_copied_from_a_release_without_meta_commands() {
    assert_keys_are_copied_with_their_ttls("1.5.22", true);
}

#[test]
fn keys_are_copied_from_a_release_whose_list_has_no_last_line() {
    assert_keys_are_copied_with_their_ttls("1.4.39", false);
}

#[test]
fn a_server_without_cas_tokens_is_forwarded_to_and_taken_over() {
    let old = Memcached::with_args("old", &["-C"]);
    let fleet = Fleet::<1>::start(&[old.address], "");
    let [mut client] = fleet.clients();
    client.set("k", "1");
    assert_eq!(client.ask("mg k v"), "VA 1");
    assert_eq!(client.line(), "1");
    fleet.take_over("complete");
    assert_eq!(client.ask("incr k 1"), "2");
    assert_eq!(old.client().get("k").unwrap(), "2");
}

#[test]
fn a_server_whose_tokens_have_outgrown_32_bits_is_forwarded_to() {
    const HIGH: u64 = 5 << 32;
    let old = Memcached::new("old");
    let command = |line: &str, _: &TcpStream| {
        let (store, token) = line.trim_end().rsplit_once(" C")?;
        Some(format!("{store} C{}\r\n", token.parse::<u64>().unwrap() ^ HIGH))
    };
    let busy = rewriting_path(&old, command, |line| {
        let token = line.trim_end().strip_prefix("VALUE k 0 1 ")?;
        Some(format!("VALUE k 0 1 {}\r\n", token.parse::<u64>().unwrap() ^ HIGH))
    });
    let fleet = Fleet::<2>::start(&[busy], "");
    let [mut first, mut second] = fleet.clients();
    first.set("k", "1");
    let (_, token) = first.gets("k").unwrap();
    assert!(token < 1 << 32);
    assert_eq!([second.cas("k", "2", token), first.cas("k", "3", token)], ["STORED", "EXISTS"]);
}
