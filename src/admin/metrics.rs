//! `/metrics`, in Prometheus's text format.

use std::fmt;

use hyper::StatusCode;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::text::encode_registry;
use prometheus_client::encoding::{DescriptorEncoder, EncodeGaugeValue, NoLabelSet};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use super::Report;
use super::response::{Response, ok, text};
use crate::config::DEFAULT_POOL;
use crate::discovery::SourceStatus;
use crate::metrics::{Command, Event, LATENCY_BOUNDS, Outcome, Totals};
use crate::server::MemoryUse;
use crate::status::{
    MigrationState, NodeMemory, NodeState, NodeStatus, OldServerStatus, PoolStatus, SweepStatus,
};

pub fn respond(report: Report, totals: Totals, memory: MemoryUse) -> Response {
    let mut registry = Registry::with_prefix("memquorum");
    registry.register_collector(Box::new(Snapshot { report, totals, memory }));
    let mut body = String::new();
    match encode_registry(&mut body, &registry) {
        Ok(()) => ok("text/plain; version=0.0.4; charset=utf-8", body),
        Err(error) => text(StatusCode::INTERNAL_SERVER_ERROR, &error.to_string()),
    }
}

#[derive(Debug)]
struct Snapshot {
    report: Report,
    totals: Totals,
    memory: MemoryUse,
}

impl Collector for Snapshot {
    fn encode(&self, encoder: DescriptorEncoder) -> fmt::Result {
        let out = &mut Families(encoder);
        traffic(out, &self.totals)?;
        let MemoryUse { used, limit } = self.memory;
        out.one("client_memory_bytes", "What clients' requests and replies hold.", used as u64)?;
        out.one("client_memory_limit_bytes", "The setting clients.max_memory.", limit as u64)?;
        nodes(out, &self.report.cluster.nodes)?;
        pools(out, &self.report.cluster.pools)?;
        if self.report.cluster.migration.is_some() {
            migrations(out, &self.report.cluster.pools)?;
        }
        sidecar(out, &self.report)
    }
}

type Labels<'a> = Vec<(&'a str, &'a str)>;

/// The default pool has no label, so that a sidecar without pools has none.
fn in_pool<'a>(pool: &'a str, labels: &[(&'a str, &'a str)]) -> Labels<'a> {
    labels.iter().copied().chain((pool != DEFAULT_POOL).then_some(("pool", pool))).collect()
}

fn of_node(node: &NodeStatus) -> Labels<'_> {
    in_pool(&node.pool, &[("node", &node.name)])
}

struct Families<'a>(DescriptorEncoder<'a>);

impl Families<'_> {
    /// A counter if its name ends in `_total`, and otherwise a gauge.
    ///
    /// The crate would put that suffix on the samples alone, as OpenMetrics has it, and readers
    /// of the older format would then find no help or type for them. So all are written as is.
    fn family<'a>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (impl Into<Labels<'a>>, impl EncodeGaugeValue)>,
    ) -> fmt::Result {
        let kind = if name.ends_with("_total") { MetricType::Counter } else { MetricType::Gauge };
        let mut family = self.0.encode_descriptor(name, help, None, kind)?;
        samples.into_iter().try_for_each(|(labels, value)| match labels.into() {
            labels if labels.is_empty() => family.encode_gauge(&value),
            labels => family.encode_family(&labels)?.encode_gauge(&value),
        })
    }

    /// Each has labels, its counts in the buckets of [`LATENCY_BOUNDS`], and its sum.
    fn histograms<'a>(
        &mut self,
        name: &str,
        help: &str,
        histograms: impl IntoIterator<Item = (Labels<'a>, &'a [u64], f64)>,
    ) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, MetricType::Histogram)?;
        histograms.into_iter().try_for_each(|(labels, counts, sum)| {
            let bounds = LATENCY_BOUNDS.iter().map(|bound| bound.as_secs_f64());
            let buckets = Vec::from_iter(bounds.chain([f64::INFINITY]).zip(counts.to_vec()));
            let count = counts.iter().sum();
            family
                .encode_family(&labels)?
                .encode_histogram::<NoLabelSet>(sum, count, &buckets, None)
        })
    }

    fn one(&mut self, name: &str, help: &str, value: impl EncodeGaugeValue) -> fmt::Result {
        self.family(name, help, [([], value)])
    }
}

fn traffic(out: &mut Families, totals: &Totals) -> fmt::Result {
    let requests = Command::ALL.iter().flat_map(|&command| {
        Outcome::ALL.iter().map(move |&outcome| {
            let labels = [("command", command.name()), ("outcome", outcome.name())];
            (labels, totals.command(command).ended(outcome))
        })
    });
    out.family("requests_total", "Requests served; a get counts once for each key.", requests)?;

    let latencies = Command::ALL.iter().map(|&command| {
        let served = totals.command(command);
        (vec![("command", command.name())], &served.latency[..], served.time.as_secs_f64())
    });
    out.histograms("request_duration_seconds", "Time from a request to its reply.", latencies)?;

    out.one("connections", "Clients connected.", totals.open_connections())?;
    Event::ALL.iter().try_for_each(|&event| {
        out.one(&format!("{}_total", event.name()), meaning(event), totals.event(event))
    })
}

fn meaning(event: Event) -> &'static str {
    match event {
        Event::ConnectionOpened => "Client connections accepted.",
        Event::ConnectionClosed => "Client connections that have ended.",
        Event::ConnectionRejected => "Clients refused at the limit on connections.",
        Event::HandshakeFailed => "Clients whose TLS handshake failed or took too long.",
        Event::LoginAccepted => "Logins of clients.",
        Event::LoginRefused => "Logins with a wrong user or password.",
        Event::BytesRead => "Bytes received from clients.",
        Event::BytesWritten => "Bytes sent to clients.",
        Event::BadRequest => "Malformed or unknown commands.",
        Event::SlowRequest => "Requests that took over a quarter of a second.",
        Event::ValueTooLarge => "Values refused for being larger than the nodes take.",
        Event::ValueWithoutRoom => "Values refused because a node or the sidecar had no memory.",
        Event::MemoryWait => "Times that a client had to wait its turn for memory.",
        Event::MemoryStall => "Stalled clients whose memory was taken back for others.",
        Event::CoalescedRead => "Reads that shared another read's fetch.",
        Event::CombinedUpdate => "Updates that shared another update's write.",
        Event::ReservedUpdate => "Updates whose fast round held, so that they needed no read.",
        Event::EarlyWrite => "Sets that were answered when a majority had them.",
        Event::HedgedRead => "Reads that asked another replica because one was slow.",
        Event::NearCacheHit => "Reads answered from the near cache.",
        Event::NearCacheMiss => "Reads of near-cached prefixes that went to the nodes.",
        Event::NearCacheEviction => "Items dropped from the near cache for room.",
        Event::LoadFound => "Loads that the origin answered with a value.",
        Event::LoadNotFound => "Loads that the origin answered with 404.",
        Event::LoadFailed => "Loads that failed or timed out.",
        Event::LoadShed => "Loads not started because too many were running.",
        Event::ForwardedRequest => "Requests that the old servers answered.",
        Event::ImportedKey => "Keys fetched from the old servers for the nodes.",
        Event::MirroredWrite => "Writes sent to the old servers to keep them as the nodes are.",
    }
}

fn nodes(out: &mut Families, nodes: &[NodeStatus]) -> fmt::Result {
    let states =
        [("up", NodeState::Up), ("syncing", NodeState::Syncing), ("down", NodeState::Down)];
    let samples = nodes.iter().flat_map(|node| {
        states.map(|(name, state)| {
            (
                in_pool(&node.pool, &[("node", &node.name), ("state", name)]),
                u64::from(node.state == state),
            )
        })
    });
    out.family("node_state", "1 for the state that the node is in.", samples)?;

    let probed = nodes.iter().filter_map(|n| Some((of_node(n), n.latency_seconds?)));
    out.family("node_latency_seconds", "The round trip of the last probe.", probed)?;
    let round_trips = nodes.iter().map(|node @ NodeStatus { round_trips, .. }| {
        (of_node(node), &round_trips.counts[..], round_trips.sum_seconds)
    });
    out.histograms("node_round_trip_seconds", "A sample of requests' round trips.", round_trips)?;
    node_memory(out, nodes)?;

    let mut each = |name, help, value: fn(&NodeStatus) -> u64| {
        out.family(name, help, nodes.iter().map(|node| (of_node(node), value(node))))
    };
    each("node_backlog_keys", "Keys still to be replayed to the node.", |n| n.backlog as u64)?;
    each("node_unindexed_keys", "Keys that the node's last refill could not name.", |n| {
        n.unindexed_keys
    })?;
    each("node_failures_total", "Times the node was marked down.", |n| n.counts.failures)?;
    each("node_repairs_total", "Copies written because the node lacked them.", |n| {
        n.counts.repairs
    })?;
    each("node_conflicts_total", "Conditional writes that lost a race.", |n| n.counts.conflicts)?;
    each("node_missed_writes_total", "Writes that the node missed.", |n| n.counts.missed_writes)
}

fn node_memory(out: &mut Families, nodes: &[NodeStatus]) -> fmt::Result {
    let mut each = |name, help, value: fn(NodeMemory) -> Option<u64>| {
        let known = nodes.iter().filter_map(|n| Some((of_node(n), value(n.memory?)?)));
        out.family(name, help, known)
    };
    each("node_memory_bytes", "What the node's items take.", |it| Some(it.bytes))?;
    each("node_memory_limit_bytes", "What they may take.", |it| Some(it.limit_bytes))?;
    each("node_items", "Items on the node.", |it| Some(it.items))?;
    each("node_evictions_total", "Unexpired items that it evicted.", |it| Some(it.evictions))?;
    each("node_evicted_age_seconds", "The shortest idle time of lately evicted items.", |it| {
        it.evicted_age_seconds
    })?;
    each("node_evicts_young_items", "1 while /status warns of that.", |it| {
        Some(it.evicts_young_items.into())
    })
}

fn pools(out: &mut Families, pools: &[PoolStatus]) -> fmt::Result {
    let ready = pools.iter().map(|pool| ([("pool", &*pool.name)], u64::from(pool.ready)));
    out.family("pool_ready", "1 if the pool can serve requests.", ready)?;
    let rings = pools.iter().map(|pool| (in_pool(&pool.name, &[("ring", &pool.ring)]), 1_u64));
    out.family("ring_info", "The placement; sidecars agree on it.", rings)?;

    let mut each = |name, help, value: &dyn Fn(&PoolStatus) -> u64| {
        out.family(name, help, pools.iter().map(|pool| (in_pool(&pool.name, &[]), value(pool))))
    };
    let swept = |count: fn(&SweepStatus) -> u64| {
        move |pool: &PoolStatus| pool.sweep.as_ref().map_or(0, count)
    };
    each("replicas", "Copies of each key.", &|pool| pool.replicas as u64)?;
    each("sweep_running", "1 while this sidecar refills nodes.", &swept(|_| 1))?;
    each(
        "sweep_expected_keys",
        "An estimate of the keys in this sweep.",
        &swept(|s| s.keys_total),
    )?;
    each("sweep_checked_keys", "Keys that this sweep has checked.", &swept(|s| s.keys_checked))?;
    each("sweep_repaired_keys", "Keys that this sweep has repaired.", &swept(|s| s.keys_repaired))
}

fn migrations(out: &mut Families, pools: &[PoolStatus]) -> fmt::Result {
    let migrations =
        || pools.iter().filter_map(|pool| Some((&pool.name, pool.migration.as_ref()?)));
    let states = migrations().flat_map(|(pool, status)| {
        MigrationState::ALL.map(|state| {
            (in_pool(pool, &[("state", state.name())]), u64::from(status.state == state))
        })
    });
    out.family("migration_state", "1 for the state that the migration is in.", states)?;

    let mut each = |name, help, value: fn(&OldServerStatus) -> u64| {
        let servers = migrations().flat_map(|(pool, status)| {
            let servers = status.old_servers.iter();
            servers.map(move |old| (in_pool(pool, &[("server", &old.address)]), value(old)))
        });
        out.family(name, help, servers)
    };
    each("migration_server_up", "1 if the old server answers and is in use.", |old| {
        (old.error.is_none() && !old.stale).into()
    })?;
    each("migration_server_stale", "1 if the old server has missed a change.", |old| {
        old.stale.into()
    })?;
    each("migration_expected_keys", "The keys that the old server had.", |old| old.keys_total)?;
    each("migration_checked_keys", "Those that the copy has been through.", |old| old.keys_checked)
}

fn sidecar(out: &mut Families, report: &Report) -> fmt::Result {
    let cluster = &report.cluster;
    out.family("build_info", "The release.", [([("version", &*report.version)], 1_u64)])?;
    out.one("uptime_seconds", "Time since the start.", report.uptime_seconds)?;
    out.one("ready", "1 if some pool can serve requests.", u64::from(cluster.ready))?;
    out.one(
        "warnings",
        "Conditions in /status that need an operator.",
        cluster.warnings.len() as u64,
    )?;
    let (offset, doubt) = (cluster.clock_offset_seconds, u64::from(cluster.clock_in_doubt));
    out.one(
        "clock_offset_seconds",
        "How far the host's clock is ahead of the time in use.",
        offset,
    )?;
    out.one("clock_in_doubt", "1 while /status has a warning about a clock.", doubt)?;
    let refused = u64::from(report.reload_error.is_some());
    out.one("reload_failed", "1 if the last reload was refused.", refused)?;
    let embedded = u64::from(report.embedded);
    out.one("embedded_nodes", "1 if no nodes are configured, so embedded ones run.", embedded)?;

    let sources = || {
        let all = report.sources.iter();
        all.map(|it @ SourceStatus { pool, name, .. }| (in_pool(pool, &[("source", name)]), it))
    };
    let up = sources().map(|(labels, source)| (labels, u64::from(source.error.is_none())));
    out.family("source_up", "1 if the source's last poll gave a list.", up)?;
    let listed = sources().map(|(labels, source)| (labels, source.nodes as u64));
    out.family("source_nodes", "Nodes in the source's last good list.", listed)
}
