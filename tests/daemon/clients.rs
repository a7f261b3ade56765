//! Real clients, unmodified. Each runs a script from `tests/clients`, which stops half-way for
//! a node to be killed and then checks that it has lost nothing.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Command, Stdio};

use crate::logins::Users;
use crate::rig::{Authority, Memcached, Proxy, wait_for};

const PYTHON: &[&str] = &[concat!(env!("CARGO_MANIFEST_DIR"), "/target/python/bin/python")];
const PHP: &[&str] = &["php", "-d", "zend.assertions=1"];
const RUBY: &[&str] = &["ruby"];
const JAVA: &[&str] = &["java", "-cp", "/usr/share/java/spymemcached.jar"];

fn survives_a_dead_node(interpreter: &[&str], script: &str, protocols: &[&str]) {
    survives_on(3, interpreter, script, protocols);
}

/// With three copies of each key on so many nodes.
fn survives_on(nodes: usize, interpreter: &[&str], script: &str, protocols: &[&str]) {
    for (round, protocol) in protocols.iter().enumerate() {
        let mut nodes = Memcached::cluster(nodes);
        let mut proxy = Proxy::start(&nodes, "replication.replicas = 3");
        let mut client = Command::new(interpreter[0])
            .args(&interpreter[1..])
            .args([script, &proxy.address.port().to_string(), protocol])
            .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/clients"))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .expect("scripts/test installs the clients");
        let (mut output, mut said) = (BufReader::new(client.stdout.take().unwrap()), String::new());
        output.read_line(&mut said).unwrap();
        let victim = &mut nodes[round];
        if said == "half-way\n" {
            proxy.allow(&victim.name);
            victim.kill();
            client.stdin.take().unwrap().write_all(b"\n").unwrap();
        }
        drop(client.stdin.take());
        output.read_to_string(&mut said).unwrap();
        let status = client.wait().unwrap();
        assert!(status.success() && said == "half-way\n", "{script} on {protocol}: {said}");
        proxy.wait_for_state(&victim.name, "down");
    }
}

#[test]
fn php_memcached_loses_nothing_when_a_node_dies() {
    survives_a_dead_node(PHP, "with_memcached.php", &["text", "binary"]);
}

#[test]
fn php_sessions_keep_their_data_and_their_locks_when_a_node_dies() {
    survives_a_dead_node(PHP, "with_sessions.php", &["text", "binary"]);
}

#[test]
fn php_memcache_sessions_lose_no_update_of_four_workers_when_a_node_dies() {
    for nodes in [3, 6] {
        survives_on(nodes, PHP, "with_memcache_sessions.php", &["text", "binary"]);
    }
}

#[test]
fn pymemcache_loses_nothing_when_a_node_dies() {
    survives_a_dead_node(PYTHON, "with_pymemcache.py", &["text"]);
}

#[test]
fn pylibmc_loses_nothing_when_a_node_dies() {
    survives_a_dead_node(PYTHON, "with_pylibmc.py", &["text", "binary"]);
}

#[test]
fn meta_memcache_loses_nothing_when_a_node_dies() {
    survives_a_dead_node(PYTHON, "with_meta_memcache.py", &["meta"]);
}

#[test]
fn dalli_loses_nothing_when_a_node_dies() {
    survives_a_dead_node(RUBY, "with_dalli.rb", &["binary"]);
}

#[test]
fn spymemcached_loses_nothing_when_a_node_dies() {
    survives_a_dead_node(JAVA, "WithSpymemcached.java", &["text", "binary"]);
}

/// Runs a script that takes the port, and then these arguments.
fn run_script(interpreter: &[&str], script: &str, proxy: &Proxy, arguments: &[&str]) {
    let output = Command::new(interpreter[0])
        .args(&interpreter[1..])
        .args([script, &proxy.address.port().to_string()])
        .args(arguments)
        .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/clients"))
        .output()
        .expect("scripts/test installs the clients");
    assert!(output.status.success(), "{script} {arguments:?}: {output:?}");
}

#[test]
fn real_clients_log_in_over_tls_and_without() {
    let (nodes, authority, users) = (Memcached::cluster(3), Authority::generate(), Users::shop());
    let plain = Proxy::start(&nodes, &users.setting());
    let secured = Proxy::start(&nodes, &(users.setting() + &authority.for_clients()));
    let ca_file = authority.file("ca.pem");
    let ca_file = ca_file.to_str().unwrap();
    run_script(PYTHON, "with_logins.py", &plain, &["sasl"]);
    run_script(PYTHON, "with_logins.py", &secured, &["text", ca_file]);
    run_script(RUBY, "with_dalli_login.rb", &secured, &[ca_file]);
}

#[test]
fn memccapable_passes_every_text_and_binary_check() {
    let nodes = Memcached::cluster(3);
    let proxy = Proxy::start(&nodes, "");
    for protocol in ["-a", "-b"] {
        let port = proxy.address.port().to_string();
        let output = Command::new("memccapable")
            .args(["-h", "127.0.0.1", "-p", &port, "-t", "30", protocol])
            .output()
            .expect("scripts/test installs memccapable");
        let report = String::from_utf8_lossy(&output.stdout);
        assert!(output.status.success() && report.matches("[pass]").count() == 27, "{report}");
    }
}

#[test]
fn the_version_is_three_numbers_and_nothing_more() {
    let nodes = Memcached::cluster(1);
    let proxy = Proxy::start(&nodes, "");
    let mut client = proxy.client();
    let (reply, stat) = (client.ask("version"), client.stats()["version"].clone());
    assert_eq!(reply, format!("VERSION {stat}"));
    assert_eq!(
        stat.split('.').map(|number| number.parse::<u8>().is_ok()).collect::<Vec<_>>(),
        [true; 3]
    );
}

#[test]
fn the_h_and_l_flags_tell_whether_and_when_a_key_was_read() {
    let nodes = Memcached::cluster(3);
    let proxies = [Proxy::start(&nodes, ""), Proxy::start(&nodes, "")];
    let [mut first, mut second] = proxies.each_ref().map(Proxy::client);
    for key in (0..20).map(|number| format!("k{number}")) {
        first.set(&key, "v");
        assert_eq!(first.ask(&format!("mg {key} h")), "HD h0");
        assert_eq!(second.ask(&format!("mg {key} h")), "HD h1");
    }
    // Asking a node in this way is no use of the key.
    let is_idle = |node: &Memcached| {
        node.client().ask("mg k0 l u").strip_prefix("HD l").unwrap().parse::<u32>().unwrap() >= 2
    };
    wait_for("the key to lie idle", || nodes.iter().all(is_idle));
    let reply = second.ask("mg k0 l");
    assert!(reply.strip_prefix("HD l").unwrap().parse::<u32>().unwrap() >= 2, "{reply}");
    assert_eq!(first.ask("mg absent h l"), "EN");
}

#[test]
fn memcached_tool_shows_one_row() {
    let nodes = Memcached::cluster(3);
    let proxy = Proxy::start(&nodes, "");
    proxy.client().set("k", "v");
    let output = Command::new("/usr/share/memcached/scripts/memcached-tool")
        .arg(proxy.address.to_string())
        .output()
        .expect("scripts/test installs memcached");
    let table = String::from_utf8_lossy(&output.stdout);
    assert_eq!(Vec::from_iter(table.lines().skip(1).map(|row| &row[..3])), ["  1"], "{table}");
    assert_eq!(String::from_utf8_lossy(&output.stderr), "");
}

#[test]
fn elasticache_discovery_finds_this_sidecar_alone() {
    let nodes = Memcached::cluster(3);
    let proxy = Proxy::start(&nodes, "");
    let (mut client, port) = (proxy.client(), proxy.address.port());
    let list = format!("1\n127.0.0.1|127.0.0.1|{port}\n");
    assert_eq!(client.ask("config get cluster"), format!("CONFIG cluster 0 {}", list.len()));
    assert_eq!(client.bytes(list.len() + 7), format!("{list}\r\nEND\r\n").into_bytes());
    assert_eq!(client.ask("config get other"), "ERROR");

    let (mut client, mut header) = (proxy.client(), [0; 24]);
    (header[0], header[1], header[3], header[11]) = (0x80, 0x60, 7, 7);
    client.send([&header[..], b"cluster"].concat());
    let reply = client.bytes(28 + list.len());
    assert_eq!((&reply[..8], &reply[28..]), (&[0x81, 0x60, 0, 0, 4, 0, 0, 0][..], list.as_bytes()));
}
