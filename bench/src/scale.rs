//! How the cost of a key grows with connections, nodes, keys in a `get`, the command and a fault.

use crate::load::{Commands, MIXED, Workload};
use crate::rounds::measure;
use crate::speed::WORKLOADS;
use crate::subject::{Subject, memquorum, memquorum_with_timeout, nodes};

fn compare(cases: &[(&str, Subject, Workload)]) {
    cases.iter().for_each(|(_, subject, workload)| workload.fill(subject.address));
    let figures = measure(
        &cases.iter().map(|&(_, subject, workload)| (subject, workload)).collect::<Vec<_>>(),
    );
    for ((name, ..), one) in cases.iter().zip(&figures) {
        let (micros, ratio) = (
            1e6 / one.keys_per_cpu_second,
            figures[0].keys_per_cpu_second / one.keys_per_cpu_second,
        );
        println!("| {name} | {micros:.2} | {ratio:.2} |");
    }
}

pub fn run() {
    println!("| case | CPU µs per key | to the first of its group |\n|---|--:|--:|");
    crate::memory::allow_many_files();
    let (pipelined, writes) = (WORKLOADS[2].1, WORKLOADS[3].1);
    let three = nodes(3);
    let (_proxy, subject) = memquorum(&three, "");
    compare(&[
        ("`mixed`, 64 connections", subject, MIXED),
        ("`mixed`, 5,000 connections", subject, Workload { connections: 5000, ..MIXED }),
    ]);
    let get = |keys_per_get| Workload {
        connections: 4,
        commands: Commands::GetAndSet { set_percent: 0, keys_per_get },
        ..MIXED
    };
    compare(&[
        ("`get` of 100 keys", subject, get(100)),
        ("`get` of 10,000 keys", subject, get(10_000)),
    ]);
    {
        let thirty = nodes(30);
        // They share one core, on which they all set up their first pages of memory at once.
        let (_proxy, wide) = memquorum_with_timeout(&thirty, "1s", "replication.replicas = 3");
        compare(&[
            ("`pipelined`, 3 nodes", subject, pipelined),
            ("`pipelined`, 30 nodes", wide, pipelined),
        ]);
        compare(&[("`mixed`, 3 nodes", subject, MIXED), ("`mixed`, 30 nodes", wide, MIXED)]);
    }
    let mut other = nodes(3);
    let (_proxy, second) = memquorum(&other, "");
    compare(&[
        ("`set`", subject, writes),
        ("`incr`", second, Workload { commands: Commands::Incr, ..writes }),
        ("`cas`", subject, Workload { commands: Commands::Cas, ..writes }),
    ]);
    other[0].kill();
    compare(&[
        ("`pipelined`, all up", subject, pipelined),
        ("`pipelined`, one node down", second, pipelined),
    ]);
    compare(&[("`writes`, all up", subject, writes), ("`writes`, one node down", second, writes)]);
}
