//! Which nodes were out, and which nodes held each key, at each time of a run. The checker allows
//! an error or a lost key only where these explain it.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use memquorum::config::Replicas;
use memquorum::consensus::{Layout, Ring};
use memquorum::protocol::Key;
use memquorum::status::NodeState;
use tokio::time::sleep;

use crate::fleet::Fleet;
use crate::socket::member;

/// By then a sidecar has had the reset, or the timeout, that a fault left on its way.
pub const NOTICE: Duration = Duration::from_millis(300);
const WATCH_EVERY: Duration = Duration::from_millis(50);
/// The end of a span that is not over yet.
pub const OPEN: Duration = Duration::MAX;

/// One node's trouble with one sidecar, or with all. Times count from the start of the run.
#[derive(Clone, Debug, PartialEq)]
pub struct Absence {
    pub node: usize,
    pub sidecar: Option<usize>,
    pub began: Duration,
    pub healed: Duration,
    /// When every sidecar had reached it again.
    pub reached: Duration,
    /// When every sidecar reported it up again.
    pub recovered: Duration,
    pub has_lost_data: bool,
}

impl Absence {
    pub fn new(node: usize, sidecar: Option<usize>, began: Duration) -> Self {
        let has_lost_data = false;
        Self { node, sidecar, began, healed: OPEN, reached: OPEN, recovered: OPEN, has_lost_data }
    }

    /// While requests may not get through to it.
    pub fn away(&self) -> Range<Duration> {
        self.began..self.reached
    }

    /// While it is away, or has yet to be given what it missed.
    pub fn out(&self) -> Range<Duration> {
        self.began..self.recovered
    }
}

/// A list of nodes that some sidecar used, until the keys had moved off it.
#[derive(Clone, Debug, PartialEq)]
pub struct Membership {
    pub span: Range<Duration>,
    pub nodes: Vec<usize>,
    ring: Arc<Ring>,
}

impl Membership {
    /// The `nodes` are in ascending order.
    pub fn new(nodes: &[usize], replicas: Replicas, since: Duration) -> Self {
        let members: Vec<_> = nodes.iter().copied().map(member).collect();
        let ring = Arc::new(Ring::new(Layout::new(&members, replicas)));
        Self { span: since..OPEN, nodes: nodes.into(), ring }
    }

    pub fn is_current(&self, nodes: &[usize]) -> bool {
        self.span.end == OPEN && self.nodes == nodes
    }

    /// A flush has no key, and concerns every node.
    pub fn replicas(&self, key: &str) -> Vec<usize> {
        let Some(key) = Key::new(key.as_bytes()) else { return self.nodes.clone() };
        self.ring.replicas(&key).iter().map(|place| self.nodes[usize::from(place.0)]).collect()
    }

    pub fn copies(&self) -> usize {
        self.ring.layout().copies
    }
}

/// Ends absences and memberships as the sidecars get over them, for ever.
pub async fn watch(fleet: Rc<Fleet>) {
    loop {
        sleep(WATCH_EVERY).await;
        note_recoveries(&fleet);
    }
}

/// Called also between two faults, which would otherwise seem to overlap.
pub fn note_recoveries(fleet: &Fleet) {
    end_absences(fleet);
    end_memberships(fleet);
}

fn end_absences(fleet: &Fleet) {
    let now = fleet.origin.elapsed();
    let mut network = fleet.network.lock();
    let is_ending = |absence: &&mut Absence| {
        absence.recovered == OPEN && absence.healed.saturating_add(NOTICE) <= now
    };
    for absence in network.absences.iter_mut().filter(is_ending) {
        let name = member(absence.node).name;
        let shown = fleet.all().into_iter().flat_map(|process| process.sidecar.status().nodes);
        let states: Vec<_> =
            shown.filter(|node| node.name == name).map(|node| node.state).collect();
        // A sidecar does not show a node that it has not been told of, or that keys are moving off.
        if states.len() < fleet.all().len() && !fleet.is_settled() {
            continue;
        }
        if !states.contains(&NodeState::Down) {
            absence.reached = absence.reached.min(now);
        }
        if states.iter().all(|&state| state == NodeState::Up) {
            absence.recovered = now;
        }
    }
}

fn end_memberships(fleet: &Fleet) {
    let now = fleet.origin.elapsed();
    let mut memberships = fleet.memberships.borrow_mut();
    let is_noticed = memberships.iter().all(|one| one.span.start + NOTICE <= now);
    for one in memberships.iter_mut().filter(|one| is_noticed && one.span.end == OPEN) {
        if one.nodes != *fleet.members.borrow() && fleet.is_settled() {
            one.span.end = now;
        }
    }
}
