//! The work that a process or a set of nodes has done since it started.

use std::fs;

use crate::rig::Memcached;

/// Each command on a key adds to one of these, hit or miss. `mg` counts as a `get` (or as a `touch`
/// if it sets a TTL), `ms` in any mode as a `set`, and `md` as a `delete`. Nothing counts `mn`,
/// `version` or `stats`.
const COUNTERS: [&str; 8] = [
    "get_hits",
    "get_misses",
    "cmd_set",
    "delete_hits",
    "delete_misses",
    "cmd_touch",
    "incr_hits",
    "incr_misses",
];

pub struct Work {
    pub cpu_seconds: f64,
    pub node_cpu_seconds: f64,
    pub node_commands: u64,
}

impl Work {
    pub fn so_far(pid: u32, nodes: &[Memcached]) -> Self {
        Self {
            cpu_seconds: cpu_seconds(pid),
            node_cpu_seconds: nodes.iter().map(|node| cpu_seconds(node.pid())).sum(),
            node_commands: nodes.iter().map(commands).sum(),
        }
    }

    pub fn since(self, earlier: Self) -> Self {
        Self {
            cpu_seconds: self.cpu_seconds - earlier.cpu_seconds,
            node_cpu_seconds: self.node_cpu_seconds - earlier.node_cpu_seconds,
            node_commands: self.node_commands - earlier.node_commands,
        }
    }
}

fn cpu_seconds(pid: u32) -> f64 {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
    let stats = threads.filter_map(|t| fs::read_to_string(t.path().join("schedstat")).ok());
    stats.map(|stat| stat.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e9).sum()
}

fn commands(node: &Memcached) -> u64 {
    let stats = node.client().stats();
    COUNTERS.iter().map(|&name| stats[name].parse::<u64>().unwrap()).sum()
}
