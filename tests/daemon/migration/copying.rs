//! After a take-over, keys come over from the old server, and changes go back to it.

use super::{assert_item, from_unlisted_server};
use crate::rig::{Client, Fleet, Memcached, data};

#[test]
fn a_key_that_is_not_yet_copied_is_read_and_updated_with_its_flags_and_ttl() {
    // A command on "10" with the flags 7 and a TTL of 5000, its reply, and the item that it leaves.
    let cases = [
        ("get KEY", "VALUE KEY 7 2\r\n10\r\nEND", Some(("10", 7, 5000))),
        ("mg KEY f v", "VA 2 f7\r\n10", Some(("10", 7, 5000))),
        ("incr KEY 5", "15", Some(("15", 7, 5000))),
        ("decr KEY 0", "10", Some(("10", 7, 5000))),
        ("ma KEY N60 J1 v", "VA 2\r\n11", Some(("11", 7, 5000))),
        ("append KEY 1 60 1\r\nx", "STORED", Some(("10x", 7, 5000))),
        ("prepend KEY 1 60 1\r\nx", "STORED", Some(("x10", 7, 5000))),
        ("add KEY 1 60 1\r\nx", "NOT_STORED", Some(("10", 7, 5000))),
        ("cas KEY 1 60 1 1\r\nx", "EXISTS", Some(("10", 7, 5000))),
        ("mg KEY N60 v", "VA 2\r\n10", Some(("10", 7, 5000))),
        ("touch KEY 9000", "TOUCHED", Some(("10", 7, 9000))),
        ("gat 0 KEY", "VALUE KEY 7 2\r\n10\r\nEND", Some(("10", 7, 0))),
        ("replace KEY 1 900 1\r\nx", "STORED", Some(("x", 1, 900))),
        ("set KEY 1 900 1\r\nx", "STORED", Some(("x", 1, 900))),
        ("delete KEY", "DELETED", None),
        ("touch KEY -1", "TOUCHED", None),
        ("set KEY 1 -1 1\r\nx", "STORED", None),
    ];
    let (mut old, mut fleet) = from_unlisted_server::<2>("");
    let ([mut first, mut second], mut direct) = (fleet.clients(), old.client());
    for index in 0..cases.len() {
        assert_eq!(direct.ask(&format!("set k{index} 7 5000 2\r\n10")), "STORED");
    }
    fleet.take_over("copying");
    let assert_all = |client: &mut Client| {
        for (index, (command, _, item)) in cases.iter().enumerate() {
            let key = format!("k{index}");
            match *item {
                Some((value, flags, ttl)) => assert_item(client, &key, value, flags, ttl),
                None => assert_eq!(client.get(&key), None, "{command}"),
            }
        }
    };

    for (index, (command, reply, _)) in cases.iter().enumerate() {
        let key = format!("k{index}");
        assert_eq!(fleet.nodes[0].client().get(&key), None, "it was copied before {command}");
        first.send(command.replace("KEY", &key) + "\r\n");
        for line in reply.replace("KEY", &key).lines() {
            assert_eq!(first.line(), line, "{command}");
        }
    }
    assert_all(&mut direct);
    fleet.remove_table();
    old.kill();
    assert_all(&mut second);
}

#[test]
fn keys_that_nobody_asks_for_are_copied_in_the_background() {
    let (mut old, data) = (Memcached::new("old"), data(1000));
    old.client().write_all(&data, 7, 5000);
    old.client().set("100%/\u{e9}", "lasting");
    let mut fleet: Fleet = Fleet::start(&[old.address], "");
    fleet.take_over("complete");
    assert_eq!(fleet.old_server(0)["keys_checked"], 1001);

    fleet.remove_table();
    old.kill();
    let mut client = fleet.sidecars[0].client();
    client.assert_reads(&data);
    assert_item(&mut client, "key:999", "value 999", 7, 5000);
    assert_item(&mut client, "100%/\u{e9}", "lasting", 0, 0);
}

#[test]
fn flush_all_after_a_take_over_empties_both_sides_and_ends_the_copy() {
    let ((old, fleet), data) = (from_unlisted_server::<2>(""), data(20));
    old.client().write_all(&data, 0, 0);
    fleet.take_over("copying");
    let [mut first, mut second] = fleet.clients();
    assert_eq!(
        first.ask("flush_all 60"),
        "SERVER_ERROR flush_all takes no delay after a take-over"
    );
    assert_eq!(second.get("key:0").unwrap(), "value 0");

    assert_eq!(first.ask("flush_all"), "OK");
    assert_eq!((second.count_held(&data), old.client().count_held(&data)), (0, 0));
    fleet.wait_for_state("complete");
    second.set("key:0", "later");
    assert_eq!(old.client().get("key:0").unwrap(), "later");
}

#[test]
fn a_value_too_large_for_the_nodes_is_served_by_the_old_server_until_it_is_replaced() {
    // The second fits a node's default limit, but not with a header.
    let values = [("large", "x".repeat(1_500_000)), ("close", "x".repeat((1 << 20) - 70))];
    let old = Memcached::with_args("old", &["-I", "2m"]);
    values.iter().for_each(|(key, value)| old.client().set(key, value));
    let mut fleet = Fleet::<1>::start(&[old.address], "");
    let [mut client] = fleet.clients();
    assert!(values.iter().all(|(key, value)| client.get(key).as_ref() == Some(value)));

    fleet.take_over("complete");
    fleet.sidecars[0].expect_warning("holds 2 values that are too large for the nodes");
    for (key, value) in values {
        assert_eq!(client.store("add", key, "y", 0), "NOT_STORED");
        assert_eq!(client.store("append", key, "y", 0), "STORED");
        assert!(client.get(key) == Some(value + "y"));
    }
    let refusal = client.store("set", "large", &"z".repeat(1_500_000), 0);
    assert_eq!(refusal, "SERVER_ERROR object too large for cache");
    assert!(client.get("large").is_none() && old.client().get("large").is_none());
    client.set("large", "small");
    assert_eq!(client.ask("delete close"), "DELETED");
    for mut client in [client, old.client()] {
        assert_eq!((client.get("large").unwrap(), client.get("close")), ("small".into(), None));
    }
}

#[test]
fn a_value_too_large_for_the_old_server_leaves_no_older_one_there() {
    let old = Memcached::with_args("old", &["-I", "512k", "-o", "slab_chunk_max=256"]);
    old.client().set("k", "small");
    let fleet = Fleet::<1>::start(&[old.address], "");
    fleet.take_over("complete");
    let ([mut client], large) = (fleet.clients(), "x".repeat(700_000));
    client.set("k", &large);
    assert_eq!(old.client().get("k"), None);
    assert!(client.get("k") == Some(large));
    assert_eq!(fleet.old_server(0)["stale"], false);
}
