//! Crowds of clients, against the one budget for their memory.

use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::net::TcpStream;
use std::{fs, thread};

use crate::rig::{Memcached, PATIENCE, Proxy, wait_for};

const MIB: usize = 1 << 20;
const VALUE: usize = 1_000_000;
/// The budget of 8 MiB, one request beyond it, and what the allocator keeps. Each crowd that is
/// held to this asks for more than twice as much.
const MOST_GROWTH: usize = 48 * MIB;
const USED: &str = "memquorum_client_memory_bytes";
const WAITS: &str = "memquorum_client_memory_waits_total";
const STALLS: &str = "memquorum_client_memory_stalls_total";

struct Scene {
    proxy: Proxy,
    nodes: Vec<Memcached>,
    peak_at_start: usize,
}

impl Scene {
    fn with_budget(budget: &str) -> Self {
        let nodes = Memcached::cluster(3);
        let mut proxy = Proxy::start(&nodes, &settings(budget));
        proxy.allow("clients.max_memory");
        proxy.client().set("big", &"x".repeat(VALUE));
        Self { peak_at_start: peak_memory(&proxy), proxy, nodes }
    }

    /// Clients that each send as much of `request` as their socket takes, and then do nothing.
    fn crowd(&self, clients: usize, request: impl AsRef<[u8]>) -> Vec<TcpStream> {
        let start = |_| {
            let mut stream = TcpStream::connect(self.proxy.address).unwrap();
            stream.set_nonblocking(true).unwrap();
            if let Err(error) = stream.write_all(request.as_ref()) {
                assert_eq!(error.kind(), ErrorKind::WouldBlock);
            }
            stream
        };
        (0..clients).map(start).collect()
    }

    fn wait_for_some(&self, metric: &str) {
        wait_for(metric, || self.proxy.metric(metric) > 0.0);
    }

    fn assert_bounded(&self) {
        let growth = peak_memory(&self.proxy) - self.peak_at_start;
        assert!(growth < MOST_GROWTH, "the sidecar grew by {} MiB", growth / MIB);
    }

    /// Others are served while the crowd stays, and all of its memory comes back when it leaves.
    fn outlast(&self, crowd: Vec<TcpStream>) {
        self.wait_for_some(WAITS);
        let mut other = self.proxy.client();
        for value in ["small".into(), "y".repeat(VALUE)] {
            other.set("other", &value);
            assert!(other.get("other") == Some(value));
        }
        self.wait_for_some(STALLS);
        self.assert_bounded();
        drop(crowd);
        wait_for("the memory to come back", || self.proxy.metric(USED) == 0.0);
    }
}

fn settings(budget: &str) -> String {
    format!("threads = 2\nreplication.timeout = '1m'\nclients.max_memory = '{budget}'")
}

fn peak_memory(proxy: &Proxy) -> usize {
    let status = fs::read_to_string(format!("/proc/{}/status", proxy.pid())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<usize>().unwrap() * 1024
}

fn most_of_a_value(head: impl AsRef<[u8]>) -> Vec<u8> {
    [head.as_ref(), &vec![b'x'; VALUE - 1000]].concat()
}

fn long_get(bytes: usize) -> String {
    format!("get{}", format!(" {:0>250}", 0).repeat(bytes / 251))
}

#[test]
fn unfinished_values_are_bounded_in_every_protocol() {
    let mut binary = [0; 33];
    binary[..5].copy_from_slice(&[0x80, 0x01, 0, 1, 8]);
    binary[8..12].copy_from_slice(&(VALUE as u32 + 9).to_be_bytes());
    binary[32] = b'k';
    let scene = Scene::with_budget("8MiB");
    let heads = [&b"set k 0 0 1000000\r\n"[..], b"ms k 1000000\r\n", &binary];
    let crowds = heads.into_iter().flat_map(|head| scene.crowd(60, most_of_a_value(head)));
    scene.outlast(crowds.collect());
}

#[test]
fn unfinished_get_lines_are_bounded() {
    let scene = Scene::with_budget("8MiB");
    scene.outlast(scene.crowd(100, long_get(2 * MIB)));
}

#[test]
fn replies_and_requests_of_clients_that_never_read_are_bounded() {
    let scene = Scene::with_budget("8MiB");
    scene.outlast(scene.crowd(60, "get big\r\n".repeat(200_000)));
}

#[test]
fn many_clients_that_each_hold_a_little_count_too() {
    let scene = Scene::with_budget("256KiB");
    let crowd = scene.crowd(300, format!("set k 0 0 4000\r\n{}", "x".repeat(3000)));
    scene.wait_for_some(WAITS);
    assert!(scene.proxy.metric(USED) < 300.0 * 1024.0);
    scene.outlast(crowd);
}

#[test]
fn values_that_wait_for_the_nodes_are_bounded_and_then_all_stored() {
    let scene = Scene::with_budget("8MiB");
    scene.nodes.iter().for_each(Memcached::freeze);
    thread::scope(|scope| {
        for size in [8000, VALUE].repeat(60) {
            let (mut client, count) = (scene.proxy.client(), (VALUE / size).min(100));
            scope.spawn(move || {
                client.send(format!("set k 0 0 {size}\r\n{}\r\n", "x".repeat(size)).repeat(count));
                assert!((0..count).all(|_| client.line() == "STORED"));
            });
        }
        wait_for("most clients to wait", || scene.proxy.metric(WAITS) >= 60.0);
        scene.nodes.iter().for_each(Memcached::thaw);
    });
    scene.assert_bounded();
}

#[test]
fn honest_clients_with_large_requests_are_all_served_in_turn() {
    let scene = Scene::with_budget("2MiB");
    thread::scope(|scope| {
        for id in 0..40 {
            let (mut client, key) = (scene.proxy.client(), format!("key:{id}"));
            scope.spawn(move || {
                let value = format!("{id:04}").repeat(VALUE / 4);
                client.set(&key, &value);
                let found = client.fetch(&format!("{} {key} big", long_get(200_000))).unwrap();
                assert!(found[&key].data == value.as_bytes() && found["big"].data.len() == VALUE);
            });
        }
    });
    assert!(scene.proxy.metric(WAITS) > 0.0);
    assert_eq!(scene.proxy.metric(STALLS), 0.0);
}

#[test]
fn the_largest_requests_work_under_the_smallest_budget() {
    let scene = Scene::with_budget("1KiB");
    let found = scene.proxy.client().fetch(&format!("{} big", long_get(16 * MIB - 10))).unwrap();
    assert_eq!(found["big"].data.len(), VALUE);
}

#[test]
fn a_reply_with_no_room_follows_the_small_one_before_it() {
    let scene = Scene::with_budget("1MiB");
    let mut client = scene.proxy.client();
    client.set("small", "v");
    assert_eq!(client.fetch("get small big missing big").unwrap().len(), 2);
}

#[test]
fn small_requests_do_not_wait_behind_large_ones() {
    let scene = Scene::with_budget("8MiB");
    let _crowd = scene.crowd(100, most_of_a_value("set k 0 0 1000000\r\n"));
    wait_for("the crowd to wait", || scene.proxy.metric(WAITS) >= 90.0);
    let mut client = scene.proxy.client();
    let keys = Vec::from_iter((0..100).map(|n| format!("key:{n}")));
    keys.iter().for_each(|key| client.set(key, &"v".repeat(4000)));
    assert_eq!(client.fetch(&format!("get {}", keys.join(" "))).unwrap().len(), keys.len());
    assert!(scene.proxy.metric(WAITS) <= 101.0, "only the crowd and the first value have waited");
}

#[test]
fn a_stalled_set_is_refused_as_memcached_refuses_it() {
    let scene = Scene::with_budget("1KiB");
    let mut stalled = scene.proxy.client();
    stalled.send(most_of_a_value("set big 0 0 1000000\r\n"));
    wait_for("the value to be held", || scene.proxy.metric(USED) > VALUE as f64 / 2.0);
    scene.proxy.client().set("other", &"y".repeat(VALUE));
    assert_eq!(stalled.line(), "SERVER_ERROR out of memory storing object");
    stalled.send(format!("{}\r\n", "x".repeat(1000)));
    assert_eq!(stalled.get("big"), None);
}

#[test]
fn a_stalled_line_is_told_why_its_connection_closes() {
    let scene = Scene::with_budget("1KiB");
    let mut stalled = TcpStream::connect(scene.proxy.address).unwrap();
    stalled.set_read_timeout(Some(PATIENCE)).unwrap();
    stalled.write_all(long_get(100_000).as_bytes()).unwrap();
    wait_for("the line to be held", || scene.proxy.metric(USED) > 100_000.0);
    scene.proxy.client().set("other", &"y".repeat(VALUE));
    let lines = Vec::from_iter(BufReader::new(stalled).lines().map(Result::unwrap));
    assert_eq!(lines, ["SERVER_ERROR out of memory reading request"]);
}

#[test]
fn a_reload_changes_the_budget() {
    let mut scene = Scene::with_budget("1KiB");
    scene.proxy.reload_with(&scene.nodes, &settings("64MiB"));
    assert_eq!(scene.proxy.metric("memquorum_client_memory_limit_bytes"), (64 * MIB) as f64);
    let waits = scene.proxy.metric(WAITS);
    let _crowd = scene.crowd(20, most_of_a_value("set k 0 0 1000000\r\n"));
    wait_for("every value to be held", || scene.proxy.metric(USED) > 19.5 * VALUE as f64);
    assert_eq!(scene.proxy.metric(WAITS), waits);
}
