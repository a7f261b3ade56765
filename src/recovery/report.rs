//! What the supervisor tells the operator, in `/status` and in the log.

use std::sync::Arc;

use tokio::time::Instant;
use tracing::{info, warn};

use super::Supervisor;
use super::lookup::Lookup;
use super::roster::Roster;
use crate::clock::Timestamp;
use crate::cluster::{Node, Trust, View};
use crate::node::Stats;
use crate::status::{ClusterStatus, NodeState, NodeStatus};
use crate::sync::lock;

/// A change of ring reaches every sidecar well within this many seconds.
const DISAGREEMENT_SECONDS: u64 = 15;
const MISSED_WRITES: &str = "it has missed writes";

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

    /// Counts each key once, however many copies it has.
    fn of_cluster(roster: &Roster) -> Self {
        let nodes = || roster.members().filter_map(|w| Some(w.contact.as_ref().ok()?.contents));
        let (reached, all) = (nodes().count().max(1) as u64, roster.layout.nodes.len() as u64);
        let copies = roster.layout.copies.max(1) as u64;
        let scaled =
            |field: fn(Self) -> u64| nodes().map(field).sum::<u64>() / reached * all / copies;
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

#[derive(Default)]
pub struct Report {
    pub(super) status: ClusterStatus,
    /// For each of the status's nodes, its counters and since when it is in its state.
    nodes: Vec<(Arc<Node>, Instant)>,
    pub contents: Contents,
}

impl Report {
    /// The last report, with what workers have counted since.
    pub fn status(&self) -> ClusterStatus {
        let mut status = self.status.clone();
        for (shown, (node, since)) in status.nodes.iter_mut().zip(&self.nodes) {
            let backlog = node.backlog();
            (shown.backlog, shown.counts) = (backlog.len(), node.counts());
            shown.for_seconds = since.elapsed().as_secs();
            if shown.state == NodeState::Up && !backlog.is_empty() {
                (shown.state, shown.reason) = (NodeState::Syncing, Some(MISSED_WRITES.into()));
            }
        }
        status
    }
}

impl Supervisor {
    pub(super) fn report(&self, roster: &mut Roster, view: &View, now: Timestamp) {
        let moving =
            view.rings.len() > 1 || roster.ledger.rings().values().any(|d| d.has_leftovers());
        let (mut shown, mut nodes) = (Vec::new(), Vec::new());
        for (_, member) in view.members() {
            let Some(watched) = roster.nodes.get_mut(&member.node.name) else { continue };
            let (state, reason) = match &watched.contact {
                Err(reason) => {
                    (NodeState::Down, Some(reason.as_deref().unwrap_or("not tried yet")))
                }
                Ok(_) => match syncing_reason(member.trust, moving) {
                    None => (NodeState::Up, None),
                    reason => (NodeState::Syncing, reason),
                },
            };
            let (node, address) = (&watched.member.name, watched.member.address.to_string());
            let tried = !matches!(watched.contact, Err(None));
            if tried && watched.shown.is_none_or(|(shown, _)| shown != state) {
                watched.shown = Some((state, Instant::now()));
                match state {
                    NodeState::Down => warn!(node, address, reason, "node is down"),
                    NodeState::Syncing => info!(node, address, reason, "node is syncing"),
                    NodeState::Up => info!(node, address, "node is up"),
                }
            }
            nodes.push((watched.node.clone(), watched.shown.map_or_else(Instant::now, |s| s.1)));
            shown.push(NodeStatus {
                name: node.clone(),
                address,
                zone: watched.member.zone.clone(),
                state,
                reason: reason.map(String::from),
                for_seconds: 0,
                version: watched.version.clone(),
                latency_seconds: watched.contact.as_ref().ok().map(|c| c.latency.as_secs_f64()),
                backlog: 0,
                counts: watched.node.counts(),
            });
        }
        let reachable = shown.iter().filter(|node| node.state != NodeState::Down).count();
        let mut warnings = self.sweep_warnings.borrow().clone();
        warnings.extend(ring_warning(roster, now));
        warnings.extend(majority_warning(roster, view));
        warnings.extend(dns_warning(roster));
        let status = ClusterStatus {
            ready: reachable >= view.quorum,
            nodes: shown,
            replicas: view.layout().copies,
            ring: view.layout().id().to_string(),
            sweep: self.sweep.borrow().clone(),
            warnings,
        };
        let mut report = lock(&self.desk.report);
        for warning in status.warnings.iter().filter(|new| !report.status.warnings.contains(new)) {
            warn!("{warning}");
        }
        *report = Report { status, nodes, contents: Contents::of_cluster(roster) };
    }
}

fn syncing_reason(trust: Trust, moving: bool) -> Option<&'static str> {
    match trust {
        Trust { whole_since: None, .. } => Some("it is being filled"),
        Trust { behind_since: Some(_), .. } => Some(MISSED_WRITES),
        _ => moving.then_some("keys are moving"),
    }
}

fn ring_warning(roster: &Roster, now: Timestamp) -> Option<String> {
    let (rings, own) = (roster.ledger.rings_in_use(), roster.layout.id());
    let newest = rings.last()?.1.born;
    let (id, _, layout) = rings.iter().find(|(id, dates, _)| {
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

/// Says what keeps `require_majority` from following a cluster that has shrunk.
fn majority_warning(roster: &Roster, view: &View) -> Option<String> {
    let (copies, intended) = (view.layout().copies, roster.intended_copies());
    if !view.settings.require_majority || copies == 0 {
        None
    } else if copies < intended {
        Some(format!(
            "the sources list {copies} nodes for {intended} copies, and require_majority still \
             asks for {}; if the cluster was shrunk on purpose, set replication.replicas = {copies}",
            view.quorum
        ))
    } else if !view.reaches_oldest_ring() {
        Some(
            "keys cannot move, since too few of the nodes that held them are reachable; if those \
             are gone for good, turn require_majority off until every node is up"
                .into(),
        )
    } else {
        None
    }
}

fn dns_warning(roster: &Roster) -> Option<String> {
    let failing = |lookup: &Lookup| lookup.has_address() && lookup.error().is_some();
    let any = roster.members().any(|watched| failing(&watched.lookup));
    any.then(|| "DNS is failing, and some nodes are used at their last known address".into())
}
