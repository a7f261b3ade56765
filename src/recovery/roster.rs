//! All that the supervisor knows of the nodes, and the view that follows from it.

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::time::Instant;
use xxhash_rust::xxh3::xxh3_64;

use super::Ledger;
use super::claim::Claim;
use super::ledger::Debt;
use super::lookup::Lookup;
use super::marks::Filled;
use super::watched::{Contact, Watched};
use crate::clock::Timestamp;
use crate::cluster::{DebtId, Flushes, Layout, NodeId, NodeView, Placement, Ring, Trust, View};
use crate::config::{Replicas, Settings};
use crate::node::Member;
use crate::timing::{LEDGER_SPREAD, NAME_SLACK, RING_HEARTBEAT};

pub const SUPERSEDED: &str = "other sidecars have followed its name to another machine";

pub struct Roster {
    pub settings: Arc<Settings>,
    pub layout: Layout,
    /// The members, and former members for as long as a ring in use has them.
    pub nodes: BTreeMap<String, Watched>,
    pub ledger: Ledger,
    pub flushes: Flushes,
    pub has_members: bool,
}

impl Roster {
    pub fn new(settings: Arc<Settings>) -> Self {
        Self {
            layout: Layout::new(&[], settings.replicas),
            settings,
            nodes: BTreeMap::new(),
            ledger: Ledger::default(),
            flushes: Flushes::default(),
            has_members: false,
        }
    }

    pub fn set_members(&mut self, members: &[Member], now: Timestamp) {
        self.has_members = true;
        self.layout = Layout::new(members, self.settings.replicas);
        for member in members {
            let entry = self.nodes.entry(member.name.clone());
            let watched = entry.or_insert_with(|| Watched::new(member.clone()));
            if std::mem::replace(&mut watched.member, member.clone()).address != member.address {
                watched.lookup = Lookup::default();
                self.follow_move(&member.name, now);
            }
        }
    }

    /// Turns from a node's old address to its new one.
    pub fn follow_move(&mut self, name: &str, now: Timestamp) {
        let Some(watched) = self.nodes.get_mut(name) else { return };
        watched.moved = watched.last_route.is_some();
        if watched.leave(None) {
            self.owe_sweep(name, now);
        }
    }

    /// Leaves every machine whose name the ledger gives to another, and defends the rest.
    pub fn enforce_claims(&mut self, now: Timestamp) {
        let mut left = Vec::new();
        for (name, watched) in &mut self.nodes {
            let Some(machine) = watched.contact.as_ref().ok().and_then(Contact::machine) else {
                continue;
            };
            match self.ledger.claim(name) {
                None => self.ledger.stake(name, Claim::after(None, machine)),
                Some(claim) if claim.machine.process == machine.process => {
                    if claim.is_challenged() {
                        self.ledger.stake(name, claim.renewed());
                    }
                }
                Some(_) => {
                    watched.leave(Some(SUPERSEDED));
                    left.push(name.clone());
                }
            }
        }
        left.iter().for_each(|name| self.owe_sweep(name, now));
    }

    /// While two machines stood for one name, each missed writes that no sidecar noted. The debt
    /// for those is dated ahead, so that its sweep starts once every sidecar has read the new claim.
    /// One that is still ahead serves as well.
    pub fn owe_sweep(&mut self, name: &str, now: Timestamp) {
        let (debts, since) = (self.ledger.debts(), now + LEDGER_SPREAD);
        if !debts.values().any(|debt| debt.node == name && debt.since > now) {
            let id = DebtId(xxh3_64(format!("{name} {}", since.0).as_bytes()));
            self.ledger.owe(id, Debt { since, node: name.into() });
        }
    }

    pub fn members(&self) -> impl Iterator<Item = &Watched> {
        self.layout.nodes.keys().filter_map(|name| self.nodes.get(name))
    }

    pub fn contacts(&self) -> impl Iterator<Item = &Contact> {
        self.nodes.values().filter_map(|watched| watched.contact.as_ref().ok())
    }

    /// `None` once the node has failed, even if it has since returned.
    pub fn contact_mut(&mut self, generation: u64) -> Option<&mut Contact> {
        let mut contacts = self.nodes.values_mut().filter_map(|w| w.contact.as_mut().ok());
        contacts.find(|contact| contact.route.generation == generation)
    }

    pub fn notice_failures(&mut self) {
        for watched in self.nodes.values_mut() {
            let contact = watched.contact.as_ref().ok();
            if let Some(reason) = contact.and_then(|c| watched.node.failure(c.route.generation)) {
                watched.contact = Err(Some(reason));
                watched.health.failed(Instant::now());
                watched.node.count_failure();
            }
        }
    }

    /// Enters this sidecar's ring in the ledger, and forgets nodes that no ring has any more.
    pub fn tend_ledger(&mut self, now: Timestamp) {
        // Until a node has been read, a ring that the fleet has long used would look new.
        if self.contacts().next().is_some() && !self.layout.nodes.is_empty() {
            self.ledger.use_ring(&self.layout, now, RING_HEARTBEAT);
        }
        self.record_copies(now);
        self.suspect_former_bearers(now);
        let rings = self.ledger.rings_in_use();
        let is_placed = |name: &String| {
            self.layout.nodes.contains_key(name)
                || rings.iter().any(|r| r.2.nodes.contains_key(name))
        };
        self.nodes.retain(|name, _| is_placed(name));
        let debts = self.ledger.debts().iter().filter(|(_, debt)| !is_placed(&debt.node));
        let void: Vec<_> = debts.map(|(id, _)| *id).collect();
        void.into_iter().for_each(|debt| self.ledger.pay(debt, now));
        self.ledger.prune(now);
    }

    /// The number of copies of which `require_majority` asks for a majority. It does not follow
    /// the members down, since a source may list only the nodes that are ready.
    pub fn intended_copies(&self) -> usize {
        match self.settings.replicas {
            Replicas::Count(count) => count,
            Replicas::All => {
                let oldest = self.ledger.rings_in_use().first().map_or(0, |ring| ring.2.copies);
                self.layout.copies.max(oldest).max(self.ledger.copies())
            }
        }
    }

    /// Leaves that number for sidecars that start later, once all have agreed to it by using one
    /// ring. A sidecar that lists too many nodes for a moment must not raise it for good.
    fn record_copies(&mut self, now: Timestamp) {
        if !self.settings.require_majority || self.contacts().next().is_none() {
            return;
        }
        let (intended, recorded) = (self.intended_copies(), self.ledger.copies());
        let agreed = intended == self.layout.copies && self.ledger.rings_in_use().len() == 1;
        if agreed && intended != recorded {
            self.ledger.set_copies(intended, now);
        }
    }

    /// A name can be pointed at another node and back. The first has then missed writes that no
    /// sidecar knew it to be missing, so it gets a debt that only a sweep will pay.
    fn suspect_former_bearers(&mut self, now: Timestamp) {
        for (name, watched) in &self.nodes {
            let Ok(Contact { marks, .. }) = &watched.contact else { continue };
            let Some(filled) = marks.filled else { continue };
            self.ledger.take_name(name, filled.at);
            let since = self.ledger.name_taken_at(name);
            let current_as_of = filled.at.max(filled.origin).max(self.flushes.floor(now));
            if since > current_as_of && marks.read_at > since + NAME_SLACK {
                // Every sidecar gives it the same id.
                let id = xxh3_64(format!("{name} {} {}", filled.at.0, since.0).as_bytes());
                self.ledger.owe(DebtId(id), Debt { since, node: name.clone() });
            }
        }
    }

    /// The date for the mark of a node that has just been swept.
    pub fn bears_name_since(&self, name: &str, now: Timestamp) -> Timestamp {
        let filled = self.nodes.get(name).and_then(|w| w.contact.as_ref().ok()?.marks.filled);
        let taken_at = self.ledger.name_taken_at(name);
        filled.map(|filled| filled.at).filter(|&at| at >= taken_at).unwrap_or(now.max(taken_at))
    }

    /// When the data that the cluster holds began. A node that dates it later has lost some.
    pub fn origin(&self, now: Timestamp) -> Option<Timestamp> {
        let rings = self.ledger.rings_in_use();
        let oldest = rings.first().map_or(&self.layout, |(_, _, layout)| layout);
        let nodes = oldest.nodes.keys().filter_map(|name| self.nodes.get(name));
        let origin =
            nodes.filter_map(|w| Some(w.contact.as_ref().ok()?.marks.filled?.origin)).min();
        origin.map(|origin| origin.max(self.flushes.floor(now)))
    }

    /// Rings are costly to build, so those of the `last` view are used again.
    pub fn view(&self, last: &View, now: Timestamp) -> View {
        let origin = self.origin(now);
        let nodes = self.nodes.values().map(|watched| {
            let contact = watched.contact.as_ref().ok();
            let filled = contact.and_then(|contact| contact.marks.filled);
            let is_whole = |filled: &Filled| origin.is_none_or(|origin| filled.origin <= origin);
            NodeView {
                node: watched.node.clone(),
                route: contact.map(|contact| contact.route.clone()),
                in_own_zone: watched.member.zone.is_some()
                    && watched.member.zone == self.settings.zone,
                trust: Trust {
                    whole_since: filled.filter(is_whole).map(|filled| filled.whole_since),
                    behind_since: self.ledger.behind_since(&watched.member.name),
                },
            }
        });
        let mut layouts: Vec<&Layout> = self.ledger.rings_in_use().iter().map(|r| r.2).collect();
        let own_ring =
            layouts.iter().position(|layout| **layout == self.layout).unwrap_or_else(|| {
                layouts.push(&self.layout);
                layouts.len() - 1
            });
        let places: BTreeMap<&String, NodeId> = self.nodes.keys().zip((0..).map(NodeId)).collect();
        let placement = |layout: &Layout| Placement {
            ring: match last.rings.iter().find(|placement| placement.ring.layout() == layout) {
                Some(placement) => placement.ring.clone(),
                None => Arc::new(Ring::new(layout.clone())),
            },
            nodes: layout.nodes.keys().map(|name| places.get(name).copied()).collect(),
        };
        let options = || self.contacts().map(|contact| contact.options);
        View {
            settings: self.settings.clone(),
            nodes: nodes.collect(),
            rings: layouts.into_iter().map(placement).collect(),
            own_ring,
            flushes: self.flushes,
            quorum: if self.settings.require_majority { self.intended_copies() / 2 + 1 } else { 1 },
            flushable: options().all(|node| node.flushable),
            evicts: options().all(|node| node.evicts),
            lists_keys: options().all(|node| node.lists_keys),
            item_size: options().filter_map(|node| node.item_size).min().unwrap_or(last.item_size),
        }
    }
}
