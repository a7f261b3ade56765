//! What the key index costs: the same load on nodes that list their keys, and on nodes that do not.

use std::thread::sleep;
use std::time::Duration;

use crate::load::Workload;
use crate::rounds::measure;
use crate::speed::WORKLOADS;
use crate::subject::{memquorum, nodes, unlisted_nodes};

/// By then the last log has been merged.
const SETTLED_AFTER: Duration = Duration::from_secs(30);

pub fn run() {
    println!("| workload | keys | keys/s, to listing | keys/CPU-s | bytes a key | of its name |");
    println!("|---|--:|--:|--:|--:|--:|");
    for (name, keys) in [("writes", 50_000), ("writes", 1_000_000), ("pipelined", 50_000)] {
        let (_, workload) = WORKLOADS.into_iter().find(|(known, _)| *known == name).unwrap();
        let (workload, clusters) = (Workload { keys, ..workload }, [nodes(3), unlisted_nodes(3)]);
        let sidecars = clusters.each_ref().map(|nodes| memquorum(nodes, ""));
        sidecars.iter().for_each(|(proxy, _)| workload.fill(proxy.address));
        let figures = measure(&sidecars.each_ref().map(|(_, subject)| (*subject, workload)));
        sleep(SETTLED_AFTER);
        let [without, with] = clusters.each_ref().map(|nodes| nodes[0].client().stat("bytes"));
        let names: usize = (0..keys).map(|key| format!("key:{key}").len()).sum();
        println!(
            "| {name} | {keys} | {:.2} | {:.2} | {:.1} | {:.1} |",
            figures[1].keys_per_second / figures[0].keys_per_second,
            figures[1].keys_per_cpu_second / figures[0].keys_per_cpu_second,
            (with as f64 - without as f64) / keys as f64,
            names as f64 / keys as f64,
        );
    }
}
