//! Old servers that ask for a password, or speak TLS.

use std::fs;

use crate::rig::{Authority, Client, Fleet, Memcached, Proxy, data, migration_from, run, wait_for};

/// Writes keys while forwarding, and reads them from the nodes alone after the background copy.
fn assert_keys_move(mut client: Client, take_over: impl FnOnce()) {
    let data = data(50);
    client.write_all(&data, 0, 0);
    take_over();
    client.assert_reads(&data);
}

#[test]
fn an_old_server_that_asks_for_the_password_is_forwarded_to_and_copied() {
    let folder = tempfile::tempdir().unwrap();
    let [users, password] = ["users", "password"].map(|name| folder.path().join(name));
    fs::write(&users, "app:open-sesame\n").unwrap();
    fs::write(&password, "open-sesame\n").unwrap();
    let mut old = Memcached::with_args("old", &["-Y", users.to_str().unwrap()]);
    let auth = format!("auth = {{ username = 'app', password_file = {password:?} }}");
    let mut fleet = Fleet::<1>::start(&[old.address], &auth);
    assert_keys_move(fleet.sidecars[0].client(), || {
        fleet.take_over("complete");
        fleet.remove_table();
        old.kill();
    });
}

#[test]
fn an_old_servers_demand_for_a_password_is_named() {
    let users = tempfile::NamedTempFile::new().unwrap();
    fs::write(&users, "app:open-sesame\n").unwrap();
    let old = Memcached::with_args("old", &["-Y", users.path().to_str().unwrap()]);
    let nodes = Memcached::cluster(1);
    let mut sidecar = Proxy::start(&nodes, &migration_from(&[old.address]));
    sidecar.expect_warning("does not answer: it asks for a password; set auth.username");
    assert!(sidecar.client().store("set", "k", "v", 0).starts_with("SERVER_ERROR"));
}

#[test]
fn nodes_with_tls_take_over_from_an_old_server_with_or_without_it() {
    let authority = Authority::generate();
    for (mut old, tls) in [(authority.node(""), true), (Memcached::new("old"), false)] {
        let node = authority.node("");
        let plain = format!(
            "replication.timeout = '2s'\ntls.ca_file = {:?}\n\
             [[source]]\nkind = 'static'\nnodes = [{{ name = 'a', address = 'localhost:{}' }}]\n",
            authority.file("ca.pem"),
            node.address.port(),
        );
        let table = format!("[migration]\nfrom = 'localhost:{}'\ntls = {tls}", old.address.port());
        let mut sidecar = Proxy::with_config(&format!("{plain}{table}"));
        // On a busy machine, a process's first handshake can outlast the wait at start-up.
        sidecar.allow("some nodes have not answered yet");
        sidecar.settle_on(&["a"]);
        assert_keys_move(sidecar.client(), || {
            let file = sidecar.config_file();
            let (code, _, errors) = run(&["-c", file.to_str().unwrap(), "migrate", "take-over"]);
            assert_eq!((code, &*errors), (0, ""));
            wait_for("the copy", || sidecar.status()["migration"]["state"] == "complete");
            sidecar.reload_config(&plain);
            old.kill();
        });
    }
}
