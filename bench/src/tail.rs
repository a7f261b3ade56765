//! The slowest requests of an open-loop load, on nodes that stall and on nodes that do not.

use std::env;
use std::net::SocketAddr;
use std::time::Duration;

use crate::distance::Distant;
use crate::load::{MIXED, Workload};
use crate::peers::Peer;
use crate::rig::{Client, Memcached};
use crate::subject::{MAJORITY, Subject, memquorum, nodes};
use crate::{open_loop, setting};

const PER_SECOND: u32 = 1000;
const KEYS: Workload = Workload { keys: 1000, ..MIXED };
/// Far above a round trip, and well below a stall.
const SLOW: Duration = Duration::from_millis(10);

type Request = fn(&mut Client, usize);

const REQUESTS: [(&str, Request); 3] = [
    ("get", |client, number| assert!(client.get(&key(number)).is_some())),
    ("set", |client, number| client.set(&key(number), "0")),
    ("touch", |client, number| {
        // Another time to live each time: a `touch` that changes nothing writes nothing.
        let command = format!("touch {} {}", key(number), 3600 + number);
        assert_eq!(client.ask(&command), "TOUCHED");
    }),
];

fn key(number: usize) -> String {
    format!("key:{}", number % KEYS.keys)
}

pub fn run() {
    println!("| nodes | command | subject | p50 ms | p99 ms | p99.9 ms | over {SLOW:?} |");
    println!("|---|---|---|--:|--:|--:|--:|");
    compare("stalling", &REQUESTS, |node, seed| Distant::new(node, 1).stalling(seed));
    compare("steady", &REQUESTS[..2], |node, _| Distant::new(node, 1));
}

fn compare(case: &str, requests: &[(&str, Request)], reach: fn(&Memcached, u64) -> Distant) {
    let clusters = [1, 3, 3, 3, 3].map(nodes);
    let far = clusters.each_ref().map(|nodes| {
        nodes.iter().zip(0..).map(|(node, seed)| reach(node, seed)).collect::<Vec<_>>()
    });
    let sidecars = [memquorum(&far[1], ""), memquorum(&far[2], MAJORITY)];
    let mut peers = vec![("twemproxy", Peer::twemproxy(&far[3]))];
    if let Ok(program) = env::var("MCPROXY") {
        peers.push(("memcached's proxy", Peer::memcached_proxy(&program, &far[4])));
    }
    let direct = Subject::on_first_core(clusters[0][0].pid(), far[0][0].member.address);
    let mut subjects: Vec<(&str, SocketAddr)> = vec![
        ("one memcached", direct.address),
        ("memquorum", sidecars[0].1.address),
        ("memquorum, `writes = \"majority\"`", sidecars[1].1.address),
    ];
    subjects.extend(peers.iter().map(|(name, peer)| (*name, peer.subject.address)));
    subjects.iter().for_each(|&(_, address)| KEYS.fill(address));

    let span = Duration::from_secs(setting("ROUND_SECONDS", 2));
    for (command, request) in requests {
        let mut times = vec![Vec::new(); subjects.len()];
        for _ in 0..setting("ROUNDS", 3) {
            for (&(_, address), times) in subjects.iter().zip(&mut times) {
                times.extend(open_loop::run(address, PER_SECOND, span, request));
            }
        }
        for ((subject, _), mut times) in subjects.iter().zip(times) {
            times.sort_unstable();
            let [p50, p99, p999] =
                [500, 990, 999].map(|nth| times[times.len() * nth / 1000].as_secs_f64() * 1e3);
            let slow = times.iter().filter(|&&time| time > SLOW).count();
            let share = 100.0 * slow as f64 / times.len() as f64;
            println!(
                "| {case} | `{command}` | {subject} | {p50:.1} | {p99:.1} | {p999:.1} | {share:.2}% |"
            );
        }
    }
}
