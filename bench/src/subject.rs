//! A process under measurement.

use std::fs;
use std::net::SocketAddr;
use std::process::{Command, Stdio};

use crate::rig::{Member, Memcached, Proxy};

pub const MAJORITY: &str = "replication.writes = \"majority\"";

#[derive(Clone, Copy)]
pub struct Subject {
    pub pid: u32,
    pub address: SocketAddr,
}

/// `taskset` fails if one of the process's threads exits while it runs, so it gets a few tries.
pub fn pin(pid: u32, core: usize) {
    let mut taskset = Command::new("taskset");
    taskset.args(["-apc", &core.to_string(), &pid.to_string()]).stdout(Stdio::null());
    let is_pinned = (0..5).any(|_| taskset.status().unwrap().success());
    assert!(is_pinned, "the benchmarks need two cores");
}

/// Nodes on the core that the load runs on.
pub fn nodes(count: usize) -> Vec<Memcached> {
    nodes_with(count, &[])
}

/// Nodes that list no keys.
pub fn unlisted_nodes(count: usize) -> Vec<Memcached> {
    nodes_with(count, &["-X"])
}

fn nodes_with(count: usize, more: &[&str]) -> Vec<Memcached> {
    pin(std::process::id(), 1);
    let args = [&["-m", "1024", "-c", "8192"], more].concat();
    (0..count).map(|i| Memcached::with_args(&format!("n{i}"), &args)).collect()
}

/// With one thread and the default timeout.
pub fn memquorum(
    nodes: impl IntoIterator<Item = impl Into<Member>>,
    settings: &str,
) -> (Proxy, Subject) {
    memquorum_with_timeout(nodes, "100ms", settings)
}

pub fn memquorum_with_timeout(
    nodes: impl IntoIterator<Item = impl Into<Member>>,
    timeout: &str,
    settings: &str,
) -> (Proxy, Subject) {
    let settings = format!("threads = 1\nreplication.timeout = \"{timeout}\"\n{settings}");
    let mut proxy = Proxy::start(nodes, &settings);
    proxy.allow("node is down");
    let subject = Subject::on_first_core(proxy.pid(), proxy.address);
    (proxy, subject)
}

impl Subject {
    pub fn on_first_core(pid: u32, address: SocketAddr) -> Self {
        pin(pid, 0);
        Self { pid, address }
    }

    /// `VmRSS` is the memory in use now, and `VmHWM` the most so far.
    pub fn mib(self, field: &str) -> f64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid)).unwrap();
        let line = status.lines().find(|line| line.starts_with(field)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() / 1024.0
    }

    pub fn open_files(self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.pid)).unwrap().count()
    }
}
