//! Progress in `memquorum status`, in `/status`, in the metrics and on the page.

use rustix::process::Signal;
use serde_json::json;

use super::UNLISTED;
use crate::rig::{Fleet, Memcached, Proxy, data, migration_from, render, run, wait_for};

#[track_caller]
fn assert_status_prints(sidecar: &Proxy, lines: &str) {
    let (code, printed, _) = run(&["status", "--check", &format!("--admin={}", sidecar.admin)]);
    assert!(code == 0 && printed.contains(lines), "no {lines} in:\n{printed}");
}

#[track_caller]
fn assert_metrics(sidecar: &Proxy, expected: &[(&str, f64)]) {
    for (series, value) in expected {
        assert_eq!(sidecar.metric(&format!("memquorum_migration_{series}")), *value, "{series}");
    }
}

#[test]
fn each_state_shows_in_the_status_and_the_metrics() {
    let old = Memcached::new("old");
    let fleet = Fleet::<1>::start(&[old.address], "");
    let (sidecar, address) = (&fleet.sidecars[0], old.address);
    let of_server = |name| format!("{name}{{server=\"{address}\"}}");
    sidecar.client().write_all(&data(30), 0, 0);
    let server = json!({
        "address": address, "stale": false, "copied": false,
        "keys_checked": 0, "keys_total": 0, "error": null,
    });
    let expected = json!({ "state": "forwarding", "switching": false, "old_servers": [server] });
    assert_eq!(sidecar.status()["migration"], expected);
    assert_status_prints(
        sidecar,
        &format!("migration: forwarding\nold server {address}: answers\n"),
    );
    assert_metrics(
        sidecar,
        &[
            ("state{state=\"forwarding\"}", 1.0),
            ("forwarded_requests_total", 30.0),
            (&of_server("server_up"), 1.0),
        ],
    );

    fleet.take_over("complete");
    sidecar.client().set("key:0", "changed");
    assert_eq!(fleet.old_server(0)["copied"], true);
    assert_status_prints(sidecar, &format!("complete\nold server {address}: 30 keys copied\n"));
    assert_metrics(
        sidecar,
        &[
            ("state{state=\"forwarding\"}", 0.0),
            ("state{state=\"complete\"}", 1.0),
            ("imported_keys_total", 30.0),
            ("mirrored_writes_total", 1.0),
            (&of_server("checked_keys"), 30.0),
            (&of_server("expected_keys"), 30.0),
            (&of_server("server_stale"), 0.0),
        ],
    );
}

#[test]
fn a_slow_copy_shows_its_progress_and_another_sidecar_finishes_it() {
    let (old, unlisted) = (Memcached::new("old"), Memcached::with_args("unlisted", &["-X"]));
    let (data, from) = (data(600), [old.address, unlisted.address]);
    old.client().write_all(&data, 0, 0);
    let mut fleet = Fleet::<1>::start(&from, "recovery.keys_per_second = 1");
    fleet.allow(UNLISTED);
    fleet.take_over("copying");
    wait_for("the list of keys", || fleet.old_server(0)["keys_total"] != 0);
    let (total, slow) = (fleet.old_server(0)["keys_total"].clone(), &fleet.sidecars[0]);
    assert_status_prints(slow, &format!("{}: 0 of about {total} keys copied\n", old.address));
    assert_status_prints(slow, &format!("{}: keys are copied as they are used\n", from[1]));
    let dom = render(slow);
    for shown in [
        "<section id=\"migration\">",
        ">copying</span>",
        &format!(">{}</td>", old.address),
        &format!("</progress> 0 of about {total}</td>"),
        ">as they are used</td>",
    ] {
        assert!(dom.contains(shown), "no {shown} in:\n{dom}");
    }

    slow.signal(Signal::TERM);
    let mut next = Proxy::start(&fleet.nodes, &migration_from(&from));
    next.allow(UNLISTED);
    wait_for("the copy", || next.status()["migration"]["old_servers"][0]["copied"] == true);
    assert_eq!(fleet.nodes[0].client().count_held(&data), data.len());
}
