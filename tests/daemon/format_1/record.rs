//! Makes the recording, by putting the first release through a flush, some writes and an outage.

use std::env;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use super::{FAR_EXPIRY, GONE, LEDGER, RECORDING, STALE};
use crate::recording::{Answer, Item, meta_key};
use crate::rig::{Client, Interceptor, Member, Memcached, Proxy, Relay, static_source, wait_for};

/// A client's key that spells a mark, and is therefore stored under an alias.
const ALIASED: &str = LEDGER;
/// One that is stored under its own name.
const BINARY: &str = "binary%20%00%FF";
const WITH_VALUES: [&str; 14] = [
    "plain",
    "empty",
    "flags",
    "far-expiry",
    ALIASED,
    BINARY,
    "counter",
    "appended",
    "swapped",
    "added",
    "overwritten-meanwhile",
    "created-meanwhile",
    "counted-meanwhile",
    "promised",
];

#[test]
#[ignore = "rewrites the recording; scripts/record-format runs it"]
fn record() {
    let binary = env::var_os("RECORDED_RELEASE").expect("run scripts/record-format 1");
    let nodes = Memcached::cluster(3);
    let (relay, interceptor) = (Relay::to(&nodes[STALE]), Interceptor::to(&nodes[1]));
    let source = static_source([Member::from(&relay), (&interceptor).into(), (&nodes[2]).into()]);
    let config = |tombstone_ttl: &str| {
        format!("replication = {{ timeout = '1s', tombstone_ttl = '{tombstone_ttl}' }}\n{source}")
    };
    let mut sidecar = Proxy::with_command(Command::new(binary), &config("4s"));
    sidecar.allow("node is down");
    sidecar.settle_on(&["n0", "n1", "n2"]);
    let mut client = sidecar.client();

    flush(&mut client);
    write_to_every_node(&mut client);

    relay.cut();
    client.set("overwritten-meanwhile", "new");
    sidecar.wait_for_state(&relay.name, "down");
    client.set("created-meanwhile", "new");
    assert_eq!(client.ask("incr counted-meanwhile 10"), "11");
    // Once this tombstone has gone, only the debt says that the stale node's copy is wrong.
    assert_eq!(client.ask("delete deleted-long-ago"), "DELETED");
    wait_for("the tombstone to go", || {
        nodes[1..].iter().all(|node| node.client().ttl("deleted-long-ago").is_none())
    });
    sidecar.reload_config(&config("10m"));
    let answers = WITH_VALUES.map(|key| Answer::ask(&mut client, key).expect(key));
    assert_eq!(client.ask("delete deleted"), "DELETED");

    kill_during_an_election(&mut sidecar, &interceptor);
    wait_for("the dead sidecar's debtor mark to go", || {
        let mut items = nodes.iter().flat_map(|node| Item::dump(&mut node.client()));
        !items.any(|item| item.key.contains("debtor"))
    });

    for key in GONE {
        assert!(nodes[STALE].client().ttl(key).is_some(), "no copy of {key} is left");
    }
    for node in &nodes {
        RECORDING.save(&node.name, &Item::dump(&mut node.client()));
    }
    RECORDING.save("answers", &answers);
}

/// A delayed flush is only a mark, so the value that it voids stays on every node.
fn flush(client: &mut Client) {
    client.set("flushed", "old");
    assert_eq!(client.ask("flush_all 1"), "OK");
    // A read may remove the copies that it finds flushed, so another key is watched.
    client.set("flush-witness", "old");
    wait_for("the flush", || client.get("flush-witness").is_none());
}

fn write_to_every_node(client: &mut Client) {
    for (key, value) in [
        ("plain", "hello"),
        ("empty", ""),
        ("counter", "40"),
        ("appended", "head"),
        ("swapped", "old"),
        ("overwritten-meanwhile", "old"),
        ("counted-meanwhile", "1"),
        ("promised", "7"),
        ("deleted", "old"),
        ("deleted-long-ago", "old"),
    ] {
        client.set(key, value);
    }
    assert_eq!(client.ask(&format!("set flags {} 0 3\r\nall", u32::MAX)), "STORED");
    assert_eq!(client.store("set", "far-expiry", "until 2038", FAR_EXPIRY as i64), "STORED");
    // The nodes are given an hour again when this is loaded, so only its header says it is over.
    assert_eq!(client.store("set", "expired", "old", 3600), "STORED");
    for key in [ALIASED, BINARY] {
        assert_eq!(client.ask(&format!("ms {} 6 b F7\r\nbinary", meta_key(key))), "HD");
    }

    assert_eq!(client.ask("incr counter 5"), "45");
    assert_eq!(client.ask("decr counter 3"), "42");
    assert_eq!(client.store("append", "appended", " and tail", 0), "STORED");
    let (_, token) = client.gets("swapped").unwrap();
    assert_eq!(client.ask(&format!("cas swapped 258 0 3 {token}\r\nnew")), "STORED");
    assert_eq!(client.store("add", "added", "first", 0), "STORED");
}

/// The key's arbiter is the node that is cut off, so an update elects the next. That node gets a
/// promise and then the new value, which is held back here. Both live nodes keep their promises.
fn kill_during_an_election(sidecar: &mut Proxy, next_arbiter: &Interceptor) {
    let writes = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&writes);
    next_arbiter.set_rule(move |line| {
        let is_held = line.starts_with("ms promised ") && counter.fetch_add(1, SeqCst) > 0;
        is_held.then(String::new)
    });
    let mut client = sidecar.client();
    client.send("incr promised 100\r\n");
    wait_for("the write that follows the promises", || writes.load(SeqCst) > 1);
    sidecar.kill();
}
