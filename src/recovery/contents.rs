//! How much a node holds, by its own `stats`.

use crate::node::Stats;

/// What a node, or the cluster, says it holds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Contents {
    pub items: u64,
    pub total_items: u64,
    pub bytes: u64,
    pub limit: u64,
    pub evictions: u64,
    /// The `flush_all` commands that one node has had.
    pub flushes: Option<u64>,
}

impl Contents {
    pub fn new(stats: &Stats) -> Self {
        // Capped so that sums over nodes cannot overflow.
        let number = |name| stats.number(name).unwrap_or(0).min(1 << 48);
        Self {
            items: number("curr_items"),
            total_items: number("total_items"),
            bytes: number("bytes"),
            limit: number("limit_maxbytes"),
            evictions: number("evictions"),
            flushes: stats.number("cmd_flush"),
        }
    }
}
