//! Memory under idle connections, and under clients that never read.

use std::io::Write;
use std::net::TcpStream;
use std::thread;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::load::{MIXED, Workload};
use crate::rig::data;
use crate::subject::{memquorum, nodes};

const SPAN: Duration = Duration::from_secs(5);

pub fn allow_many_files() {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
}

pub fn run() {
    allow_many_files();
    idle_connections();
    [1, 10].into_iter().for_each(clients_that_never_read);
}

fn idle_connections() {
    let nodes = nodes(3);
    let (proxy, subject) = memquorum(&nodes, "");
    let data = data(50);
    proxy.client().write_all(&data, 0, 0);
    let request = format!("get {}\r\n", data.keys().cloned().collect::<Vec<_>>().join(" "));
    let connect = |_| {
        let mut stream = TcpStream::connect(proxy.address).unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        stream.peek(&mut [0]).unwrap();
        stream
    };
    let idle: Vec<TcpStream> = (0..10_000).map(connect).collect();
    println!("{} idle connections, each used once: {:.0} MiB", idle.len(), subject.mib("VmHWM"));
}

fn clients_that_never_read(count: usize) {
    let nodes = nodes(3);
    let (proxy, subject) = memquorum(&nodes, "");
    let others = Workload { connections: 4, ..MIXED };
    others.fill(proxy.address);
    let large = (0..300).map(|i| (format!("large:{i}"), Some("x".repeat(1_000_000)))).collect();
    proxy.client().write_all(&large, 0, 0);
    let requests: String = (0..30_000).map(|i| format!("get large:{}\r\n", i % 300)).collect();

    let alone = others.run_for(proxy.address, SPAN).percentile(99);
    let beside = thread::scope(|scope| {
        let flood = || {
            let mut stream = TcpStream::connect(proxy.address).unwrap();
            stream.set_write_timeout(Some(SPAN / 4)).unwrap();
            let _ = (0..2000).try_for_each(|_| stream.write_all(requests.as_bytes()));
            stream
        };
        let floods: Vec<_> = (0..count).map(|_| scope.spawn(flood)).collect();
        let p99 = others.run_for(proxy.address, SPAN).percentile(99);
        floods.into_iter().for_each(|flood| drop(flood.join().unwrap()));
        p99
    });
    println!(
        "{count} asking for 1 MB values and never reading: {:.0} MiB; others' p99 {beside:.0?}, alone {alone:.0?}",
        subject.mib("VmHWM")
    );
}
