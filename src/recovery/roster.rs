//! All that the supervisor knows of the nodes, and the view that follows from it.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use xxhash_rust::xxh3::xxh3_64;

use super::Ledger;
use super::ledger::Debt;
use super::marks::{Filled, Marks};
use super::report::Contents;
use crate::clock::Timestamp;
use crate::cluster::{
    DebtId, Flushes, Health, Layout, Member, Node, NodeView, Placement, Ring, Route, Trust, View,
};
use crate::config::Settings;
use crate::node::Link;
use crate::status::NodeState;

/// How often a ring's users say so while there are several.
const RING_HEARTBEAT: Duration = Duration::from_millis(500);

/// Allows for a mark that is being written while it is read, and for clocks, so that a node is
/// never taken for its own predecessor.
pub const NAME_SLACK: Duration = Duration::from_secs(1);

pub struct Watched {
    pub member: Member,
    pub node: Arc<Node>,
    pub health: Health,
    /// While it is down, why; `None` before the first attempt.
    pub contact: Result<Contact, Option<String>>,
    pub version: Option<String>,
    /// The state that was last reported, and since when.
    pub shown: Option<(NodeState, Instant)>,
}

/// A node that answers.
pub struct Contact {
    pub route: Route,
    /// For probes and marks, which must not queue behind clients or sweeps.
    pub link: Monitor,
    pub marks: Marks,
    pub item_size: Option<usize>,
    pub flushable: bool,
    pub contents: Contents,
    pub latency: Duration,
    pub probed_at: Instant,
}

/// Closes its link when dropped.
pub struct Monitor(pub Rc<Link>);

impl Drop for Monitor {
    fn drop(&mut self) {
        self.0.close();
    }
}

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

    pub fn set_members(&mut self, members: &[Member]) {
        self.has_members = true;
        self.layout = Layout::new(members, self.settings.replicas);
        for member in members {
            let watched = self.nodes.entry(member.name.clone()).or_insert_with(|| Watched {
                member: member.clone(),
                node: Arc::new(Node::new(member.name.clone())),
                health: Health::new(Instant::now()),
                contact: Err(None),
                version: None,
                shown: None,
            });
            if watched.member.address != member.address {
                (watched.contact, watched.health) = (Err(None), Health::new(Instant::now()));
            }
            watched.member = member.clone();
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
        let places: BTreeMap<&String, usize> = self.nodes.keys().zip(0..).collect();
        let placement = |layout: &Layout| Placement {
            ring: match last.rings.iter().find(|placement| placement.ring.layout() == layout) {
                Some(placement) => placement.ring.clone(),
                None => Arc::new(Ring::new(layout.clone())),
            },
            nodes: layout.nodes.keys().map(|name| places.get(name).copied()).collect(),
        };
        View {
            settings: self.settings.clone(),
            nodes: nodes.collect(),
            rings: layouts.into_iter().map(placement).collect(),
            own_ring,
            flushes: self.flushes,
            flushable: self.contacts().all(|contact| contact.flushable),
            item_size: self.contacts().filter_map(|c| c.item_size).min().unwrap_or(last.item_size),
        }
    }
}
