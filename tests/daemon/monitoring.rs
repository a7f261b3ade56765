//! The metrics as Prometheus reads them, and the page as a browser shows it.

use std::fs;
use std::process::{Command, Stdio};

use crate::rig::*;

const HOSTILE: &str = r#"<img src=x onerror="document.title='owned'">\"#;
const ALERTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/prometheus");

fn promtool(args: &[&str], input: Stdio) {
    let output = Command::new("promtool").args(args).current_dir(ALERTS).stdin(input).output();
    let output = output.expect("promtool; scripts/test installs it");
    assert!(output.status.success(), "{output:?}");
}

#[test]
fn metrics_count_what_happened_and_pass_promtool() {
    let nodes = Memcached::cluster(3);
    let hostile = Member::new(HOSTILE, nodes[0].address);
    let proxy = Proxy::start([hostile, (&nodes[1]).into(), (&nodes[2]).into()], "");
    let mut client = proxy.client();
    client.set("k", "v");
    client.fetch("get k a b").unwrap();
    assert_eq!(client.store("add", "k", "w", 0), "NOT_STORED");

    for (series, value) in [
        (r#"requests_total{command="get",outcome="hit"}"#, 1.0),
        (r#"requests_total{command="get",outcome="miss"}"#, 2.0),
        (r#"requests_total{command="add",outcome="refused"}"#, 1.0),
        (r#"request_duration_seconds_bucket{le="+Inf",command="get"}"#, 3.0),
        (r#"node_state{node="n1",state="up"}"#, 1.0),
        (r#"node_state{node="n1",state="down"}"#, 0.0),
        (&format!("node_state{{node={HOSTILE:?},state=\"up\"}}"), 1.0),
        ("connections", 1.0),
        ("ready", 1.0),
        ("embedded_nodes", 0.0),
        ("warnings", 0.0),
    ] {
        assert_eq!(proxy.metric(&format!("memquorum_{series}")), value, "{series}");
    }
    let scrape = tempfile::NamedTempFile::new().unwrap();
    fs::write(&scrape, proxy.get("/metrics").body).unwrap();
    promtool(&["check", "metrics"], scrape.reopen().unwrap().into());
}

#[test]
fn embedded_nodes_are_a_warning_until_a_restart_on_real_ones() {
    let nodes = Memcached::cluster(1);
    let mut proxy = Proxy::with_config("source.kind = 'embedded'");
    proxy.expect_log("dies with this process");
    wait_for("readiness", || proxy.get("/readyz").code == 200);
    let assert_embedded = |proxy: &Proxy, embedded: bool, warnings: f64| {
        assert_eq!(proxy.status()["embedded"], embedded);
        assert_eq!(proxy.metric("memquorum_embedded_nodes"), f64::from(embedded));
        assert_eq!(proxy.metric("memquorum_warnings"), warnings);
        let admin = format!("--admin-listen={}", proxy.admin);
        let status = memquorum().args(["status", "--check", &admin]).output().unwrap();
        assert!(status.status.success(), "{status:?}");
        let printed = String::from_utf8(status.stdout).unwrap();
        assert_eq!(printed.contains("warning: no nodes are configured"), embedded, "{printed}");
    };
    assert_embedded(&proxy, true, 1.0);

    proxy.reload_config(&format!("replication.timeout = '1s'\n{}", static_source(&nodes)));
    proxy.expect_warning("a switch between embedded and real nodes needs a restart");
    assert_embedded(&proxy, true, 2.0);

    proxy.restart();
    proxy.settle_on(&["n0"]);
    wait_for("readiness", || proxy.get("/readyz").code == 200);
    assert_embedded(&proxy, false, 0.0);
}

#[test]
fn alert_rules_fire_as_described_on_metrics_that_exist() {
    promtool(&["check", "rules", "alerts.yml"], Stdio::null());
    promtool(&["test", "rules", "alerts-test.yml"], Stdio::null());

    let (nodes, old) = (Memcached::cluster(1), Memcached::new("old"));
    let metrics = Proxy::start(&nodes, &migration_from(&[old.address])).get("/metrics").body;
    let rules = fs::read_to_string(format!("{ALERTS}/alerts.yml")).unwrap();
    let words = rules.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    for name in words.filter(|word| word.starts_with("memquorum_")) {
        assert!(metrics.lines().any(|line| line.split(['{', ' ']).next() == Some(name)), "{name}");
    }
}

#[test]
fn the_page_shows_states_and_charts_and_keeps_names_and_keys_as_text() {
    let mut nodes = Memcached::cluster(3);
    let hostile = Member::new(HOSTILE, nodes[0].address).in_zone("<u>z");
    let members = [hostile, (&nodes[1]).into(), (&nodes[2]).into()];
    let mut proxy = Proxy::start(members, "admin.serve_keys = true\nhealth.interval = '100ms'");
    proxy.allow("node is down");
    nodes[1].kill();
    proxy.wait_for_state("n1", "down");
    let mut client = proxy.client();
    wait_for("a hot key", || {
        client.fetch(&format!("get{}", " <b>key</b>".repeat(1000))).unwrap();
        proxy.get("/hot-keys").body.contains("<b>key")
    });

    let dom = render(&proxy);
    for shown in [
        "<title>memquorum: 2 of 3 nodes up</title>",
        "&lt;img src=x onerror=",
        "&lt;u&gt;z",
        "&lt;b&gt;key&lt;/b&gt;",
        ">down</span>",
        "<path d=\"M",
    ] {
        assert!(dom.contains(shown), "no {shown} in:\n{dom}");
    }
    assert!(!["<img", "<u>", "<b>"].iter().any(|tag| dom.contains(tag)), "{dom}");
}

#[test]
fn the_debug_log_tells_the_story_of_an_update_without_its_key_or_value() {
    let nodes = Memcached::cluster(3);
    let proxy = Proxy::start(&nodes, "log.level = \"debug\"");
    assert_eq!(proxy.client().store("add", "private-key", "private-value", 0), "STORED");
    nodes[2].client().ask("delete private-key");
    assert_eq!(proxy.client().store("add", "private-key", "other", 0), "NOT_STORED");
    wait_for("the repair in the log", || proxy.log().contains("repairing a replica"));
    let log = proxy.log();
    for phase in ["read", "elect", "promise", "commit", "repair"] {
        assert!(log.contains(&format!("phase=\"{phase}\"")), "no {phase} in {log}");
    }
    assert!(!log.contains("private"));
}
