//! Load, with a node killed or frozen every few seconds. Any error or miss ends it.

use std::thread;
use std::time::{Duration, Instant};

use crate::load::{MIXED, Workload};
use crate::setting;
use crate::subject::{memquorum, nodes};

pub fn run() {
    let span = Duration::from_secs(setting("SOAK_SECONDS", 600));
    let mut nodes = nodes(3);
    let (proxy, subject) = memquorum(&nodes, "");
    let load = Workload { connections: 16, depth: 4, keys: 20_000, ..MIXED };
    load.fill(proxy.address);
    let (started, mut reports) = (Instant::now(), 0);
    println!("| seconds | faults | MiB | open files |\n|--:|--:|--:|--:|");
    let clients = thread::spawn(move || load.run_for(subject.address, span));
    for fault in (0..).take_while(|_| !clients.is_finished()) {
        let (node, frozen) = (&mut nodes[fault % 3], fault % 2 == 1);
        if frozen {
            node.freeze()
        } else {
            node.kill()
        }
        // Updates and short connections have memory of their own to leak.
        for i in 0..300 {
            let mut client = proxy.client();
            let key = format!("lock:{fault}:{i}");
            assert_eq!(client.store("add", &key, "1", 30), "STORED");
            assert_eq!(client.ask(&format!("incr {key} 1")), "2");
            assert_eq!(client.ask(&format!("delete {key}")), "DELETED");
        }
        if frozen {
            node.thaw()
        } else {
            node.start()
        }
        proxy.settle();
        thread::sleep(Duration::from_secs(10));
        if started.elapsed() >= span / 10 * reports {
            reports += 1;
            let (seconds, mib) = (started.elapsed().as_secs(), subject.mib("VmRSS"));
            println!("| {seconds} | {} | {mib:.1} | {} |", fault + 1, subject.open_files());
        }
    }
    let served = clients.join().unwrap();
    println!("{} keys served, p99 {:.1?}", served.keys, served.percentile(99));
}
