//! Reloading and draining.

use std::fs::{self, File};
use std::io::Write;
use std::net::TcpStream;
use std::process::{Command, Stdio};

use rustix::process::Signal;

use crate::rig::{
    Client, Memcached, Process, Proxy, Traffic, free_port, memquorum, static_source, wait_for,
};

#[test]
fn a_reload_changes_the_nodes_at_once_and_drops_no_client() {
    let nodes = Memcached::cluster(4);
    let mut proxy =
        Proxy::start(&nodes[..3], "health.interval = '100ms'\ndiscovery.interval = '1h'");
    let traffic = Traffic::through(proxy.client());
    traffic.pass();
    proxy.reload(&nodes[1..]);
    proxy.settle();
    traffic.finish();
}

#[test]
fn a_bad_or_emptied_file_is_reported_and_the_old_settings_stay() {
    let nodes = Memcached::cluster(1);
    let mut proxy = Proxy::start(&nodes, "");
    let mut client = proxy.client();
    for (config, why) in [
        ("\nthreads = 'x'", "line 2: threads: expected"),
        ("", "names no source"),
        ("source.kind = 'embedded'", "needs a restart"),
        ("source = { kind = 'static', nodes = ['127.0.0.1:1', '127.0.0.1:2'] }", "two copies"),
    ] {
        proxy.reload_config(config);
        proxy.expect_log(why);
        assert!(proxy.status()["reload_error"].as_str().unwrap().contains(why));
        assert_eq!(proxy.metric("memquorum_reload_failed"), 1.0);
        proxy.settle();
        client.set("k", "v");
    }
    proxy.reload(&nodes);
    assert_eq!(proxy.metric("memquorum_reload_failed"), 0.0);
}

#[test]
fn a_reload_applies_what_it_can_and_names_what_needs_a_restart() {
    let nodes = Memcached::cluster(3);
    let mut proxy = Proxy::start(&nodes, "threads = 1");
    let settings =
        "threads = 2\nadmin.serve_keys = true\nreplication = { replicas = 1, timeout = '1s' }";
    proxy.reload_config(&format!("{settings}\n{}", static_source(&nodes)));
    proxy.expect_log("need a restart to take effect: threads");
    assert_eq!(proxy.get("/hot-keys").code, 200);
    wait_for("the new number of copies", || proxy.status()["replicas"] == 1);
}

#[test]
fn a_hangup_while_the_config_is_first_read_does_not_kill_the_process() {
    let folder = tempfile::tempdir().unwrap();
    let (config, port) = (folder.path().join("config"), free_port());
    assert!(Command::new("mkfifo").arg(&config).status().unwrap().success());
    let text =
        format!("listen = '{port}'\nadmin.listen = '{}'\nsource.kind = 'embedded'", free_port());
    let mut process = Process::spawn(memquorum().arg("-c").arg(&config).stderr(Stdio::null()));

    // Opening the pipe returns once the process has opened its end, where it then waits.
    let mut pipe = File::create(&config).unwrap();
    process.signal(Signal::HUP);
    fs::remove_file(&config).unwrap();
    fs::write(&config, &text).unwrap();
    pipe.write_all(text.as_bytes()).unwrap();
    drop(pipe);

    wait_for("the port", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    assert!(Client::connect(([127, 0, 0, 1], port).into()).ask("version").starts_with("VERSION"));
    assert_eq!(process.exited(), None);
}

/// A proxy that has begun to drain, with a client whose `get` waits on the frozen node.
fn draining(node: &Memcached, settings: &str) -> (Proxy, Client) {
    let proxy = Proxy::start([node], &format!("replication.timeout = '1m'\n{settings}"));
    let mut client = proxy.client();
    client.set("k", "v");
    let received = || proxy.metric("memquorum_read_bytes_total");
    let before = received();
    node.freeze();
    client.send("get k\r\n");
    wait_for("the request to arrive", || received() > before);
    proxy.signal(Signal::TERM);
    wait_for("readiness to fail", || proxy.get("/readyz").code == 503);
    (proxy, client)
}

#[test]
fn sigterm_answers_what_was_received_and_takes_no_new_client() {
    let node = Memcached::new("a");
    let (mut proxy, mut client) = draining(&node, "drain_timeout = '1m'");
    assert!(TcpStream::connect(proxy.address).is_err());
    assert_eq!(proxy.get("/healthz").code, 200);
    node.thaw();
    assert_eq!(client.rest(), "VALUE k 0 1\r\nv\r\nEND\r\n");
    drop(client);
    assert!(proxy.wait_for_exit().success());
}

#[test]
fn a_drain_ends_at_its_timeout() {
    let node = Memcached::new("a");
    let (mut proxy, _client) = draining(&node, "drain_timeout = '2s'");
    assert!(proxy.wait_for_exit().success());
    proxy.expect_log("drain_timeout has passed");
}

#[test]
fn a_second_signal_ends_a_drain() {
    let node = Memcached::new("a");
    let (mut proxy, _client) = draining(&node, "drain_timeout = '1m'");
    proxy.signal(Signal::INT);
    assert!(proxy.wait_for_exit().success());
    proxy.expect_log("a second signal");
}

#[test]
fn idle_clients_do_not_hold_up_a_drain() {
    let nodes = Memcached::cluster(1);
    let mut proxy = Proxy::start(&nodes, "drain_timeout = '1m'");
    let mut idle = proxy.client();
    idle.set("k", "v");
    proxy.signal(Signal::INT);
    assert!(proxy.wait_for_exit().success());
    assert_eq!(idle.rest(), "");
}
