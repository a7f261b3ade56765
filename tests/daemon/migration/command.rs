//! What `memquorum migrate` and a bad `[migration]` table print, and their exit codes.

use std::fs;

use tempfile::NamedTempFile;

use crate::rig::{Fleet, Memcached, free_port, run, wait_for};

fn run_with(config: &str, args: &[&str]) -> (i32, String, String) {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, config).unwrap();
    run(&[&["--config", file.path().to_str().unwrap()], args].concat())
}

#[test]
fn a_switch_needs_no_running_sidecar_and_may_be_repeated() {
    let old = Memcached::new("old");
    let mut fleet = Fleet::<1>::start(&[old.address], "");
    fleet.sidecars[0].kill();
    assert_eq!(fleet.switch(&["back"]), "the old servers answer already\n");
    assert_eq!(fleet.switch(&["take-over"]), "the nodes answer now, for every sidecar\n");
    assert_eq!(fleet.switch(&["take-over"]), "the nodes answer already\n");
    fleet.sidecars[0].restart();
    fleet.wait_for_state("complete");
}

#[test]
fn a_take_over_without_nodes_exits_with_1_and_forwarding_goes_on() {
    let old = Memcached::new("old");
    let mut fleet = Fleet::<1>::start(&[old.address], "");
    fleet.allow("node is down");
    wait_for("the permit to forward", || old.client().get("memquorum:forwarding").is_some());
    fleet.nodes.iter_mut().for_each(Memcached::kill);
    let refusal = fleet.refusal(&["take-over"]);
    assert!(refusal.contains("cannot use the nodes"), "{refusal}");
    fleet.sidecars[0].client().set("k", "v");
    assert_eq!(old.client().get("k").unwrap(), "v");
}

#[test]
fn a_missing_table_or_one_that_clashes_with_a_flag_exits_with_2() {
    let [old, node] = [(); 2].map(|()| format!("127.0.0.1:{}", free_port()));
    let table = format!("migration.from = '{old}'");
    let embedded = format!("{table}\nsource.kind = 'embedded'");
    for (config, args, message) in [
        ("", &["--node", &node, "migrate", "take-over"][..], "no [migration] table"),
        ("source.kind = 'embedded'", &["migrate", "back", "--force"], "no [migration] table"),
        (&table, &["migrate"], "take-over"),
        (&table, &["migrate", "take-over"], "the file names no source"),
        (&embedded, &["migrate", "take-over"], "there are no nodes to move to"),
        (&embedded, &["check-config"], "there are no nodes to move to"),
        (&table, &["--node", &old, "check-config"], &format!("{old} is also a node")),
        (&table, &["--node", &node, "--listen", &old, "check-config"], "where this proxy listens"),
    ] {
        let (code, output, errors) = run_with(config, args);
        assert_eq!((code, &*output), (2, ""), "{args:?}: {errors}");
        assert!(errors.contains(message), "{args:?}: {errors}");
    }
    assert_eq!(run(&["migrate", "take-over"]).0, 2);
    assert_eq!(run_with(&table, &["--node", &node, "check-config"]).0, 0);
}

#[test]
fn status_takes_a_file_that_leaves_the_nodes_to_flags() {
    let config = format!("migration.from = 'old'\nadmin.listen = '{}'", free_port());
    let (code, _, errors) = run_with(&config, &["status"]);
    assert!(code == 1 && errors.contains("cannot ask the sidecar"), "{errors}");
}

#[test]
fn a_take_over_waits_for_a_delayed_flush_unless_it_is_forced() {
    let old = Memcached::new("old");
    let fleet = Fleet::<1>::start(&[old.address], "");
    assert_eq!(fleet.sidecars[0].client().ask("flush_all 5000"), "OK");
    assert!(fleet.refusal(&["take-over"]).contains("a delayed flush_all takes effect"));
    fleet.switch(&["take-over", "--force"]);
}

#[test]
fn a_permit_to_forward_is_not_for_clients_and_does_not_outlast_a_take_over() {
    let old = Memcached::new("old");
    let (fleet, key) = (Fleet::<1>::start(&[old.address], ""), "memquorum:forwarding");
    let refusal = fleet.sidecars[0].client().ask(&format!("delete {key}"));
    assert_eq!(refusal, "SERVER_ERROR this key is reserved during a migration");
    assert_eq!(fleet.sidecars[0].client().ask("delete memquorum:canary:0"), refusal);
    fleet.take_over("complete");
    // As if the old server had been out of reach during the switch.
    old.client().set(key, "0");
    wait_for("the permit to be withdrawn", || old.client().get(key).unwrap() == "1");
}
