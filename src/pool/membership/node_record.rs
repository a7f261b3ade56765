//! What the supervisor knows of one node.

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::contents::Contents;
use super::evictions::EvictionWatch;
use super::health::Health;
use super::lookup::Lookup;
use crate::consensus::claim::{Claim, Machine};
use crate::consensus::filled::FilledMark;
use crate::consensus::view::Route;
use crate::node::{Link, Member, Options};
use crate::pool::marks::node_marks::Marks;
use crate::pool::node::Node;
use crate::pool::time::NodeTime;
use crate::status::NodeState;
use crate::timing::CLAIM_RENEWED_FOR;

pub struct NodeRecord {
    pub member: Member,
    /// No source has listed it here, and its address is that of its claim.
    pub is_from_ledger: bool,
    pub node: Arc<Node>,
    pub health: Health,
    pub lookup: Lookup,
    pub reachability: Reachability,
    /// It is being dialed, or the result of that has yet to be acted on.
    pub dialing: bool,
    /// The route on which it was last taken in.
    pub last_route: Option<Route>,
    /// Its address has changed since then.
    pub moved: bool,
    pub replaced: Option<ReplacedMachine>,
    pub challenge: Option<Challenge>,
    pub version: Option<String>,
    /// What its clock last said. That still counts for a while after it has failed.
    pub time: Option<NodeTime>,
    pub reported: Option<ReportedState>,
}

pub enum Reachability {
    /// It has not been tried at its present address.
    Untried,
    /// With the reason, for the operator.
    Down(String),
    Up(Box<Connection>),
}

/// This sidecar's challenge of the claim on a node's name.
#[derive(Clone, Copy)]
pub struct Challenge {
    /// The claim as this sidecar left it. Any other in the ledger is an answer.
    pub claim: Claim,
    pub since: Instant,
}

/// The state of a node that the operator was last told of.
#[derive(Clone, Copy)]
pub struct ReportedState {
    pub state: NodeState,
    pub since: Instant,
}

impl NodeRecord {
    pub fn new(member: Member) -> Self {
        Self {
            node: Arc::new(Node::new(member.name.clone())),
            member,
            is_from_ledger: false,
            health: Health::new(Instant::now()),
            lookup: Lookup::default(),
            reachability: Reachability::Untried,
            dialing: false,
            last_route: None,
            moved: false,
            replaced: None,
            challenge: None,
            version: None,
            time: None,
            reported: None,
        }
    }

    pub fn is_up(&self) -> bool {
        self.connection().is_some()
    }

    pub fn is_untried(&self) -> bool {
        matches!(self.reachability, Reachability::Untried)
    }

    pub fn connection(&self) -> Option<&Connection> {
        match &self.reachability {
            Reachability::Up(connection) => Some(connection),
            _ => None,
        }
    }

    pub fn connection_mut(&mut self) -> Option<&mut Connection> {
        match &mut self.reachability {
            Reachability::Up(connection) => Some(connection),
            _ => None,
        }
    }

    pub fn last_socket(&self) -> Option<SocketAddr> {
        self.last_route.as_ref().map(|route| route.endpoint.socket)
    }

    /// Stops using a machine that no longer stands for this name. That is no failure of the node.
    pub fn leave(&mut self, next: Reachability) {
        let now = Instant::now();
        self.health = Health::new(now);
        if let Reachability::Up(connection) = std::mem::replace(&mut self.reachability, next) {
            let control = connection.control;
            self.replaced = Some(ReplacedMachine { control, left_at: now, notified_at: None });
        }
    }
}

/// The supervisor's connection to a node that answers, and what it last read there.
pub struct Connection {
    pub route: Route,
    pub control: ControlLink,
    pub marks: Marks,
    pub options: Options,
    pub contents: Contents,
    pub evictions: EvictionWatch,
    pub latency: Duration,
    pub probed_at: Instant,
}

impl Connection {
    pub fn link(&self) -> &Rc<Link> {
        self.control.link()
    }

    pub fn lists_keys(&self) -> bool {
        self.options.lists_keys && !self.marks.filled.is_some_and(FilledMark::hides_keys)
    }

    pub fn machine(&self) -> Option<Machine> {
        Machine::at(&self.route)
    }
}

/// A node that has passed every check, and has yet to be taken in.
pub struct Handshake {
    pub connection: Connection,
    pub version: String,
    pub time: Option<NodeTime>,
}

/// The machine that stood for a node's name before.
pub struct ReplacedMachine {
    control: ControlLink,
    left_at: Instant,
    /// When it was last given the claim that replaced it.
    pub notified_at: Option<Instant>,
}

impl ReplacedMachine {
    pub fn link(&self) -> &Rc<Link> {
        self.control.link()
    }

    pub fn can_be_forgotten(&self) -> bool {
        !self.link().is_open() || self.left_at.elapsed() >= CLAIM_RENEWED_FOR
    }
}

/// A link for probes and marks, which must not queue behind clients or sweeps. It closes when this
/// is dropped.
pub struct ControlLink(Rc<Link>);

impl ControlLink {
    pub fn new(link: Rc<Link>) -> Self {
        Self(link)
    }

    pub fn link(&self) -> &Rc<Link> {
        &self.0
    }
}

impl Drop for ControlLink {
    fn drop(&mut self) {
        self.0.close();
    }
}
