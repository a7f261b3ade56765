//! Each kind of source, against a loopback server or a hosts file that plays it.

mod config_endpoint;
mod dns;
#[cfg(feature = "elasticache")]
mod elasticache;

use crate::rig::{Memcached, Proxy, Traffic, wait_for};

const SETTINGS: &str =
    "discovery.interval = '50ms'\nhealth.interval = '100ms'\nreplication.timeout = '1s'\n";
const FAILING: &str = "a source is failing";
const ONE_NODE: &str = "the sources list only 1 of the 3 nodes";
const TWO_NODES: &str = "the sources list only 2 of the 3 nodes";

fn addresses(nodes: &[Memcached]) -> Vec<String> {
    nodes.iter().map(|node| node.address.to_string()).collect()
}

#[track_caller]
fn wait_for_source_error(proxy: &Proxy, text: &str) {
    wait_for(&format!("a source to report {text:?}"), || {
        let status = proxy.status();
        let sources = status["sources"].as_array().unwrap();
        sources.iter().any(|source| source["error"].as_str().is_some_and(|e| e.contains(text)))
    });
}

/// Under traffic, a node is added, one is removed, and the source fails and returns. `proxy` starts
/// on the first three of four nodes. `list` sets what the source says; `None` takes it down.
fn follows_its_source(mut proxy: Proxy, nodes: &[Memcached], list: impl Fn(Option<&[Memcached]>)) {
    proxy.settle_on(&addresses(&nodes[..3]));
    let traffic = Traffic::through(proxy.client());
    for listed in [nodes, &nodes[1..]] {
        traffic.pass();
        list(Some(listed));
        proxy.settle_on(&addresses(listed));
    }
    for trouble in [None, Some(&[][..])] {
        list(trouble);
        wait_for_source_error(&proxy, "");
        proxy.expect_log(FAILING);
        traffic.pass();
        proxy.settle_on(&addresses(&nodes[1..]));
        assert_eq!(proxy.status()["sources"][0]["nodes"], 3);

        list(Some(&nodes[1..]));
        wait_for("the source to recover", || proxy.status()["sources"][0]["error"].is_null());
    }
    traffic.finish();
    assert_eq!(proxy.log().matches(FAILING).count(), 2, "each failure is logged once");
}
