//! Sidecars without the `[migration]` table, on purpose or by mistake.

use super::from_unlisted_server;
use crate::rig::{Fleet, Memcached, Proxy, migration_from, wait_for};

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
