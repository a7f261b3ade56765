//! What some releases of memcached do, staged so that it shows on any release.

use std::io::{BufRead, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::{io, thread};

use rustix::process::Signal;

use crate::rig::{Member, Memcached, Proxy, data, fake_server, wait_for};

/// A path to `node` on which `rewrite` may replace a line of an answer. `see` gets each line of a
/// command, and tells whether it has answered that itself.
fn path_to(
    node: &Memcached,
    rewrite: impl Fn(&str) -> Option<&'static str> + Clone + Send + Sync + 'static,
    see: impl Fn(&str, &mut TcpStream) -> io::Result<bool> + Send + Sync + 'static,
) -> SocketAddr {
    let target = node.address;
    fake_server(move |near| {
        let mut far = TcpStream::connect(target)?;
        far.set_nodelay(true)?;
        near.get_ref().set_nodelay(true)?;
        let (mut replies, mut to_near) =
            (io::BufReader::new(far.try_clone()?), near.get_ref().try_clone()?);
        let rewrite = rewrite.clone();
        thread::spawn(move || {
            let mut line = Vec::new();
            while replies.read_until(b'\n', &mut line)? > 0 {
                let other = rewrite(&String::from_utf8_lossy(&line));
                to_near.write_all(other.map_or(&line, str::as_bytes))?;
                line.clear();
            }
            io::Result::Ok(())
        });
        let mut line = Vec::new();
        while near.read_until(b'\n', &mut line)? > 0 {
            if !see(&String::from_utf8_lossy(&line), near.get_mut())? {
                far.write_all(&line)?;
            }
            line.clear();
        }
        Ok(())
    })
}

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
        (flag.load(SeqCst) && line.starts_with("STAT cmd_flush ")).then_some("STAT cmd_flush 1\r\n")
    };
    let path = path_to(&nodes[0], count, |_, _| Ok(false));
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
    let hold = move |line: &str, reader: &mut TcpStream| {
        let is_held = line.starts_with("lru_crawler metadump") && flag.swap(false, SeqCst);
        Ok(is_held && sender.send(reader.try_clone()?).is_ok())
    };
    let mut proxy = Proxy::start(with_first_at(path_to(&nodes[0], |_| None, hold), &nodes), "");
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
        line.starts_with("STAT version ").then_some(stats)
    };
    let (last_verb, counts) = (Mutex::new(String::new()), Arc::new([0, 0].map(AtomicUsize::new)));
    let seen = counts.clone();
    let see = move |line: &str, _: &mut TcpStream| {
        let mut last = last_verb.lock().unwrap();
        if line.starts_with("ms watched") {
            seen[usize::from(*last == "mg")].fetch_add(1, SeqCst);
        }
        if line.starts_with("mg watched") || line == "mn\r\n" {
            *last = line[..2].into();
        }
        Ok(false)
    };
    let proxy = Proxy::start(with_first_at(path_to(&nodes[0], pose, see), &nodes), "threads = 1");
    let mut client = proxy.client();
    for turn in 0..50 {
        client.send(format!("mg watched-absent v\r\nms watched{turn} 1\r\nv\r\n"));
        assert_eq!([client.line(), client.line()], ["EN", "HD"]);
    }
    assert_eq!(counts.each_ref().map(|count| count.load(SeqCst)), [50, 0]);
}
