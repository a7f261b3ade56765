//! Errors from nodes, and connections that nodes close.

use crate::rig::{Interceptor, Member, Memcached, Proxy, Relay, Traffic, data, wait_for};

const FAILED: &str = "a command failed";
const EVERY_ITEM_COMMAND: &[&str] = &["mg ", "ms ", "md "];

#[test]
fn a_value_that_full_nodes_have_no_room_for_fails_only_its_own_set() {
    let nodes = ["n0", "n1", "n2"].map(|name| Memcached::with_args(name, &["-m", "8", "-I", "4m"]));
    let proxy = Proxy::start(&nodes, "threads = 1");
    let mut client = proxy.client();
    let filler = data(6000).into_keys().map(|key| (key, Some("x".repeat(2000)))).collect();
    client.write_all(&filler, 0, 0);
    let traffic = Traffic::through(proxy.client());
    for _ in 0..3 {
        let reply = client.store("set", "report", &"r".repeat(3_000_000), 0);
        assert_eq!(reply, "SERVER_ERROR out of memory storing object");
        traffic.pass();
    }
    traffic.finish();
    assert_eq!(proxy.failures(), 0);
}

#[test]
fn an_error_about_one_key_fails_its_request_and_no_other() {
    let nodes = Memcached::cluster(3);
    let paths = Interceptor::to_each(&nodes);
    let mut proxy = Proxy::start(&paths, "threads = 1");
    proxy.allow(FAILED);
    let (mut client, traffic) = (proxy.client(), Traffic::through(proxy.client()));
    for error in [
        "SERVER_ERROR Out of memory during read",
        "SERVER_ERROR refcount overflow during fetch",
        "SERVER_ERROR Unhandled storage type.",
        "SERVER_ERROR throttled",
        "CLIENT_ERROR bad data chunk",
    ] {
        paths.iter().for_each(|path| path.refuse(&["mg bad", "ms bad", "md bad"], error));
        for command in ["get bad1", "incr bad2 1", "get bad3", "delete bad4", "get bad5"] {
            assert!(client.ask(command).starts_with("SERVER_ERROR "), "{error}");
        }
        assert!(client.store("set", "bad6", "v", 0).starts_with("SERVER_ERROR "), "{error}");
        traffic.pass();
    }
    traffic.finish();
    assert_eq!(proxy.failures(), 0);
    proxy.expect_log("it refused `mg` with \"SERVER_ERROR ");
}

#[test]
fn a_value_that_a_node_cannot_read_back_from_disk_fails_only_its_own_get() {
    let nodes = Memcached::cluster(3);
    let paths = Interceptor::to_each(&nodes);
    let proxy = Proxy::start(&paths, "threads = 1");
    let (mut client, traffic) = (proxy.client(), Traffic::through(proxy.client()));
    client.set("cold", "v");
    let leave_out_value = |line: &str| {
        let hit = "VA 500000 f3000000000\r\n";
        line.starts_with("mg cold f v").then(|| format!("{hit}{hit}EN\r\n"))
    };
    paths[0].set_rule(leave_out_value);
    assert!((0..20).all(|_| client.get("cold").is_some()), "two replicas can still serve it");
    paths.iter().for_each(|path| path.set_rule(leave_out_value));
    assert!((0..20).all(|_| client.ask("get cold").starts_with("SERVER_ERROR out of memory")));
    traffic.finish();
    assert_eq!(proxy.failures(), 0);
}

#[test]
fn a_connection_that_falls_out_of_step_is_replaced_and_its_node_stays_up() {
    let nodes = Memcached::cluster(3);
    let paths = Interceptor::to_each(&nodes);
    let mut proxy = Proxy::start(&paths, "threads = 1");
    proxy.allow(FAILED);
    let (mut client, traffic) = (proxy.client(), Traffic::through(proxy.client()));
    // In both, the node goes on to take the value for a command.
    for errors in ["CLIENT_ERROR bad command line format\r\nERROR", "SERVER_ERROR what\r\nERROR"] {
        paths[0].refuse(&["ms odd"], errors);
        for round in 0..10 {
            client.set("odd", &round.to_string());
            assert_eq!(client.get("odd"), Some(round.to_string()));
        }
        paths[0].pass_all();
        traffic.pass();
    }
    traffic.finish();
    proxy.settle();
    assert_eq!(proxy.failures(), 0);
}

#[test]
fn the_old_value_on_a_node_that_refuses_a_write_is_never_served() {
    let nodes = Memcached::cluster(3);
    let paths = Interceptor::to_each(&nodes);
    let proxy = Proxy::start(&paths, "");
    let mut client = proxy.client();
    for (write, value) in
        [("set k 0 0 1\r\n2", Some("2")), ("incr k 1", Some("2")), ("delete k", None)]
    {
        paths[2].pass_all();
        client.set("k", "1");
        // Unlike its other errors, memcached gives this one and leaves the old item in place.
        paths[2].refuse(&["ms k "], "SERVER_ERROR Out of memory during read");
        assert!(!client.ask(write).contains("ERROR"));
        for _ in 0..20 {
            assert_eq!(client.get("k").as_deref(), value, "after {write}");
        }
        proxy.settle();
    }
}

#[test]
fn a_node_that_refuses_probes_too_is_down_until_it_serves_again() {
    let nodes = Memcached::cluster(3);
    let paths = Interceptor::to_each(&nodes);
    let mut proxy = Proxy::start(&paths, "");
    proxy.allow(FAILED);
    proxy.allow("node is down");
    let traffic = Traffic::through(proxy.client());
    for (commands, named) in [(EVERY_ITEM_COMMAND, "`m"), (&["ms "], "`ms`")] {
        paths[0].refuse(commands, "SERVER_ERROR disk on fire");
        proxy.wait_for_state("n0", "down");
        let reason = proxy.status()["nodes"][0]["reason"].to_string();
        assert!(reason.contains(named) && reason.contains("disk on fire"), "{reason}");
        traffic.pass();
        paths[0].pass_all();
        proxy.settle();
    }
    traffic.finish();
}

#[test]
fn a_node_that_cannot_serve_is_named_with_the_command_that_it_refused() {
    let node = Memcached::new("n0");
    let path = Interceptor::to(&node);
    for (starts, command) in [
        (&["stats settings"] as &[_], "stats settings"),
        (&["version"], "version"),
        (&["mg "], "mg"),
        (&["ms "], "ms"),
        (&["md "], "md"),
    ] {
        path.refuse(starts, "ERROR");
        let mut proxy = Proxy::start_unsettled([&path], "");
        proxy.expect_log("node is down");
        let reason = format!("it refused `{command}` with \"ERROR\"");
        assert_eq!(proxy.status()["nodes"][0]["reason"], reason);
    }
}

#[test]
fn a_nodes_idle_timeout_closes_no_connection_of_a_sidecar() {
    let node = Memcached::with_args("n0", &["-o", "idle_timeout=2"]);
    let proxy = Proxy::start([&node], "health.interval = '1h'");
    proxy.client().set("k", "v");
    let mut idle = node.client();
    assert_eq!((idle.ask("mn"), idle.rest()), ("MN".into(), String::new()));
    assert_eq!(proxy.client().get("k").unwrap(), "v");
    assert_eq!((node.client().stat("idle_kicks"), proxy.failures()), (1, 0));
}

#[test]
fn a_connection_that_was_closed_while_idle_is_reopened_and_is_no_failure() {
    let nodes = Memcached::cluster(3);
    let relays = Relay::to_each(&nodes);
    let proxy = Proxy::start(&relays, "threads = 1");
    let mut client = proxy.client();
    client.set("n", "0");
    for round in 1..=3 {
        // The worker's, and that for health checks. Polls of the ledger keep the third in use.
        relays.iter().for_each(|relay| relay.close_when_idle(2));
        wait_for("new connections", || relays.iter().all(|relay| relay.open() >= 3));
        assert_eq!(client.ask("incr n 1"), round.to_string());
    }
    assert_eq!(proxy.failures(), 0);
    assert!(proxy.states().values().all(|state| state == "up"));
}

#[test]
fn a_reopened_connection_is_not_used_if_the_node_has_restarted_meanwhile() {
    let (mut nodes, data) = (Memcached::cluster(3), data(100));
    let mut proxy = Proxy::start(&nodes, "");
    proxy.client().write_all(&data, 0, 0);
    wait_for("the connections to age", || nodes[0].client().stat("uptime") > 3);
    proxy.freeze();
    nodes[0].start();
    proxy.thaw();
    proxy.expect_log("node is down");
    proxy.settle();
    assert_eq!(nodes[0].client().count_held(&data), data.len());
}

#[test]
fn a_debt_is_recorded_on_nodes_that_cannot_append_to_their_ledger() {
    let nodes = Memcached::cluster(3);
    let (paths, relay) = (Interceptor::to_each(&nodes[1..]), Relay::to(&nodes[0]));
    let mut proxy =
        Proxy::start([Member::from(&relay), (&paths[0]).into(), (&paths[1]).into()], "");
    proxy.allow("node is down");
    // What extstore answers for an item that is on disk.
    let refuse_appends = |line: &str| line.ends_with(" MA").then(|| "NS\r\n".to_owned());
    paths.iter().for_each(|path| path.set_rule(refuse_appends));
    let other = Proxy::start(&nodes, "");
    relay.cut();
    proxy.client().set("k", "v");
    other.wait_for_state("n0", "syncing");
}
