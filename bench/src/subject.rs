//! A process under measurement.

use std::fs;
use std::net::SocketAddr;
use std::process::{Command, Stdio};
use std::time::Duration;

use crate::load::Workload;
use crate::rig::{Member, Memcached, Proxy};
use crate::setting;

pub const MAJORITY: &str = "replication.writes = \"majority\"";

#[derive(Clone, Copy)]
pub struct Subject {
    pub pid: u32,
    pub address: SocketAddr,
}

/// Medians over the rounds.
#[derive(Clone, Copy)]
pub struct Figures {
    pub keys_per_second: f64,
    pub keys_per_cpu_second: f64,
    pub p50_micros: f64,
    pub p99_micros: f64,
    pub peak_mib: f64,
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

    fn cpu_seconds(self) -> f64 {
        let threads = fs::read_dir(format!("/proc/{}/task", self.pid)).unwrap().flatten();
        let stats = threads.filter_map(|t| fs::read_to_string(t.path().join("schedstat")).ok());
        stats.map(|stat| stat.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e9).sum()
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

/// The cases take turns, so that a slow spell of the machine falls on all of them.
pub fn measure(cases: &[(Subject, Workload)]) -> Vec<Figures> {
    let span = Duration::from_secs(setting("ROUND_SECONDS", 2));
    let mut rounds: Vec<Vec<[f64; 4]>> = vec![Vec::new(); cases.len()];
    for _ in 0..setting("ROUNDS", 3) {
        for ((subject, workload), rounds) in cases.iter().zip(&mut rounds) {
            let before = subject.cpu_seconds();
            let served = workload.run_for(subject.address, span);
            let (keys, cpu) = (served.keys as f64, subject.cpu_seconds() - before);
            let micros = |percent| served.percentile(percent).as_secs_f64() * 1e6;
            rounds.push([keys / span.as_secs_f64(), keys / cpu, micros(50), micros(99)]);
        }
    }
    let figures = |((subject, _), mut rounds): (&(Subject, Workload), Vec<[f64; 4]>)| {
        let [keys_per_second, keys_per_cpu_second, p50_micros, p99_micros] =
            [0, 1, 2, 3].map(|i| {
                rounds.sort_by(|a, b| a[i].total_cmp(&b[i]));
                rounds[rounds.len() / 2][i]
            });
        Figures {
            keys_per_second,
            keys_per_cpu_second,
            p50_micros,
            p99_micros,
            peak_mib: subject.mib("VmHWM"),
        }
    };
    cases.iter().zip(rounds).map(figures).collect()
}
