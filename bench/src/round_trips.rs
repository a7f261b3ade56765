//! What one client waits for when the nodes are far away, and when one is farther than the others.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use crate::distance::Distant;
use crate::rig::{Client, Data};
use crate::subject::{MAJORITY, memquorum, nodes};

const REPEATS: usize = 25;

/// Each is given a key that holds "1".
type Operation = fn(&mut Client, &str);

const OPERATIONS: [(&str, Operation); 10] = [
    ("`get`", |client, key| assert!(client.get(key).is_some())),
    ("`set`", |client, key| client.set(key, "2")),
    ("`incr`", |client, key| assert_eq!(client.ask(&format!("incr {key} 1")), "2")),
    ("a locked session", locked_session),
    ("`add` of a new key", |client, key| lock(client, key)),
    ("`add` of a key that exists", |client, key| {
        assert_eq!(client.store("add", key, "2", 0), "NOT_STORED");
    }),
    ("`delete`", |client, key| assert_eq!(client.ask(&format!("delete {key}")), "DELETED")),
    ("`delete` of a missing key", |client, key| {
        assert_eq!(client.ask(&format!("delete no.{key}")), "NOT_FOUND");
    }),
    ("`touch`", |client, key| assert_eq!(client.ask(&format!("touch {key} 600")), "TOUCHED")),
    ("`gets` and `cas`", |client, key| {
        let (_, token) = client.gets(key).unwrap();
        assert_eq!(client.cas(key, "2", token), "STORED");
    }),
];

fn lock(client: &mut Client, key: &str) {
    assert_eq!(client.store("add", &format!("lock.{key}"), "1", 30), "STORED");
}

/// One page view of a PHP application.
fn locked_session(client: &mut Client, key: &str) {
    lock(client, key);
    assert!(client.get(key).is_some());
    assert_eq!(client.store("set", key, "1", 1440), "STORED");
    assert_eq!(client.ask(&format!("delete lock.{key}")), "DELETED");
}

/// The mean time of an operation at `address`, on new keys that were just set at `written_at`.
fn wait(address: SocketAddr, written_at: SocketAddr, operation: Operation) -> f64 {
    static KEYS: AtomicUsize = AtomicUsize::new(0);
    let entry = |_| (format!("key:{}", KEYS.fetch_add(1, Ordering::Relaxed)), Some("1".into()));
    let data: Data = (0..REPEATS).map(entry).collect();
    Client::connect(written_at).write_all(&data, 0, 0);
    // Until a slow node has them too.
    std::thread::sleep(Duration::from_millis(100));
    let (mut client, started) = (Client::connect(address), Instant::now());
    data.keys().for_each(|key| operation(&mut client, key));
    started.elapsed().as_secs_f64() / REPEATS as f64
}

pub fn run() {
    far_nodes();
    println!();
    one_slow_node();
}

fn far_nodes() {
    println!("| operation | this sidecar wrote the key | another did |\n|---|--:|--:|");
    let nodes = nodes(4);
    let far: Vec<Distant> = nodes.iter().map(|node| Distant::new(node, 10)).collect();
    let sidecars = [(); 2].map(|()| memquorum(&far[1..], ""));
    let (direct, [own, other]) = (far[0].member.address, sidecars.each_ref().map(|s| s.1.address));
    for (name, operation) in OPERATIONS {
        let plain = wait(direct, direct, operation);
        let [recalled, unseen] = [own, other].map(|writer| wait(own, writer, operation) / plain);
        println!("| {name} | {recalled:.1} | {unseen:.1} |");
    }
}

/// The worst of the three nodes to be the slow one, as a multiple of the wait with none.
fn one_slow_node() {
    println!("| operation | `writes = \"all\"` | `writes = \"majority\"` |\n|---|--:|--:|");
    let operations = &OPERATIONS[..4];
    let waits = |settings: &str, slow: Option<usize>| -> Vec<f64> {
        let nodes = nodes(3);
        let reach = |(place, node)| Distant::new(node, if Some(place) == slow { 30 } else { 4 });
        let far: Vec<Distant> = nodes.iter().enumerate().map(reach).collect();
        let (_proxy, sidecar) = memquorum(&far, settings);
        let time =
            |&(_, operation): &(&str, Operation)| wait(sidecar.address, sidecar.address, operation);
        // For the sidecar to learn which node is slow.
        time(&operations[0]);
        operations.iter().map(time).collect()
    };
    let [all, majority] = ["", MAJORITY].map(|settings| {
        let (healthy, degraded) =
            (waits(settings, None), [0, 1, 2].map(|n| waits(settings, Some(n))));
        let worst = |nth: usize| degraded.iter().map(|waits| waits[nth]).fold(0.0, f64::max);
        (0..operations.len()).map(|nth| worst(nth) / healthy[nth]).collect::<Vec<_>>()
    });
    for (nth, (name, _)) in operations.iter().enumerate() {
        println!("| {name} | {:.1} | {:.1} |", all[nth], majority[nth]);
    }
}
