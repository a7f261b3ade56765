//! An old server that misses a change after a take-over.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::{DOWN, SHORT_TIMEOUT, STALE, UNCOPIED, UNLISTED, from_unlisted_server};
use crate::rig::{Fleet, Interceptor, Memcached, wait_for};

#[test]
fn a_frozen_old_server_is_not_read_again_and_going_back_to_it_must_be_forced() {
    let (old, mut fleet) = from_unlisted_server::<2>(SHORT_TIMEOUT);
    [DOWN, UNCOPIED].iter().for_each(|warning| fleet.allow(warning));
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

/// Deletes a key after a take-over. From that write on, the old server fails each command that
/// starts in one of these ways.
fn assert_a_delete_is_acknowledged_when_it_fails(starts: &'static [&'static str]) {
    let old = Memcached::with_args("old", &["-X"]);
    let (path, has_failed) = (Interceptor::to(&old), AtomicBool::default());
    path.set_rule(move |line| {
        has_failed.fetch_or(line.starts_with("md session"), SeqCst);
        if has_failed.load(SeqCst) && starts.iter().any(|start| line.starts_with(start)) {
            return Some("SERVER_ERROR backend failure\r\n".into());
        }
        // The path cannot carry a classic hit. Only the sidecar's own keys are read that way.
        (line.starts_with("get") && line.contains(" memquorum:")).then(|| "END\r\n".into())
    });
    old.client().set("session", "logged in");
    let mut fleet = Fleet::<1>::start(&[path.address], "replication.timeout = '1s'");
    [UNLISTED, STALE].iter().for_each(|warning| fleet.allow(warning));
    fleet.take_over("copying");
    let [mut client] = fleet.clients();
    assert_eq!(client.ask("delete session"), "DELETED");
    assert_eq!(fleet.old_server(0)["stale"], true);
    assert_eq!(client.get("session"), None);
}

#[test]
fn an_old_server_that_fails_in_the_middle_of_a_change_costs_no_request() {
    assert_a_delete_is_acknowledged_when_it_fails(&["md ", "mg "]);
}

#[test]
fn an_old_server_that_takes_reads_but_fails_writes_becomes_stale() {
    assert_a_delete_is_acknowledged_when_it_fails(&["md "]);
}
