//! All that the supervisor knows of the nodes, and the view that follows from it.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use xxhash_rust::xxh3::xxh3_64;

use super::contents::Contents;
use super::lookup::Lookup;
use super::node_record::{Connection, NodeRecord, Reachability};
use crate::clock::Timestamp;
use crate::config::{Routes, Settings};
use crate::consensus::claim::Claim;
use crate::consensus::debt::DebtId;
use crate::consensus::fence::Fence;
use crate::consensus::fence_record::Limits;
use crate::consensus::filled::FilledMark;
use crate::consensus::gain::Gain;
use crate::consensus::ledger::{Debt, Ledger};
use crate::consensus::ring::{Layout, Ring};
use crate::consensus::view::{NodeId, NodeView, Placement, Trust, View};
use crate::node::{Link, Member};
use crate::pool::live_view::LiveView;
use crate::pool::time::NodeTime;
use crate::timing::{LEDGER_SPREAD, NAME_SLACK};

pub const SUPERSEDED: &str = "other sidecars have followed its name to another machine";
/// For how long the time of a node that is down still counts. The sidecar's own clock has to carry
/// it forward, and drifts.
const NODE_TIME_KEPT: Duration = Duration::from_secs(600);
const MAX_UNFOLLOWED_ROUTES: usize = 256;

pub struct Roster {
    pub settings: Arc<Settings>,
    /// That of the nodes that the sources list.
    pub layout: Layout,
    /// The one before, while too few of those nodes answer.
    pub previous_layout: Option<Layout>,
    /// The members, and former members for as long as a ring in use has them.
    pub nodes: BTreeMap<String, NodeRecord>,
    pub ledger: Ledger,
    /// Members have been given, even if there are none.
    has_members: bool,
    /// The routes that the ledger has taken in, or that the sidecar had before it got this pool. Each
    /// change is taken in once, since sidecars that differ would otherwise undo each other for ever.
    pub followed_routes: Option<Arc<Routes>>,
    /// Those that the sidecar has had since, while it reached none of the nodes.
    unfollowed_routes: Vec<Arc<Routes>>,
}

impl Roster {
    pub fn new(settings: Arc<Settings>) -> Self {
        Self {
            layout: Layout::new(&[], settings.replicas),
            previous_layout: None,
            settings,
            nodes: BTreeMap::new(),
            ledger: Ledger::default(),
            has_members: false,
            followed_routes: None,
            unfollowed_routes: Vec::new(),
        }
    }

    pub fn set_members(&mut self, members: &[Member], now: Timestamp) {
        self.has_members = true;
        let last =
            std::mem::replace(&mut self.layout, Layout::new(members, self.settings.replicas));
        if self.ledger.rings().contains_key(&last.id()) {
            self.previous_layout.get_or_insert(last);
        }
        self.previous_layout.take_if(|previous| *previous == self.layout);
        for member in members {
            let entry = self.nodes.entry(member.name.clone());
            let record = entry.or_insert_with(|| NodeRecord::new(member.clone()));
            let was_listed = !std::mem::take(&mut record.is_from_ledger);
            if std::mem::replace(&mut record.member, member.clone()).address != member.address {
                record.lookup = Lookup::default();
                // Otherwise only the lookup can tell whether that is another machine.
                if was_listed {
                    self.follow_move(&member.name, now);
                }
            }
        }
    }

    /// Turns from a node's old address to its new one.
    pub fn follow_move(&mut self, name: &str, now: Timestamp) {
        let Some(record) = self.nodes.get_mut(name) else { return };
        record.moved = record.last_route.is_some();
        let was_in_use = record.is_up();
        record.leave(Reachability::Untried);
        if was_in_use {
            self.owe_sweep(name, now);
        }
    }

    /// Leaves every machine whose name the ledger gives to another, and defends the rest.
    pub fn enforce_claims(&mut self, now: Timestamp) {
        let mut left = Vec::new();
        for (name, record) in &mut self.nodes {
            let Some(machine) = record.connection().and_then(Connection::machine) else {
                continue;
            };
            match self.ledger.claim(name) {
                None => self.ledger.record_claim(name, Claim::first(machine, now)),
                Some(claim) if claim.machine.process == machine.process => {
                    if claim.is_challenged() {
                        self.ledger.record_claim(name, claim.renewed());
                    }
                }
                Some(_) => {
                    record.leave(Reachability::Down(SUPERSEDED.into()));
                    left.push(name.clone());
                }
            }
        }
        for name in &left {
            self.owe_sweep(name, now);
        }
    }

    /// While two machines stood for one name, each missed writes that no sidecar noted. The debt
    /// for those is dated ahead, so that its sweep starts once every sidecar has read the new
    /// claim. One that is still ahead serves as well.
    pub fn owe_sweep(&mut self, name: &str, now: Timestamp) {
        let (debts, since) = (self.ledger.debts(), now + LEDGER_SPREAD);
        if !debts.values().any(|debt| debt.node == name && debt.since > now) {
            let id = DebtId(xxh3_64(format!("{name} {}", since.0).as_bytes()));
            self.ledger.owe(id, Debt { since, node: name.into() });
        }
    }

    pub fn members(&self) -> impl Iterator<Item = &NodeRecord> {
        self.layout.nodes.keys().filter_map(|name| self.nodes.get(name))
    }

    pub fn has_tried_every_node(&self) -> bool {
        self.has_members && !self.nodes.values().any(NodeRecord::is_untried)
    }

    pub fn connections(&self) -> impl Iterator<Item = &Connection> {
        self.nodes.values().filter_map(|record| record.connection())
    }

    pub fn has_connection(&self) -> bool {
        self.connections().next().is_some()
    }

    /// `None` once the node has failed, even if it has since returned.
    pub fn connection_mut(&mut self, generation: u64) -> Option<&mut Connection> {
        self.record_mut(generation)?.connection_mut()
    }

    pub fn record_mut(&mut self, generation: u64) -> Option<&mut NodeRecord> {
        let is_current = |c: &Connection| c.route.generation == generation;
        self.nodes.values_mut().find(|record| record.connection().is_some_and(is_current))
    }

    /// By the nodes' names, so sidecars that see the same nodes have the same ones first.
    pub fn open_links(&self) -> BTreeMap<String, Rc<Link>> {
        let links = self.nodes.iter().filter_map(|(name, record)| {
            let link = record.connection()?.link();
            link.is_open().then(|| (name.clone(), link.clone()))
        });
        links.collect()
    }

    pub fn first_links(&self, count: usize) -> Vec<Rc<Link>> {
        self.open_links().into_values().take(count).collect()
    }

    /// Since when the marks have been read on most of the nodes that are up.
    pub fn majority_read_at(&self) -> Option<Instant> {
        let mut times: Vec<_> = self.connections().map(|each| each.marks.read_at).collect();
        times.sort_unstable();
        *times.get(times.len().checked_sub(1)? / 2)?
    }

    pub fn node_times(&self) -> Vec<NodeTime> {
        let times = self.nodes.values().filter_map(|record| {
            record.time.filter(|time| record.is_up() || time.answered.elapsed() < NODE_TIME_KEPT)
        });
        times.collect()
    }

    /// Undoes what a clock that was far ahead has left in the marks. A node whose `filled` mark it
    /// dated is filled again.
    pub fn pull_back_dates(&mut self, now: Timestamp, horizon: Timestamp) {
        self.ledger.pull_back_dates(now, horizon);
        for connection in self.nodes.values_mut().filter_map(NodeRecord::connection_mut) {
            connection.marks.filled.take_if(|filled| filled.latest_date() > horizon);
        }
    }

    /// Marks down the nodes on whose current route a link has failed.
    pub fn notice_failures(&mut self, now: Timestamp) {
        let had_connection = self.has_connection();
        for record in self.nodes.values_mut() {
            let connection = record.connection();
            if let Some(reason) = connection.and_then(|c| record.node.failure(c.route.generation)) {
                record.reachability = Reachability::Down(reason);
                record.health.failed(Instant::now());
                record.node.count_failure();
            }
        }
        // With no node left, other sidecars have nowhere to record the writes that they drop.
        if had_connection && !self.has_connection() && self.settings.is_plain_cache() {
            self.nodes.keys().for_each(|name| self.ledger.void(name, now));
        }
    }

    /// Enters this sidecar's ring in the ledger, and forgets nodes that no ring has any more.
    pub fn maintain_ledger(&mut self, floor: Timestamp, now: Timestamp) {
        self.announce_rings(now);
        self.follow_routes(now);
        self.recall_forgotten_members(now);
        self.find_former_members();
        self.owe_sweeps_to_returned_nodes(floor, now);
        let unplaced = self.nodes.keys().filter(|name| !self.is_placed(name));
        for name in Vec::from_iter(unplaced.cloned()) {
            self.nodes.remove(&name);
        }
        let is_placed = |name: &String| self.is_placed(name);
        let debts = self.ledger.debts().iter().filter(|(_, debt)| !is_placed(&debt.node));
        let void: Vec<DebtId> = debts.map(|(id, _)| *id).collect();
        for debt in void {
            self.ledger.pay(debt, now);
        }
        self.ledger.prune(now);
    }

    fn follow_routes(&mut self, now: Timestamp) {
        let routes = &self.settings.routes;
        if self.unfollowed_routes.last().or(self.followed_routes.as_ref()) != Some(routes) {
            self.unfollowed_routes.retain(|earlier| earlier != routes);
            self.unfollowed_routes.truncate(MAX_UNFOLLOWED_ROUTES - 1);
            self.unfollowed_routes.push(routes.clone());
        }
        if !self.has_connection() || self.unfollowed_routes.is_empty() {
            return;
        }
        // Whatever the ledger says, this sidecar's own writes went by the earlier routes until now.
        let earlier = self.followed_routes.replace(routes.clone());
        let steps = Vec::from_iter(earlier.into_iter().chain(self.unfollowed_routes.drain(..)));
        for step in &steps {
            let comes_here = |prefix: &str| step.pool_of(prefix.as_bytes()) == self.settings.name;
            let named = steps.iter().flat_map(|routes| routes.prefixes());
            self.ledger.prefixes.follow(named, comes_here, now);
        }
    }

    /// A name can be pointed at another node and back. The first has then missed writes that no
    /// sidecar knew it to be missing, so it gets a debt that only a sweep will pay.
    fn owe_sweeps_to_returned_nodes(&mut self, floor: Timestamp, now: Timestamp) {
        for (name, record) in &self.nodes {
            let Some(Connection { marks, .. }) = record.connection() else { continue };
            let Some(filled) = marks.filled else { continue };
            self.ledger.take_name(name, filled.named_at);
            let since = self.ledger.name_taken_at(name);
            let current_as_of = filled.named_at.max(filled.data_since).max(floor);
            let read_at = marks.read_at.map_or(Timestamp::ZERO, |at| now - at.elapsed());
            if since > current_as_of && read_at > since + NAME_SLACK {
                // Every sidecar gives it the same id.
                let id = xxh3_64(format!("{name} {} {}", filled.named_at.0, since.0).as_bytes());
                self.ledger.owe(DebtId(id), Debt { since, node: name.clone() });
            }
        }
    }

    pub fn filled(&self, name: &str) -> Option<FilledMark> {
        self.nodes.get(name)?.connection()?.marks.filled
    }

    /// Since when a node that has just been swept has stood for its name, for its `filled` mark.
    pub fn named_at(&self, name: &str, now: Timestamp) -> Timestamp {
        let taken_at = self.ledger.name_taken_at(name);
        self.filled(name)
            .map(|filled| filled.named_at)
            .filter(|&at| at >= taken_at)
            .unwrap_or(now.max(taken_at))
    }

    /// When the data that the cluster holds began, if there was a flush at `floor`. A node that
    /// dates it later has lost some.
    pub fn data_since(&self, floor: Timestamp) -> Option<Timestamp> {
        let rings = self.ledger.rings_in_use();
        let oldest = rings.first().map_or(&self.layout, |ring| ring.layout);
        let nodes = oldest.nodes.keys().filter_map(|name| self.nodes.get(name));
        let data_since =
            nodes.filter_map(|record| Some(record.connection()?.marks.filled?.data_since)).min();
        data_since.map(|data_since| data_since.max(floor))
    }

    /// The limits of a node's fence, if it is up and still holds the items that they are about.
    fn limits(&self, name: &str) -> Option<&Limits> {
        let (fence, connection) = (self.ledger.fence(name)?, self.nodes.get(name)?.connection()?);
        let holds = fence.holder.is(connection.route.server.process, connection.marks.filled);
        holds.then_some(&fence.limits)
    }

    /// What the cluster holds. Each key counts once, however many copies it has.
    pub fn contents(&self) -> Contents {
        let holders = self.members().filter(|record| !record.member.is_witness);
        let nodes = holders.filter_map(|record| Some(record.connection()?.contents));
        Contents::of_cluster(&Vec::from_iter(nodes), &self.layout)
    }

    /// Rings are costly to build, so those of the `last` view are used again.
    pub fn view(&self, last: &View, floor: Timestamp) -> LiveView {
        let data_since = self.data_since(floor);
        let fenced = last.nodes.iter().flat_map(|node| &node.fence.moves).map(|fence| &fence.ring);
        let left = last.nodes.iter().flat_map(|node| &node.gains).filter_map(Gain::ring);
        let in_use = last.rings.iter().map(|placement| &placement.ring);
        let mut rings: Vec<_> = in_use.chain(left).chain(fenced).cloned().collect();
        let mut ring = |layout: &Layout| {
            let known = rings.iter().find(|ring| ring.layout() == layout).cloned();
            known.unwrap_or_else(|| {
                let ring = Arc::new(Ring::new(layout.clone()));
                rings.push(ring.clone());
                ring
            })
        };
        let prefixes = &self.ledger.prefixes;
        let gain = |(prefix, at)| Gain::of_prefix(at, prefix, prefixes.longer_than(prefix));
        let returns = Vec::from_iter(prefixes.returns().map(gain));
        let nodes = self.nodes.iter().map(|(name, record)| {
            let connection = record.connection();
            let filled = connection.and_then(|connection| connection.marks.filled);
            let is_whole = |filled: &FilledMark| {
                !filled.is_unearned() && data_since.is_none_or(|since| filled.data_since <= since)
            };
            let moves = (self.ledger.gains(name)).filter_map(|(id, at)| {
                Some(Gain::off_ring(at, name, ring(self.ledger.layout(id)?)))
            });
            // A plain cache acknowledges a write whose debt could not be recorded.
            let is_owed_writes =
                self.settings.is_plain_cache() && !record.node.backlog().is_empty();
            let everything = self.ledger.voided_at(name).map(|at| Gain::of_prefix(at, "", vec![]));
            NodeView {
                gains: moves.chain(returns.iter().cloned()).chain(everything).collect(),
                is_witness: record.member.is_witness,
                name: name.clone(),
                route: connection.map(|connection| connection.route.clone()),
                in_own_zone: record.member.zone.is_some()
                    && record.member.zone == self.settings.zone,
                trust: Trust {
                    is_filled: filled.as_ref().is_some_and(is_whole),
                    is_behind: self.ledger.is_behind(name) || is_owed_writes,
                },
                data_since: filled.map(|filled| filled.data_since).unwrap_or_default(),
                ledger_cas: connection.and_then(|connection| connection.marks.ledger_cas),
                offers_list: connection.is_none_or(|connection| connection.options.lists_keys),
                refill: filled.map(FilledMark::refill).unwrap_or_default(),
                fence: self.limits(name).map_or_else(Fence::default, |limits| {
                    limits.fence(name, |id| self.ledger.layout(id).map(&mut ring))
                }),
            }
        });
        let nodes: Vec<NodeView> = nodes.collect();
        let mut layouts: Vec<&Layout> =
            self.ledger.rings_in_use().iter().map(|ring| ring.layout).collect();
        let mut place_of = |wanted| {
            layouts.iter().position(|&layout| layout == wanted).unwrap_or_else(|| {
                layouts.push(wanted);
                layouts.len() - 1
            })
        };
        let serving_ring = place_of(self.serving_layout());
        let own_ring = place_of(&self.layout);
        let ids: BTreeMap<&String, NodeId> = self.nodes.keys().zip((0..).map(NodeId)).collect();
        let placement = |layout: &Layout| Placement {
            ring: ring(layout),
            nodes: layout.nodes.keys().map(|name| ids.get(name).copied()).collect(),
            forgotten: self.forgotten_on(layout),
        };
        let options = || self.connections().map(|connection| connection.options);
        let holders = self.nodes.values().filter(|record| !record.member.is_witness);
        let item_sizes = holders.filter_map(|record| record.connection()?.options.item_size);
        let gains = nodes.iter().flat_map(|node| &node.gains);
        let view = View {
            settings: self.settings.clone(),
            last_gain: gains.map(|gain| gain.at).max().unwrap_or_default(),
            nodes,
            rings: layouts.into_iter().map(placement).collect(),
            own_ring,
            serving_ring,
            quorum: self.quorum(),
            flushable: options().all(|node| node.flushable),
            evicts: options().all(|node| node.evicts),
            has_evicted: self.connections().any(|connection| connection.contents.evictions > 0),
            lists_keys: self.connections().all(Connection::lists_keys),
            is_unswept: self.connections().all(|connection| connection.marks.filled.is_none()),
            item_size: item_sizes.min().unwrap_or(last.item_size),
            memory: options().filter_map(|node| node.memory).min().unwrap_or(last.memory),
        };
        LiveView::new(view, self.nodes.values().map(|record| record.node.clone()).collect())
    }
}
