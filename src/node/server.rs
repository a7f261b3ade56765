//! What a node's `stats` and `stats settings` say about the memcached process behind it.

use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use super::Stats;

/// From this release, a node can lose its place in the input if a read from disk ends while a value
/// is arriving. A no-op before the value makes it finish its reads first.
pub const FIRST_WITH_DISK_READ_FAULT: [u32; 3] = [1, 6, 35];

/// Whether a `version` is this release or a later one. One that cannot be read gets its chance.
pub fn is_at_least(version: &str, release: [u32; 3]) -> bool {
    let numbers = version.split(|c: char| !c.is_ascii_digit()).map_while(|n| n.parse().ok());
    let numbers: Vec<u32> = numbers.take(3).collect();
    numbers.len() < 3 || numbers[..] >= release[..]
}

/// Tells one run of memcached from another, at whatever address it is reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ProcessId(pub u64);

impl ProcessId {
    /// In a container every run has the same pid, so the time at which it started counts too.
    pub fn of(stats: &Stats) -> Option<Self> {
        let started = stats.number("time")?.wrapping_sub(stats.number("uptime")?);
        Some(Self(xxh3_64(format!("{} {started}", stats.number("pid")?).as_bytes())))
    }
}

/// What a link has to know of the other end, to keep its connection or replace it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Server {
    /// Without it, a connection that ends cannot be told from a restart.
    pub process: Option<ProcessId>,
    /// The node closes a connection that has been idle for this long.
    pub idle_timeout: Option<Duration>,
    /// It runs with extstore, and is [`FIRST_WITH_DISK_READ_FAULT`] or later.
    pub has_disk_read_fault: bool,
}

impl Server {
    pub fn new(stats: &Stats, settings: &Stats) -> Self {
        let seconds = settings.number("idle_timeout").filter(|&seconds| seconds > 0);
        let version = stats.text("version").unwrap_or_default();
        Self {
            process: ProcessId::of(stats),
            idle_timeout: seconds.map(Duration::from_secs),
            has_disk_read_fault: stats.text("extstore_limit_maxbytes").is_some()
                && is_at_least(version, FIRST_WITH_DISK_READ_FAULT),
        }
    }
}

/// The options of a node that show through to clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Options {
    pub item_size: Option<usize>,
    pub memory: Option<usize>,
    pub flushable: bool,
    pub evicts: bool,
    pub lists_keys: bool,
}

impl Options {
    pub fn new(settings: &Stats) -> Self {
        let is_on = |name| !matches!(settings.text(name), Some("no" | "off"));
        Self {
            item_size: settings.number("item_size_max").and_then(|size| size.try_into().ok()),
            memory: settings.number("maxbytes").and_then(|size| size.try_into().ok()),
            flushable: is_on("flush_enabled"),
            evicts: is_on("evictions"),
            lists_keys: is_on("lru_crawler") && is_on("dump_enabled"),
        }
    }
}
