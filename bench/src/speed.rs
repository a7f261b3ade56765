//! memquorum beside one memcached with no proxy, twemproxy and, where `MCPROXY` names a memcached
//! that was built with it, memcached's own proxy.

use std::env;

use crate::chart;
use crate::load::{Commands, MIXED, Workload};
use crate::peers::Peer;
use crate::subject::{Subject, measure, memquorum, nodes};

const fn mix(connections: usize, depth: usize, set_percent: u32, keys_per_get: usize) -> Workload {
    Workload {
        connections,
        depth,
        commands: Commands::GetAndSet { set_percent, keys_per_get },
        ..MIXED
    }
}

pub const WORKLOADS: [(&str, Workload); 7] = [
    ("single", mix(1, 1, 10, 1)),
    ("mixed", MIXED),
    ("pipelined", mix(16, 16, 10, 1)),
    ("writes", mix(16, 16, 100, 1)),
    ("multiget", mix(16, 1, 0, 50)),
    ("large", Workload { value_len: 50_000, keys: 1000, ..mix(16, 1, 10, 1) }),
    ("hot", Workload { value_len: 1000, keys: 1, ..mix(64, 1, 0, 1) }),
];

pub fn run() {
    println!(
        "| workload | subject | keys/s | keys/CPU-s | memquorum's lead | p50 µs | p99 µs | MiB |"
    );
    println!("|---|---|--:|--:|--:|--:|--:|--:|");
    let mut bars = Vec::new();
    for (name, workload) in WORKLOADS {
        let clusters = [nodes(3), nodes(3), nodes(3), nodes(1)];
        let (_proxy, ours) = memquorum(&clusters[0], "");
        let mut peers = vec![("twemproxy", Peer::twemproxy(&clusters[1]))];
        if let Ok(program) = env::var("MCPROXY") {
            peers.push(("memcached's proxy", Peer::memcached_proxy(&program, &clusters[2])));
        }
        let direct = &clusters[3][0];
        let mut subjects = vec![("memquorum", ours)];
        subjects.extend(peers.iter().map(|(name, peer)| (*name, peer.subject)));
        subjects.push(("no proxy", Subject::on_first_core(direct.pid(), direct.address)));

        subjects.iter().for_each(|(_, subject)| workload.fill(subject.address));
        let figures =
            measure(&subjects.iter().map(|&(_, subject)| (subject, workload)).collect::<Vec<_>>());
        for ((subject, _), one) in subjects.iter().zip(&figures) {
            println!(
                "| {name} | {subject} | {:.0} | {:.0} | {:.2} | {:.0} | {:.0} | {:.0} |",
                one.keys_per_second,
                one.keys_per_cpu_second,
                figures[0].keys_per_cpu_second / one.keys_per_cpu_second,
                one.p50_micros,
                one.p99_micros,
                one.peak_mib,
            );
        }
        let proxies = subjects.iter().zip(&figures).take(1 + peers.len());
        bars.push((
            name,
            proxies.map(|((subject, _), one)| (*subject, one.keys_per_cpu_second)).collect(),
        ));
    }
    if let Ok(path) = env::var("CHART") {
        std::fs::write(path, chart::draw(&bars)).unwrap();
    }
}
