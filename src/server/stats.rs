//! The answers to `stats`, with the fields that clients and monitoring agents parse.

use std::sync::{Arc, Mutex};

use futures_util::future::join_all;
use tokio::time::Instant;

use super::slow_log::SlowLog;
use crate::clock::Timestamp;
use crate::config::Reads;
use crate::consensus::view::View;
use crate::hot::Popular;
use crate::metrics::{Command, Event, Meter, Outcome, Totals};
use crate::node::{self, Answer, Stats};
use crate::pool::context::Context;
use crate::pool::membership::contents::Contents;
use crate::protocol::{MEMCACHED_VERSION, Reply, StatsGroup};
use crate::routing::Lanes;
use crate::sync::lock;

type Fields = Vec<(&'static str, String)>;

const SLAB_PAGE: u64 = 1 << 20;

/// Limits that the process sets, outside of the engine.
#[derive(Clone, Copy, Debug, Default)]
pub struct Capacity {
    pub threads: usize,
    pub max_connections: usize,
}

pub struct Statistics {
    started: Instant,
    meters: Mutex<Vec<Arc<Meter>>>,
    /// The totals at the last `stats reset`. Metrics are not reset.
    baseline: Mutex<Totals>,
    pub capacity: Mutex<Capacity>,
    pub popular: Arc<Popular>,
    pub(super) slow_log: SlowLog,
}

impl Default for Statistics {
    fn default() -> Self {
        Self {
            started: Instant::now(),
            meters: Mutex::default(),
            baseline: Mutex::default(),
            capacity: Mutex::default(),
            popular: Arc::default(),
            slow_log: SlowLog::default(),
        }
    }
}

impl Statistics {
    /// Counters for one more thread.
    pub fn new_meter(&self) -> Arc<Meter> {
        let meter = Arc::new(Meter::default());
        lock(&self.meters).push(meter.clone());
        meter
    }

    pub fn totals(&self) -> Totals {
        Totals::of(lock(&self.meters).iter().map(|meter| &**meter))
    }

    /// Counts are those of all pools together, and settings those of the default pool.
    pub(super) async fn reply(&self, group: StatsGroup, lanes: &Lanes) -> Reply {
        let context = &lanes.default_lane().context;
        let contents: Contents = lanes.iter().map(|lane| lane.entry.pool.contents()).sum();
        let items = async {
            join_all(lanes.iter().map(|lane| most_items(&lane.context))).await.into_iter().sum()
        };
        match group {
            StatsGroup::General => Reply::Stats(self.general(contents, context.now())),
            StatsGroup::Settings => Reply::Stats(self.settings(contents, &context.peers().view)),
            StatsGroup::Items => Reply::Stats(item_fields(contents, items.await)),
            StatsGroup::Slabs => Reply::Stats(self.slabs(contents, items.await, context.now())),
            StatsGroup::Empty => Reply::Stats(Vec::new()),
            StatsGroup::Reset => {
                *lock(&self.baseline) = self.totals();
                Reply::Done
            }
        }
    }

    fn general(&self, contents: Contents, now: Timestamp) -> Fields {
        use Command::{
            Add, Append, Cas, Decr, Delete, Flush, Get, Incr, Prepend, Replace, Set, Touch,
        };
        let (baseline, totals) = (lock(&self.baseline).clone(), self.totals());
        let since =
            |count: &dyn Fn(&Totals) -> u64| count(&totals).saturating_sub(count(&baseline));
        let event = |event| since(&|totals| totals.event(event));
        let requests = |command| since(&|totals| totals.command(command).requests());
        let ended = |command, outcome| since(&|totals| totals.command(command).ended(outcome));
        let (hits, misses) = (|c| ended(c, Outcome::Hit), |c| ended(c, Outcome::Miss));
        let capacity = *lock(&self.capacity);
        let (user, system) = cpu_seconds().unwrap_or_default();

        let mut fields = vec![
            ("pid", std::process::id().to_string()),
            ("uptime", self.started.elapsed().as_secs().to_string()),
            ("time", now.as_secs().to_string()),
            ("version", MEMCACHED_VERSION.into()),
            ("memquorum_version", env!("CARGO_PKG_VERSION").into()),
            ("pointer_size", usize::BITS.to_string()),
            ("rusage_user", format!("{user:.6}")),
            ("rusage_system", format!("{system:.6}")),
        ];
        let counts = [
            ("max_connections", capacity.max_connections as u64),
            ("curr_connections", totals.open_connections()),
            ("total_connections", event(Event::ConnectionOpened)),
            ("rejected_connections", event(Event::ConnectionRejected)),
            ("connection_structures", totals.open_connections()),
            ("cmd_get", requests(Get)),
            ("cmd_set", [Set, Add, Replace, Append, Prepend, Cas].map(requests).iter().sum()),
            ("cmd_flush", requests(Flush)),
            ("cmd_touch", requests(Touch)),
            ("get_hits", hits(Get)),
            ("get_misses", misses(Get)),
            ("delete_misses", misses(Delete)),
            ("delete_hits", hits(Delete)),
            ("incr_misses", misses(Incr)),
            ("incr_hits", hits(Incr)),
            ("decr_misses", misses(Decr)),
            ("decr_hits", hits(Decr)),
            ("cas_misses", misses(Cas)),
            ("cas_hits", hits(Cas)),
            ("cas_badval", ended(Cas, Outcome::Refused)),
            ("touch_hits", hits(Touch)),
            ("touch_misses", misses(Touch)),
            ("auth_cmds", event(Event::LoginAccepted) + event(Event::LoginRefused)),
            ("auth_errors", event(Event::LoginRefused)),
            ("bytes_read", event(Event::BytesRead)),
            ("bytes_written", event(Event::BytesWritten)),
            ("limit_maxbytes", contents.limit),
            ("accepting_conns", 1),
            ("listen_disabled_num", 0),
            ("time_in_listen_disabled_us", 0),
            ("threads", capacity.threads as u64),
            ("bytes", contents.bytes),
            ("curr_items", contents.items),
            ("total_items", contents.total_items),
            ("evictions", contents.evictions),
        ];
        fields.extend(numbers(counts));
        fields
    }

    /// The one slab class has served every command, and has all the memory. Its chunks are as large
    /// as the average item.
    fn slabs(&self, contents: Contents, items: u64, now: Timestamp) -> Fields {
        const COUNTS: [&str; 8] = [
            "1:get_hits",
            "1:cmd_set",
            "1:delete_hits",
            "1:incr_hits",
            "1:decr_hits",
            "1:cas_hits",
            "1:cas_badval",
            "1:touch_hits",
        ];
        let counts = self.general(contents, now).into_iter().filter_map(|(name, count)| {
            Some((*COUNTS.iter().find(|own| own.strip_prefix("1:") == Some(name))?, count))
        });
        let chunk_size = (contents.bytes / contents.items.max(1)).max(1);
        let chunks = numbers([
            ("1:chunk_size", chunk_size),
            ("1:total_pages", contents.bytes.div_ceil(SLAB_PAGE).max(1)),
            ("1:total_chunks", (contents.limit / chunk_size).max(items)),
            ("1:used_chunks", items),
        ]);
        chunks.into_iter().chain(counts).chain([("active_slabs", "1".into())]).collect()
    }

    fn settings(&self, contents: Contents, view: &View) -> Fields {
        let capacity = *lock(&self.capacity);
        let lists_keys = view.settings.list_keys && view.lists_keys;
        let yes_no = |yes| if yes { "yes" } else { "no" }.into();
        vec![
            ("maxbytes", contents.limit.to_string()),
            ("maxconns", capacity.max_connections.to_string()),
            ("udpport", "0".into()),
            ("verbosity", "0".into()),
            ("evictions", if view.evicts { "on" } else { "off" }.into()),
            ("num_threads", capacity.threads.to_string()),
            ("cas_enabled", yes_no(true)),
            ("binding_protocol", "auto-negotiate".into()),
            ("auth_enabled_sasl", yes_no(false)),
            ("item_size_max", view.item_size.to_string()),
            ("flush_enabled", yes_no(view.flushable && view.settings.allows_flush)),
            ("client_flags_size", "4".into()),
            ("detail_enabled", yes_no(false)),
            ("dump_enabled", yes_no(lists_keys)),
            ("shutdown_command", yes_no(false)),
            ("lru_crawler", yes_no(lists_keys)),
            ("replicas", view.layout().copies.to_string()),
            ("reads", if view.settings.reads == Reads::One { "one" } else { "majority" }.into()),
            ("require_majority", yes_no(view.settings.require_majority)),
        ]
    }
}

/// `memcached-tool` needs each of these fields. The last three are not known here.
fn item_fields(contents: Contents, items: u64) -> Fields {
    numbers([
        ("items:1:number", items),
        ("items:1:evicted", contents.evictions),
        ("items:1:age", 0),
        ("items:1:evicted_time", 0),
        ("items:1:outofmemory", 0),
    ])
}

fn numbers<const N: usize>(fields: [(&'static str, u64); N]) -> Fields {
    fields.map(|(name, number)| (name, number.to_string())).into()
}

/// Tools give this count to `stats cachedump` as its limit, so it is fresh and errs on the high
/// side: it takes every node to be as full as the fullest.
async fn most_items(context: &Context) -> u64 {
    let peers = context.peers();
    let answers = join_all(peers.all_open().map(|(_, peer)| peer.link.ask(node::Command::Stats)));
    let items = |answer| {
        if let Answer::Stats(s) = answer { Contents::new(&s, &Stats::default()).items } else { 0 }
    };
    let fullest = answers.await.into_iter().map(items).max().unwrap_or(0);
    (fullest * peers.view.nodes.len() as u64).div_ceil(peers.view.layout().copies.max(1) as u64)
}

/// In user and system mode, where Linux tells; it counts in hundredths of a second.
fn cpu_seconds() -> Option<(f64, f64)> {
    let stat = std::fs::read_to_string("/proc/self/stat").ok()?;
    let mut after_name = stat.rsplit_once(')')?.1.split_whitespace().skip(11);
    let mut seconds = || Some(after_name.next()?.parse::<f64>().ok()? / 100.0);
    Some((seconds()?, seconds()?))
}
