//! How much a node holds, by its own `stats`.

use std::iter::Sum;

use crate::consensus::ring::Layout;
use crate::node::Stats;

/// memcached's own clock is this many seconds ahead of its `uptime`.
const CLOCK_AT_START: u64 = 60;

/// What a node, or the cluster, says it holds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Contents {
    pub items: u64,
    pub total_items: u64,
    pub bytes: u64,
    pub limit: u64,
    pub evictions: u64,
    /// For one node, two for each `flush_all` command, less one while the last is not yet due.
    pub flushes: Option<u64>,
}

impl Contents {
    pub fn new(stats: &Stats, settings: &Stats) -> Self {
        // memcached counts a delayed flush when it is given. `oldest` is its date.
        let now = stats.number("uptime").map(|uptime| uptime.saturating_add(CLOCK_AT_START));
        let is_pending = settings.number("oldest") > now;
        // Capped so that sums over nodes cannot overflow.
        let number = |name| stats.number(name).unwrap_or(0).min(1 << 48);
        Self {
            items: number("curr_items"),
            total_items: number("total_items"),
            bytes: number("bytes"),
            limit: number("limit_maxbytes"),
            evictions: number("evictions"),
            flushes: stats
                .number("cmd_flush")
                .map(|count| count.saturating_mul(2).saturating_sub(is_pending.into())),
        }
    }

    /// From what some of the nodes of `layout` hold. Each key counts once.
    pub fn of_cluster(nodes: &[Self], layout: &Layout) -> Self {
        let (known, all) = (nodes.len().max(1) as u64, layout.nodes.len() as u64);
        let copies = layout.copies.max(1) as u64;
        let scaled =
            |field: fn(&Self) -> u64| nodes.iter().map(field).sum::<u64>() / known * all / copies;
        Self {
            items: scaled(|node| node.items),
            total_items: scaled(|node| node.total_items),
            bytes: scaled(|node| node.bytes),
            limit: scaled(|node| node.limit),
            evictions: scaled(|node| node.evictions),
            flushes: None,
        }
    }
}

/// Of several pools.
impl Sum for Contents {
    fn sum<I: Iterator<Item = Self>>(pools: I) -> Self {
        pools.fold(Self::default(), |sum, pool| Self {
            items: sum.items + pool.items,
            total_items: sum.total_items + pool.total_items,
            bytes: sum.bytes + pool.bytes,
            limit: sum.limit + pool.limit,
            evictions: sum.evictions + pool.evictions,
            flushes: None,
        })
    }
}
