//! An old server that misses a change after a take-over.

use super::{DOWN, STALE, from_unlisted_server};
use crate::rig::{Fleet, Memcached, wait_for};

/// An old server is given up after three of these.
const SHORT_TIMEOUT: &str = "replication.timeout = '500ms'";

#[test]
fn a_frozen_old_server_is_not_read_again_and_going_back_to_it_must_be_forced() {
    let (old, mut fleet) = from_unlisted_server::<2>(SHORT_TIMEOUT);
    fleet.allow(DOWN);
    let ([mut first, mut second], mut direct) = (fleet.clients(), old.client());
    ["session", "uncopied"].iter().for_each(|key| direct.set(key, "logged in"));
    fleet.take_over("copying");
    first.set("kept", "v");
    assert_eq!(first.get("session").unwrap(), "logged in");

    old.freeze();
    assert_eq!(first.ask("delete session"), "DELETED");
    old.thaw();
    fleet.sidecars.iter_mut().for_each(|sidecar| sidecar.expect_warning(STALE));
    assert_eq!(fleet.old_server(0)["stale"], true);
    assert_eq!(direct.get("session").unwrap(), "logged in");
    assert_eq!((second.get("session"), second.get("uncopied")), (None, None));
    assert_eq!(second.get("kept").unwrap(), "v");

    let refusal = fleet.refusal(&["back"]);
    assert!(refusal.contains(&format!("{} missed changes", old.address)), "{refusal}");
    assert_eq!(second.get("kept").unwrap(), "v");
    assert_eq!(
        fleet.switch(&["back", "--force"]),
        "the old servers answer now, for every sidecar\n"
    );
    fleet.wait_for_state("forwarding");
    assert_eq!((second.get("session"), direct.get("session")), (None, None));
    assert_eq!(fleet.old_server(0)["stale"], false);
}

#[test]
fn a_dead_old_server_costs_no_request_and_is_stale_from_the_first_change() {
    let mut old = Memcached::new("old");
    old.client().set("counter", "1");
    let mut fleet = Fleet::<1>::start(&[old.address], SHORT_TIMEOUT);
    fleet.allow(DOWN);
    fleet.take_over("complete");
    let [mut client] = fleet.clients();
    old.kill();
    assert_eq!((client.get("counter").unwrap(), client.get("absent")), ("1".into(), None));
    assert_eq!(fleet.old_server(0)["stale"], false);
    assert!(fleet.refusal(&["back"]).contains(&format!("{} {DOWN}", old.address)));

    assert_eq!(client.ask("incr counter 1"), "2");
    assert_eq!(fleet.old_server(0)["stale"], true);
    let sidecar = &mut fleet.sidecars[0];
    sidecar.expect_warning(STALE);
    let stale = format!("memquorum_migration_server_stale{{server=\"{}\"}}", old.address);
    assert_eq!((sidecar.metric(&stale), sidecar.get("/readyz").code), (1.0, 200));

    // A sidecar that starts later learns it from the nodes.
    old.start();
    old.client().set("absent", "from a backup");
    sidecar.restart();
    wait_for("readiness", || sidecar.get("/readyz").code == 200);
    let mut client = sidecar.client();
    assert_eq!((client.ask("incr counter 1"), client.get("absent")), ("3".into(), None));
    assert_eq!(old.client().get("counter"), None);
}
