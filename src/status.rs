//! What a sidecar reports about its nodes and about one key. These types are the admin JSON.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ClusterStatus {
    /// Exactly the current members, by pool and name.
    pub nodes: Vec<NodeStatus>,
    /// The default pool is the first. `replicas`, `ring`, `sweep` and `migration` are about that.
    #[serde(default)]
    pub pools: Vec<PoolStatus>,
    /// Whether some pool can serve requests.
    pub ready: bool,
    /// Copies of each key.
    pub replicas: usize,
    /// Identifies the placement; sidecars that agree show the same one.
    pub ring: String,
    /// The sweep that this sidecar is running.
    pub sweep: Option<SweepStatus>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub migration: Option<MigrationStatus>,
    /// How far the host's clock is ahead of the time that the sidecar goes by.
    pub clock_offset_seconds: f64,
    /// One of the warnings is about a clock.
    pub clock_in_doubt: bool,
    /// Conditions that need an operator.
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PoolStatus {
    pub name: String,
    pub prefixes: Vec<String>,
    pub ready: bool,
    /// A dead node's keys are misses.
    #[serde(rename = "plain_cache")]
    pub is_plain_cache: bool,
    pub replicas: usize,
    pub ring: String,
    pub sweep: Option<SweepStatus>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub migration: Option<MigrationStatus>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NodeStatus {
    pub name: String,
    #[serde(default)]
    pub pool: String,
    #[serde(default, rename = "witness")]
    pub is_witness: bool,
    pub address: String,
    pub zone: Option<String>,
    pub state: NodeState,
    /// Why the node is not up.
    pub reason: Option<String>,
    /// Seconds in this state.
    pub for_seconds: u64,
    /// The memcached release.
    pub version: Option<String>,
    /// The round trip of the last probe.
    pub latency_seconds: Option<f64>,
    /// How old this sidecar's last look at the node is, if it can reach it.
    pub checked_seconds_ago: Option<f64>,
    /// Keys that this sidecar has yet to replay to the node.
    pub backlog: usize,
    /// About how many keys its last refill could not name, and so did not copy.
    pub unindexed_keys: u64,
    pub counts: NodeCounts,
    /// Absent while the node is down.
    #[serde(default)]
    pub memory: Option<NodeMemory>,
    /// A sample of the round trips of requests, since this sidecar learned of the node.
    #[serde(default)]
    pub round_trips: Latencies,
}

/// From the node's own `stats`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeMemory {
    pub bytes: u64,
    pub limit_bytes: u64,
    pub items: u64,
    /// Of items that had not expired, since the node started.
    pub evictions: u64,
    /// The shortest time for which an item had gone unused that it evicted in the last 5 minutes.
    pub evicted_age_seconds: Option<u64>,
    /// That is short enough for a warning.
    pub evicts_young_items: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Latencies {
    /// The upper bound of each bucket but the last.
    pub bounds_seconds: Vec<f64>,
    /// For each bucket alone.
    pub counts: Vec<u64>,
    pub sum_seconds: f64,
}

/// Totals since this sidecar learned of the node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeCounts {
    /// Times it was marked down.
    pub failures: u64,
    /// Copies written to it because it lacked them, by reads, replays and sweeps.
    pub repairs: u64,
    /// Conditional writes that it refused because another got there first.
    pub conflicts: u64,
    pub missed_writes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum NodeState {
    Up,
    Down,
    Syncing,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SweepStatus {
    /// The nodes that it is bringing up to date.
    pub targets: Vec<String>,
    /// An estimate, from the nodes' item counts.
    pub keys_total: u64,
    pub keys_checked: u64,
    pub keys_repaired: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MigrationStatus {
    pub state: MigrationState,
    /// Requests are waiting for a switch.
    pub switching: bool,
    pub old_servers: Vec<OldServerStatus>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum MigrationState {
    /// The old servers answer.
    Forwarding,
    /// The nodes answer, and may still lack keys that the old servers have.
    Copying,
    /// The nodes answer, and have all that they will get.
    Complete,
}

impl MigrationState {
    pub const ALL: [Self; 3] = [Self::Forwarding, Self::Copying, Self::Complete];

    pub fn name(self) -> &'static str {
        match self {
            Self::Forwarding => "forwarding",
            Self::Copying => "copying",
            Self::Complete => "complete",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OldServerStatus {
    pub address: String,
    /// It has missed a change, and is no longer used.
    pub stale: bool,
    /// The copy has been through all of its keys.
    pub copied: bool,
    pub keys_checked: u64,
    /// An estimate.
    pub keys_total: u64,
    /// Why it does not answer this sidecar.
    pub error: Option<String>,
}

/// One replica's copy of a key. It never holds the value.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct CopyReport {
    pub node: String,
    #[serde(default)]
    pub pool: String,
    /// What stands for the key in this sidecar's `/status`.
    #[serde(default)]
    pub key_hash: String,
    /// `value`, `header`, `foreign`, `tombstone`, `expired`, `flushed`, `fenced`, `missing` or
    /// `unreachable`.
    pub state: String,
    /// Whether this is the version that a read would return.
    pub newest: bool,
    pub version: Option<String>,
    pub cas: Option<u64>,
    pub flags: Option<u32>,
    pub size: Option<usize>,
    /// Seconds left; absent if it never expires.
    pub ttl: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HotKey {
    /// With bytes outside printable ASCII escaped, or else a hash of it.
    pub key: String,
    /// An estimate of its recent requests.
    pub requests: u64,
    /// The same for the bytes of its values.
    pub bytes: u64,
}
