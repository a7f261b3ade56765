//! What some releases of memcached do, staged so that it shows on any release.

use std::io::Write;
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};

use rustix::process::Signal;

use crate::rig::{Member, Memcached, Proxy, data, rewriting_path, wait_for};

fn with_first_at(address: SocketAddr, nodes: &[Memcached]) -> Vec<Member> {
    [Member::new("n0", address)].into_iter().chain(nodes[1..].iter().map(Member::from)).collect()
}

/// From 1.6.25, a flush can spare what was read in the same second, as the marks always are.
#[test]
fn a_node_whose_marks_outlive_a_flush_is_refilled() {
    let (nodes, data) = (Memcached::cluster(3), data(100));
    let is_flushed = Arc::new(AtomicBool::new(false));
    let flag = is_flushed.clone();
    let count = move |line: &str| {
        (flag.load(SeqCst) && line.starts_with("STAT cmd_flush "))
            .then(|| "STAT cmd_flush 1\r\n".into())
    };
    let path = rewriting_path(&nodes[0], |_, _| None, count);
    let proxy = Proxy::start(with_first_at(path, &nodes), "");
    proxy.client().write_all(&data, 0, 0);
    let mut direct = nodes[0].client();
    wait_for("the receipt of its mark", || {
        // `memquorum mark ledger`
        let size = direct.ask("mg bWVtcXVvcnVtIG1hcmsgbGVkZ2Vy b v");
        let size: usize = size.strip_prefix("VA ").unwrap().parse().unwrap();
        String::from_utf8(direct.bytes(size + 2)).unwrap().matches("receipt ").count() >= 3
    });
    for key in data.keys() {
        assert_eq!(direct.ask(&format!("delete {key}")), "DELETED");
    }
    is_flushed.store(true, SeqCst);
    wait_for("a refill", || direct.count_held(&data) == data.len());
}

/// 1.6.19 to 1.6.25 crash if the reader of a list has gone when its last lines are written.
#[test]
fn a_sidecar_that_is_stopped_reads_a_list_to_its_end() {
    let nodes = Memcached::cluster(3);
    let (is_armed, (sender, asked)) = (Arc::new(AtomicBool::new(false)), mpsc::channel());
    let flag = is_armed.clone();
    let hold = move |line: &str, reader: &TcpStream| {
        let is_held = line.starts_with("lru_crawler metadump") && flag.swap(false, SeqCst);
        (is_held && sender.send(reader.try_clone().unwrap()).is_ok()).then(String::new)
    };
    let path = rewriting_path(&nodes[0], hold, |_| None);
    let mut proxy = Proxy::start(with_first_at(path, &nodes), "");
    is_armed.store(true, SeqCst);
    let mut client = TcpStream::connect(proxy.address).unwrap();
    client.write_all(b"lru_crawler metadump all\r\n").unwrap();
    let mut reader = asked.recv().unwrap();
    // A reset, so that the listing is given up at once.
    socket2::SockRef::from(&client).set_linger(Some(Default::default())).unwrap();
    drop(client);
    proxy.signal(Signal::TERM);
    wait_for("the stop to begin", || proxy.log().contains("draining"));
    // More than the sockets' buffers hold.
    reader.write_all("key=k exp=-1\n".repeat(1 << 20).as_bytes()).unwrap();
    assert!(!proxy.log().contains("stopped"));
    reader.write_all(b"END\r\n").unwrap();
    assert!(proxy.wait_for_exit().success());
}

/// From 1.6.35, such a node can lose its place if a read from disk ends while a value is arriving.
#[test]
fn a_node_with_extstore_finishes_its_reads_before_it_is_sent_a_value() {
    let nodes = Memcached::cluster(1);
    let pose = |line: &str| {
        let stats = "STAT version 1.6.38\r\nSTAT extstore_limit_maxbytes 1\r\n";
        line.starts_with("STAT version ").then(|| stats.into())
    };
    let (last_verb, counts) = (Mutex::new(String::new()), Arc::new([0, 0].map(AtomicUsize::new)));
    let seen = counts.clone();
    let see = move |line: &str, _: &TcpStream| {
        let mut last = last_verb.lock().unwrap();
        if line.starts_with("ms watched") {
            seen[usize::from(*last == "mg")].fetch_add(1, SeqCst);
        }
        if line.starts_with("mg watched") || line == "mn\r\n" {
            *last = line[..2].into();
        }
        None
    };
    let path = rewriting_path(&nodes[0], see, pose);
    let proxy = Proxy::start(with_first_at(path, &nodes), "threads = 1");
    let mut client = proxy.client();
    for turn in 0..50 {
        client.send(format!("mg watched-absent v\r\nms watched{turn} 1\r\nv\r\n"));
        assert_eq!([client.line(), client.line()], ["EN", "HD"]);
    }
    assert_eq!(counts.each_ref().map(|count| count.load(SeqCst)), [50, 0]);
}
