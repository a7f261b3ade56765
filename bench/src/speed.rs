//! memquorum beside other proxies and no proxy, on workloads of `get` and `set`.

use std::env;

use crate::chart;
use crate::lineup::{COST_HEADINGS, Entry, Lineup, NO_PROXY};
use crate::load::{Commands, MIXED, Workload};
use crate::rounds::{Case, round_span, take_turns};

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
        "| workload | subject | keys/s | keys/CPU-s | memquorum's lead | p50 µs | p99 µs | MiB \
         | {COST_HEADINGS} |"
    );
    println!("|---|---|--:|--:|--:|--:|--:|--:|--:|--:|--:|--:|");
    let span = round_span(2);
    let mut bars = Vec::new();
    for (name, workload) in WORKLOADS {
        let lineup = Lineup::start();
        let cases: Vec<Case> = lineup.entries.iter().map(Entry::case).collect();
        cases.iter().for_each(|case| workload.fill(case.subject.address));
        let figures =
            take_turns(&cases, span, |case, _| workload.run_for(cases[case].subject.address, span));
        for (entry, one) in lineup.entries.iter().zip(&figures) {
            println!(
                "| {name} | {} | {:.0} | {:.0} | {:.2} | {:.0} | {:.0} | {:.0} | {} |",
                entry.name,
                one.keys_per_second,
                one.keys_per_cpu_second,
                figures[0].keys_per_cpu_second / one.keys_per_cpu_second,
                one.p50_micros,
                one.p99_micros,
                one.peak_mib,
                entry.cost_cells(one),
            );
        }
        let proxies =
            lineup.entries.iter().zip(&figures).filter(|(entry, _)| entry.name != NO_PROXY);
        bars.push((
            name,
            proxies.map(|(entry, one)| (entry.name, one.keys_per_cpu_second)).collect(),
        ));
    }
    if let Ok(path) = env::var("CHART") {
        std::fs::write(path, chart::draw(&bars)).unwrap();
    }
}
