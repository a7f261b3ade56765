//! Before a take-over, the old server answers everything.

use super::racers::Racers;
use super::{DOWN, assert_item};
use crate::rig::{Fleet, Memcached, data, wait_for};

#[test]
fn counters_and_locks_are_exact_while_a_host_still_talks_to_the_old_server() {
    let old = Memcached::new("old");
    let fleet: Fleet = Fleet::start(&[old.address], "");
    let racers = Racers::through(fleet.clients().into_iter().chain([old.client()]));
    (0..3).for_each(|_| racers.pass());
    racers.finish(&mut old.client());
}

#[test]
fn items_tokens_and_flushes_are_the_old_servers_own_and_the_nodes_get_nothing() {
    let old = Memcached::new("old");
    let fleet = Fleet::<1>::start(&[old.address], "");
    let ([mut client], mut direct) = (fleet.clients(), old.client());
    assert_eq!(client.ask("set k 7 5000 1\r\na"), "STORED");
    assert_item(&mut direct, "k", "a", 7, 5000);
    assert_eq!(client.cas("k", "b", direct.gets("k").unwrap().1), "STORED");
    assert_eq!(direct.cas("k", "c", client.gets("k").unwrap().1), "STORED");
    assert!(fleet.nodes.iter().all(|node| node.client().get("k").is_none()));

    assert_eq!(client.ask("flush_all 5000"), "OK");
    assert_eq!(client.get("k").unwrap(), "c");
    assert_eq!(client.ask("flush_all"), "OK");
    assert_eq!((client.get("k"), direct.get("k")), (None, None));
}

#[test]
fn forwarding_goes_on_with_every_node_down_even_through_a_new_sidecar() {
    let (old, data) = (Memcached::new("old"), data(50));
    let mut fleet: Fleet = Fleet::start(&[old.address], "health.interval = '100ms'");
    fleet.allow("node is down");
    wait_for("the permit to forward", || old.client().get("memquorum:forwarding").is_some());
    let racers = Racers::through([fleet.sidecars[0].client(), old.client()]);
    fleet.nodes.iter_mut().for_each(Memcached::kill);
    fleet.sidecars[1].restart();

    let [mut first, mut second] = fleet.clients();
    second.write_all(&data, 0, 0);
    first.assert_reads(&data);
    racers.finish(&mut second);
    for sidecar in &fleet.sidecars {
        fleet.nodes.iter().for_each(|node| sidecar.wait_for_state(&node.name, "down"));
        wait_for("readiness", || sidecar.get("/readyz").code == 200);
    }
}

#[test]
fn requests_fail_while_the_old_server_is_down_and_it_is_used_again_when_it_returns() {
    let mut old = Memcached::new("old");
    let mut fleet = Fleet::<1>::start(&[old.address], "");
    let [mut client] = fleet.clients();
    client.set("k", "v");
    old.kill();
    assert!(client.store("add", "k", "w", 0).starts_with("SERVER_ERROR the old server"));
    fleet.sidecars[0].expect_warning(&format!("the old server {} {DOWN}", old.address));
    assert_eq!(fleet.sidecars[0].get("/readyz").code, 503);

    old.start();
    assert_eq!(client.store("add", "k", "w", 0), "STORED");
    wait_for("readiness", || fleet.sidecars[0].get("/readyz").code == 200);
    assert_eq!(fleet.old_server(0)["stale"], false);
}
