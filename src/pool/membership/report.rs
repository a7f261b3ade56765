//! What the supervisor tells the operator, in `/status` and in the log.

use std::sync::Arc;

use tokio::time::Instant;
use tracing::{info, warn};

use super::contents::Contents;
use super::evictions::YOUNG;
use super::lookup::Lookup;
use super::node_record::{Connection, Reachability, ReportedState};
use super::redundancy;
use super::roster::Roster;
use crate::clock::Timestamp;
use crate::consensus::ledger::RingInUse;
use crate::consensus::view::{NodeView, Refill, Trust, View};
use crate::pool::node::Node;
use crate::pool::time::ClockReport;
use crate::status::{ClusterStatus, Latencies, NodeMemory, NodeState, NodeStatus, SweepStatus};

/// A change of ring reaches every sidecar well within this many seconds.
const DISAGREEMENT_SECONDS: u64 = 15;
const MISSED_WRITES: &str = "it has missed writes";
const TOO_SLOW: &str = "it is too slow for updates to wait for";

/// What the sweeper has to tell the operator.
#[derive(Default)]
pub struct SweepReport {
    pub running: Option<SweepStatus>,
    /// Why the last sweep fell short.
    pub warnings: Vec<String>,
}

#[derive(Default)]
pub struct Report {
    status: ClusterStatus,
    /// For each of the status's nodes.
    nodes: Vec<LiveFacts>,
    pub contents: Contents,
}

/// What a node's status follows from, where that changes between reports.
struct LiveFacts {
    node: Arc<Node>,
    in_state_since: Instant,
    read_at: Option<Instant>,
}

impl Report {
    /// The last report, with what workers have counted since.
    pub fn status(&self) -> ClusterStatus {
        let mut status = self.status.clone();
        for (shown, LiveFacts { node, in_state_since, read_at }) in
            status.nodes.iter_mut().zip(&self.nodes)
        {
            let backlog = node.backlog();
            (shown.backlog, shown.counts) = (backlog.len(), node.counts());
            shown.round_trips = node.round_trips.latencies();
            shown.for_seconds = in_state_since.elapsed().as_secs();
            shown.checked_seconds_ago = read_at.map(|at| at.elapsed().as_secs_f64());
            let reason = match backlog.is_empty() {
                true => node.is_excluded().then_some(TOO_SLOW),
                false => Some(MISSED_WRITES),
            };
            if let (NodeState::Up, Some(reason)) = (shown.state, reason) {
                (shown.state, shown.reason) = (NodeState::Syncing, Some(reason.into()));
            }
        }
        status
    }

    pub fn set_sweep(&mut self, sweep: SweepStatus) {
        self.status.sweep = Some(sweep);
    }

    /// Takes the place of the last report, and logs the warnings that it did not have.
    pub fn replace(&mut self, next: Self, pool: Option<&str>) {
        for warning in next.status.warnings.iter().filter(|new| !self.status.warnings.contains(new))
        {
            warn!(pool, "{warning}");
        }
        *self = next;
    }

    /// Logs each node whose state has changed, and notes in the roster that it has done so.
    pub fn new(
        roster: &mut Roster,
        view: &View,
        sweep: &SweepReport,
        clock: ClockReport,
        now: Timestamp,
    ) -> Self {
        let moving =
            view.rings.len() > 1 || roster.ledger.rings().values().any(|d| d.has_leftovers());
        let (mut shown, mut nodes) = (Vec::new(), Vec::new());
        let pool = view.settings.log_name();
        for (_, member) in view.members() {
            let Some(record) = roster.nodes.get_mut(&member.name) else { continue };
            let (state, reason) = match &record.reachability {
                Reachability::Untried => (NodeState::Down, Some("not tried yet")),
                Reachability::Down(reason) => (NodeState::Down, Some(reason.as_str())),
                Reachability::Up(_) => match syncing_reason(member, moving) {
                    None => (NodeState::Up, None),
                    reason => (NodeState::Syncing, reason),
                },
            };
            let (node, address) = (&record.member.name, record.member.address.to_string());
            if !record.is_untried() && record.reported.is_none_or(|last| last.state != state) {
                record.reported = Some(ReportedState { state, since: Instant::now() });
                match state {
                    NodeState::Down => warn!(pool, node, address, reason, "node is down"),
                    NodeState::Syncing => info!(pool, node, address, reason, "node is syncing"),
                    NodeState::Up => info!(pool, node, address, "node is up"),
                }
            }
            nodes.push(LiveFacts {
                node: record.node.clone(),
                in_state_since: record.reported.map_or_else(Instant::now, |last| last.since),
                read_at: record.connection().and_then(|connection| connection.marks.read_at),
            });
            shown.push(NodeStatus {
                name: node.clone(),
                pool: view.settings.name.clone(),
                is_witness: member.is_witness,
                address,
                zone: record.member.zone.clone(),
                state,
                reason: reason.map(String::from),
                for_seconds: 0,
                version: record.version.clone(),
                latency_seconds: record.connection().map(|c| c.latency.as_secs_f64()),
                checked_seconds_ago: None,
                backlog: 0,
                unindexed_keys: match member.refill {
                    Refill::Partial { keys, .. } => keys,
                    Refill::Complete => 0,
                },
                counts: record.node.counts(),
                memory: record.connection().map(|connection| memory(connection, view)),
                round_trips: Latencies::default(),
            });
        }
        let zones: Vec<_> = shown.iter().map(|node| node.zone.as_deref()).collect();
        let mut warnings = sweep.warnings.clone();
        warnings.extend(refill_warning(&shown));
        warnings.extend(shown.iter().filter_map(eviction_warning));
        warnings.extend(ring_warning(roster, now));
        warnings.extend(redundancy::warnings(roster, view, &zones));
        warnings.extend(redundancy::stranded_keys(view).filter(|_| roster.has_tried_every_node()));
        warnings.extend(dns_warning(roster));
        warnings.extend(clock.warning.map(String::from));
        let status = ClusterStatus {
            ready: view.is_ready(),
            nodes: shown,
            pools: Vec::new(),
            replicas: view.layout().copies,
            ring: view.layout().id().to_string(),
            sweep: sweep.running.clone(),
            migration: None,
            clock_offset_seconds: clock.offset_seconds,
            clock_in_doubt: clock.warning.is_some(),
            warnings,
        };
        Self { status, nodes, contents: roster.contents() }
    }
}

fn syncing_reason(node: &NodeView, moving: bool) -> Option<&'static str> {
    match node.trust {
        Trust { is_filled: false, .. } => Some("it is being filled"),
        Trust { is_behind: true, .. } => Some(MISSED_WRITES),
        _ => moving.then_some("keys are moving"),
    }
}

/// A plain cache is there to evict.
fn memory(Connection { contents, evictions, .. }: &Connection, view: &View) -> NodeMemory {
    let youngest = evictions.youngest(Instant::now());
    NodeMemory {
        bytes: contents.bytes,
        limit_bytes: contents.limit,
        items: contents.items,
        evictions: contents.evictions,
        evicted_age_seconds: youngest.map(|age| age.as_secs()),
        evicts_young_items: youngest.is_some_and(|age| age < YOUNG)
            && !view.settings.is_plain_cache(),
    }
}

fn eviction_warning(node: &NodeStatus) -> Option<String> {
    node.memory?.evicts_young_items.then(|| {
        format!(
            "{} evicts unexpired items within {} minutes of their last use, so sessions and locks \
             can be lost; give it more memory, or keep bulk data elsewhere",
            node.name,
            YOUNG.as_secs() / 60
        )
    })
}

fn refill_warning(nodes: &[NodeStatus]) -> Option<String> {
    let partial = || nodes.iter().filter(|node| node.unindexed_keys > 0);
    let keys = partial().map(|node| node.unindexed_keys).max()?;
    let names: Vec<&str> = partial().map(|node| node.name.as_str()).collect();
    Some(format!(
        "the refill of {} was partial: about {keys} keys are not in the key index, and are copied \
         only when they are read or written; restarting or replacing more nodes can lose them",
        names.join(", ")
    ))
}

fn ring_warning(roster: &Roster, now: Timestamp) -> Option<String> {
    let (rings, own) = (roster.ledger.rings_in_use(), roster.layout.id());
    let newest = rings.last()?.dates.born;
    let RingInUse { id, layout, .. } = rings.iter().find(|RingInUse { id, dates, .. }| {
        *id != own
            && dates.seen.since(newest).as_secs() >= DISAGREEMENT_SECONDS
            && now.since(dates.seen).as_secs() < DISAGREEMENT_SECONDS
    })?;
    let (nodes, copies) = (layout.nodes.len(), layout.copies);
    Some(format!(
        "sidecars disagree about the ring: this one uses {own} and another {id} ({nodes} nodes, \
         {copies} copies); give them all the same node names, zones and replicas"
    ))
}

fn dns_warning(roster: &Roster) -> Option<String> {
    let failing = |lookup: &Lookup| lookup.has_address() && lookup.error().is_some();
    let any = roster.members().any(|record| failing(&record.lookup));
    any.then(|| "DNS is failing, and some nodes are used at their last known address".into())
}
