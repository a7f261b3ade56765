//! Sidecars without the `[migration]` table, on purpose or by mistake.

use super::from_unlisted_server;
use crate::rig::{Fleet, Memcached, Proxy, migration_from, run, wait_for};

#[test]
fn a_sidecar_that_lacks_the_table_is_warned_about_on_both_sides_until_it_is_given_it() {
    let old = Memcached::new("old");
    old.client().set("k", "v");
    let mut fleet = Fleet::<1>::start(&[old.address], "");
    let mut without = Proxy::start(&fleet.nodes, "");
    without.expect_warning("this one has no [migration] table");
    fleet.sidecars[0].expect_warning("another sidecar has no [migration] table");
    assert!(fleet.refusal(&["take-over"]).contains("a sidecar has no [migration] table"));

    without.reload_with(&fleet.nodes, &migration_from(&[old.address]));
    without.allow("another sidecar has no [migration] table");
    assert_eq!(without.client().get("k").unwrap(), "v");
    for sidecar in [&without, &fleet.sidecars[0]] {
        wait_for("the warnings to end", || sidecar.warnings().is_empty());
    }
}

#[test]
fn once_one_sidecar_writes_without_the_table_the_others_leave_the_old_server_alone() {
    let (old, mut fleet) = from_unlisted_server::<2>("");
    let ([mut with, mut without], mut direct) = (fleet.clients(), old.client());
    fleet.take_over("copying");
    with.set("session", "logged in");

    fleet.remove_table_of(1);
    assert_eq!(without.ask("delete session"), "DELETED");
    without.set("later", "v");
    assert_eq!(direct.get("later"), None);
    fleet.sidecars[0].expect_warning("a sidecar without the [migration] table has written");
    // The nodes forget a deleted key after a while.
    for node in &fleet.nodes {
        node.client().ask("delete session");
    }
    assert_eq!(direct.get("session").unwrap(), "logged in");
    assert_eq!(with.get("session"), None);
    assert!(fleet.refusal(&["back"]).contains("missed changes"));

    fleet.remove_table_of(0);
    assert_eq!(with.get("later").unwrap(), "v");
    wait_for("the sidecars to leave the old server", || direct.stat("curr_connections") <= 2);
    for sidecar in &fleet.sidecars {
        assert_eq!(sidecar.warnings(), "");
        assert!(!sidecar.get("/metrics").body.contains("memquorum_migration_state"));
    }
}

#[test]
fn a_sidecar_with_other_old_servers_stops_a_take_over_and_serves_nothing_after_one() {
    let [old, other] = ["old", "other"].map(Memcached::new);
    other.client().set("k", "other");
    let mut fleet = Fleet::<1>::start(&[old.address], "");
    let mut odd = Proxy::start_unsettled(&fleet.nodes, &migration_from(&[other.address]));
    odd.expect_warning("or other old servers");
    fleet.sidecars[0].expect_warning("or other old servers");
    assert!(fleet.refusal(&["take-over"]).contains("or other old servers"));

    fleet.switch(&["take-over", "--force"]);
    odd.expect_warning("the nodes have taken over from other old servers");
    assert!(odd.client().ask("get k").starts_with("SERVER_ERROR the nodes have taken over"));
    assert_eq!(odd.get("/readyz").code, 503);
    let file = odd.config_file();
    let (code, _, errors) =
        run(&["--config", file.to_str().unwrap(), "migrate", "back", "--force"]);
    assert!(code == 1 && errors.contains("other old servers"), "{errors}");
    assert_eq!(other.client().get("k").unwrap(), "other");
}

#[test]
fn a_key_that_was_deleted_after_going_back_does_not_return_when_the_table_is_removed() {
    let (_old, mut fleet) = from_unlisted_server::<1>("");
    fleet.allow("this one has no [migration] table");
    let [mut client] = fleet.clients();
    fleet.take_over("copying");
    client.set("session", "logged in");
    fleet.go_back();
    assert_eq!(client.ask("delete session"), "DELETED");
    fleet.remove_table();
    assert_eq!(client.get("session"), None);
}
