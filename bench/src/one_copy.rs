//! A plain cache beside twemproxy. Each spreads one copy of each key over three nodes.

use crate::peers::Peer;
use crate::rounds::measure;
use crate::speed::WORKLOADS;
use crate::subject::{memquorum, nodes};

pub fn run() {
    println!("| workload | keys/CPU-s | twemproxy's | ratio |");
    println!("|---|--:|--:|--:|");
    for (name, workload) in WORKLOADS {
        let clusters = [nodes(3), nodes(3)];
        let (_proxy, ours) = memquorum(&clusters[0], "replication.replicas = 1");
        let twemproxy = Peer::twemproxy(&clusters[1]);
        let cases = [ours, twemproxy.subject].map(|subject| (subject, workload));
        cases.iter().for_each(|(subject, _)| workload.fill(subject.address));
        let figures = measure(&cases);
        let [own, other] = [0, 1].map(|case| figures[case].keys_per_cpu_second);
        println!("| {name} | {own:.0} | {other:.0} | {:.2} |", own / other);
    }
}
