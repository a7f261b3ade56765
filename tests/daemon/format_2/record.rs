//! Makes the recording, by putting the release through two resizes and then killing it.

use std::env;
use std::process::Command;

use super::{LEFTOVER, RECORDING};
use crate::recording::{Answer, Item};
use crate::rig::{Memcached, Proxy, Relay, static_source, wait_for};

#[test]
#[ignore = "rewrites the recording; scripts/record-format runs it"]
fn record() {
    let binary = env::var_os("RECORDED_RELEASE").expect("run scripts/record-format 2");
    let nodes = Memcached::cluster(3);
    let relays = Relay::to_each(&nodes);
    let config = |relays: &[Relay]| {
        format!(
            "replication = {{ timeout = '1s', tombstone_ttl = '4s' }}\n{}",
            static_source(relays)
        )
    };
    let set_crawlers = |state: &str| {
        for node in &nodes {
            assert_eq!(node.client().ask(&format!("lru_crawler {state}")), "OK");
        }
    };
    let mut sidecar = Proxy::with_command(Command::new(binary), &config(&relays));
    sidecar.allow("node is down");
    sidecar.settle_on(&["n0", "n1", "n2"]);
    sidecar.client().set(LEFTOVER, "old");

    // Two nodes leave with their copies. There is no index yet, so it never has this key's name.
    relays[..2].iter().for_each(Relay::cut);
    sidecar.reload_config(&config(&relays[2..]));
    sidecar.settle_on(&["n2"]);
    assert_eq!(sidecar.client().ask(&format!("delete {LEFTOVER}")), "DELETED");
    wait_for("the tombstone to go", || nodes[2].client().ttl(LEFTOVER).is_none());

    set_crawlers("disable");
    sidecar.restart();
    sidecar.settle_on(&["n2"]);
    let mut client = sidecar.client();
    client.set("before-the-move", "moved");
    client.set("counter", "40");
    relays[..2].iter().for_each(Relay::heal);
    sidecar.reload_config(&config(&relays));
    sidecar.settle_on(&["n0", "n1", "n2"]);
    assert_eq!(client.ask("incr counter 2"), "42");
    assert_eq!(client.store("add", "after-the-move", "added", 0), "STORED");
    let keys = ["before-the-move", "counter", "after-the-move"];
    let answers = keys.map(|key| Answer::ask(&mut client, key).expect(key));

    // A refill shows that the index has every name.
    let mut direct = nodes[2].client();
    assert_eq!(direct.ask("flush_all"), "OK");
    wait_for("the refill", || keys.iter().all(|key| direct.ttl(key).is_some()));
    sidecar.settle_on(&["n0", "n1", "n2"]);
    sidecar.kill();

    set_crawlers("enable");
    for node in &nodes {
        let items = Item::dump(&mut node.client());
        let has = |part: &str| items.iter().any(|item| item.key.contains(part));
        assert!(has("journal") && has("index%20"), "{}", node.name);
        assert_eq!(has(LEFTOVER), node.name != "n2");
        RECORDING.save(&node.name, &items);
    }
    RECORDING.save("answers", &answers);
}
