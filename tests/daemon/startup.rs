//! What runs, and what is logged, for each way of starting.

use std::io::{BufRead, Write};

use rustix::process::Signal;
use serde_json::Value;

use crate::rig::{Member, Memcached, Proxy, fake_server, memquorum, static_source};

#[test]
fn three_embedded_nodes_serve_with_a_warning() {
    let mut proxy = Proxy::with_config("replication.timeout = '1s'\nsource.kind = 'embedded'");
    proxy.expect_log("dies with this process");
    let mut client = proxy.client();
    client.set("k", "v");
    assert_eq!(client.get("k").unwrap(), "v");
    proxy.settle_on(&["embedded-1", "embedded-2", "embedded-3"]);
}

#[test]
fn node_flags_replace_the_sources_and_count_each_node_once() {
    let nodes = Memcached::cluster(3);
    let [a, b] = [0, 1].map(|i| nodes[i].address.to_string());
    let mut command = memquorum();
    command.args(["--node", &format!("{a},{b}"), "--node", &a, "--require-majority"]);
    let config = format!("replication.timeout = '1s'\n{}", static_source(&nodes[2..]));
    let proxy = Proxy::with_command(command, &config);
    proxy.settle_on(&[a, b]);
    assert_eq!(proxy.status()["nodes"].as_array().unwrap().len(), 2);
}

#[test]
fn it_starts_with_its_node_down_and_takes_it_in_when_it_comes() {
    let mut node = Memcached::new("a");
    node.kill();
    let mut proxy = Proxy::start_unsettled([&node], "health.interval = '50ms'");
    proxy.allow("node is down");
    let mut client = proxy.client();
    assert!(client.store("set", "k", "v", 0).starts_with("SERVER_ERROR"));
    assert_eq!((proxy.get("/healthz").code, proxy.get("/readyz").code), (200, 503));

    node.start();
    proxy.settle();
    client.set("k", "v");
    assert_eq!(proxy.get("/readyz").code, 200);
}

#[test]
fn a_memcached_that_is_too_old_is_named_as_such() {
    let old = fake_server(|stream| {
        let mut line = String::new();
        while stream.read_line(&mut line)? > 0 {
            let reply = match line.trim() {
                "version" => "VERSION 1.5.22\r\n",
                "stats" => "STAT version 1.5.22\r\nEND\r\n",
                _ => "ERROR\r\n",
            };
            stream.get_mut().write_all(reply.as_bytes())?;
            line.clear();
        }
        Ok(())
    });
    let mut proxy = Proxy::start_unsettled([Member::new("old", old)], "");
    proxy.expect_log("1.5.22");
    proxy.wait_for_state("old", "down");
    let reason = proxy.status()["nodes"][0]["reason"].to_string();
    assert!(reason.contains("1.5.22") && reason.contains("1.6.13"), "{reason}");
}

#[test]
fn json_logs_hold_one_object_a_line_and_no_keys_or_values() {
    let nodes = Memcached::cluster(1);
    let mut proxy = Proxy::start(&nodes, "log = { format = 'json', level = 'debug' }");
    proxy.client().set("private-key", "private-value");
    proxy.signal(Signal::TERM);
    proxy.wait_for_exit();

    let log = proxy.log();
    let lines =
        Vec::from_iter(log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()));
    assert!(lines.iter().all(|line| line["timestamp"].is_string() && line["message"].is_string()));
    assert!(lines.iter().any(|line| line["listen"] == proxy.address.to_string()), "{log}");
    assert!(!log.contains("private"), "{log}");
}

#[test]
fn the_log_level_flag_overrides_the_file() {
    let mut command = memquorum();
    command.arg("--log-level=error");
    let proxy = Proxy::with_command(command, "log.level = 'debug'\nsource.kind = 'embedded'");
    assert!(proxy.client().ask("version").starts_with("VERSION"));
    assert_eq!(proxy.log(), "");
}

#[test]
fn a_memcached_that_wants_sasl_is_named_as_such() {
    let node = Memcached::with_sasl("sasl");
    let mut proxy = Proxy::start_unsettled([&node], "");
    proxy.expect_log("asks for SASL");
    proxy.wait_for_state("sasl", "down");
    assert!(proxy.status()["nodes"][0]["reason"].to_string().contains("asks for SASL"));
}
