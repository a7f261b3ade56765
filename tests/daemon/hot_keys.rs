//! Coalescing, the near cache and loaders.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex, RwLock};
use std::thread;

use crate::replication::race;
use crate::rig::{Memcached, Proxy, wait_for};

/// Answers by the end of the path, and holds back `…slow` for as long as `gate` is locked.
struct Origin {
    port: u16,
    paths: Arc<Mutex<Vec<String>>>,
    gate: Arc<RwLock<()>>,
}

impl Origin {
    fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        let origin = Self { port, paths: Arc::default(), gate: Arc::default() };
        let (paths, gate) = (origin.paths.clone(), origin.gate.clone());
        thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let (paths, gate) = (paths.clone(), gate.clone());
                thread::spawn(move || {
                    let lines = BufReader::new(&stream).lines().map_while(Result::ok);
                    let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
                    let path = head[0].split(' ').nth(1).unwrap().to_owned();
                    paths.lock().unwrap().push(path.clone());
                    if path.ends_with("slow") {
                        drop(gate.read());
                    }
                    let (status, body) = match path.rsplit("%3A").next().unwrap() {
                        "absent" => ("404 Not Found", String::new()),
                        "broken" => ("503 Unavailable", "sorry".into()),
                        "moved" => ("302 Found\r\nLocation: /elsewhere", String::new()),
                        "huge" => ("200 OK", "x".repeat(2 << 20)),
                        _ => ("200 OK", path),
                    };
                    let length = body.len();
                    let _ = write!(
                        stream,
                        "HTTP/1.1 {status}\r\nContent-Length: {length}\r\n\r\n{body}"
                    );
                });
            }
        });
        origin
    }

    fn loader(&self, more: &str) -> String {
        let url = format!("http://127.0.0.1:{}/cache/{{key}}", self.port);
        format!("[[loader]]\nprefix = \"p:\"\nurl = \"{url}\"\nttl = \"5m\"\n{more}\n")
    }

    fn asked(&self) -> usize {
        self.paths.lock().unwrap().len()
    }
}

fn node_reads(nodes: &[Memcached]) -> u64 {
    nodes.iter().map(|node| node.client().stat("cmd_get")).sum()
}

#[test]
fn five_thousand_pipelined_gets_of_one_key_cost_the_nodes_under_a_thousand_reads() {
    let nodes = Memcached::cluster(3);
    let proxy = Proxy::start(&nodes, "");
    let mut client = proxy.client();
    client.set("k", "v");
    let (before, reply) = (node_reads(&nodes), "VALUE k 0 1\r\nv\r\nEND\r\n");
    client.send("get k\r\n".repeat(5000));
    assert!(client.bytes(5000 * reply.len()) == reply.repeat(5000).as_bytes());
    let reads = node_reads(&nodes) - before;
    println!("{reads} reads on the nodes");
    assert!(reads < 1000);
}

#[test]
fn a_coalesced_read_never_misses_an_acknowledged_write() {
    let nodes = Memcached::cluster(3);
    let proxies = [Proxy::start(&nodes, "threads = 1"), Proxy::start(&nodes, "")];
    race(&proxies[..1], 5, |me, mut reader| {
        let mut writer = proxies[1].client();
        for round in 0..300 {
            if me == 0 {
                writer.set("k", &round.to_string());
                assert_eq!(reader.get("k"), Some(round.to_string()));
            } else {
                reader.fetch(&format!("get{}", " k".repeat(20))).unwrap();
            }
        }
    });
}

#[test]
fn the_near_cache_sees_its_own_sidecars_writes_at_once_and_others_after_its_ttl() {
    let nodes = Memcached::cluster(3);
    let near =
        |ttl| format!("threads = 2\nnear_cache = {{ prefixes = [\"f:\"], ttl = \"{ttl}\" }}");
    let (long, short) = (Proxy::start(&nodes, &near("60s")), Proxy::start(&nodes, &near("200ms")));
    let [mut reader, mut writer] = [long.client(), long.client()];
    for (write, value) in [
        ("set f:n 0 0 1\r\n1", Some("1")),
        ("incr f:n 1", Some("2")),
        ("touch f:n -1", None),
        ("add f:n 0 0 1\r\n3", Some("3")),
        ("flush_all", None),
        ("set f:n 0 0 1\r\n4", Some("4")),
        ("delete f:n", None),
        ("set f:n 0 0 1\r\n5", Some("5")),
    ] {
        writer.ask(write);
        assert!((0..2).all(|_| reader.get("f:n").as_deref() == value), "after {write}");
    }
    assert_eq!(long.metric("memquorum_near_cache_hits_total"), 5.0);
    assert_eq!(short.client().get("f:n").unwrap(), "5");
    short.client().set("f:n", "6");
    assert_eq!(reader.get("f:n").unwrap(), "5");
    writer.set("f:n", "7");
    wait_for("the entry to lapse", || short.client().get("f:n").unwrap() == "7");
}

#[test]
fn sixty_clients_on_three_sidecars_ask_the_origin_once() {
    let (nodes, origin) = (Memcached::cluster(3), Origin::start());
    let proxies = [(); 3].map(|()| Proxy::start(&nodes, &origin.loader("timeout = \"20s\"")));
    let closed = origin.gate.write().unwrap();
    let mut clients: Vec<_> = proxies.iter().cycle().take(60).map(Proxy::client).collect();
    clients.iter_mut().for_each(|client| client.send("mg p:slow v t\r\n"));
    wait_for("the load", || origin.asked() > 0);
    assert_eq!(proxies[0].client().get("p:other").unwrap(), "/cache/p%3Aother");
    drop(closed);
    for client in &mut clients {
        let ttl: u32 = client.line().strip_prefix("VA 15 t").unwrap().parse().unwrap();
        assert!((270..=300).contains(&ttl) && client.line() == "/cache/p%3Aslow");
    }
    assert_eq!(origin.asked(), 2);
    assert!(nodes.iter().all(|node| node.client().get("p:slow").unwrap().ends_with("slow")));
}

#[test]
fn a_set_or_delete_during_a_load_wins_over_it() {
    let (nodes, origin) = (Memcached::cluster(3), Origin::start());
    let (loading, other) =
        (Proxy::start(&nodes, &origin.loader("timeout = \"20s\"")), Proxy::start(&nodes, ""));
    for (key, write, kept) in
        [("p:1slow", "set p:1slow 0 0 3\r\nnew", Some("new")), ("p:2slow", "delete p:2slow", None)]
    {
        let (closed, asked, mut client) =
            (origin.gate.write().unwrap(), origin.asked(), loading.client());
        let reading = thread::spawn(move || client.get(key));
        wait_for("the load", || origin.asked() > asked);
        other.client().ask(write);
        drop(closed);
        assert_eq!(reading.join().unwrap().as_deref(), kept);
        assert_eq!(other.client().get(key).as_deref(), kept);
    }
}

#[test]
fn the_lease_of_a_dead_sidecar_runs_out() {
    let (nodes, origin) = (Memcached::cluster(3), Origin::start());
    let [mut dying, heir] =
        [(); 2].map(|()| Proxy::start(&nodes, &origin.loader("timeout = \"2s\"")));
    let (closed, mut client) = (origin.gate.write().unwrap(), dying.client());
    client.send("get p:slow\r\n");
    wait_for("the load", || origin.asked() > 0);
    dying.kill();
    drop(closed);
    assert_eq!(heir.client().get("p:slow").unwrap(), "/cache/p%3Aslow");
}

#[test]
fn a_404_is_remembered_and_a_failed_load_is_a_miss_that_stores_nothing() {
    let (nodes, origin) = (Memcached::cluster(3), Origin::start());
    let mut proxy = Proxy::start(&nodes, &origin.loader("miss_ttl = \"30s\""));
    let (mut client, _closed) = (proxy.client(), origin.gate.write().unwrap());
    assert!((0..5).all(|_| client.get("p:absent").is_none()));
    assert_eq!(origin.asked(), 1);
    for key in ["p:broken", "p:broken", "p:moved", "p:huge", "p:slow", "p:/../../admin"] {
        assert_eq!(client.get(key), None);
    }
    assert_eq!(origin.asked(), 6);
    assert_eq!(client.get("p:@x/?a#b").unwrap(), "/cache/p%3A%40x%2F%3Fa%23b");
    proxy.expect_log("a load failed: the origin answered 503");
    proxy.allow("a load failed");
    for key in ["p:absent", "p:broken", "p:huge"] {
        assert_eq!(client.store("add", key, "v", 0), "STORED");
    }
}

#[test]
fn no_more_loads_run_at_once_than_are_allowed() {
    let (nodes, origin) = (Memcached::cluster(3), Origin::start());
    let proxy = Proxy::start(&nodes, &origin.loader("timeout = \"20s\"\nconcurrency = 2"));
    let (closed, mut client) = (origin.gate.write().unwrap(), proxy.client());
    let keys: Vec<String> = (0..10).map(|i| format!("p:{i}slow")).collect();
    let command = format!("get {}", keys.join(" "));
    let reading = thread::spawn(move || client.fetch(&command).unwrap().len());
    wait_for("every lease", || keys.iter().all(|key| nodes[2].client().get(key).is_some()));
    wait_for("the loads", || origin.asked() >= 2);
    assert_eq!(origin.asked(), 2);
    drop(closed);
    assert_eq!(reading.join().unwrap(), 10);
}
