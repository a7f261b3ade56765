//! What the supervisor knows of one node.

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::claim::{Claim, Machine};
use super::lookup::Lookup;
use super::marks::Marks;
use super::report::Contents;
use crate::cluster::{Health, Node, Route};
use crate::node::{Link, Member, Options};
use crate::status::NodeState;
use crate::timing::CLAIM_RENEWED_FOR;

pub struct Watched {
    pub member: Member,
    pub node: Arc<Node>,
    pub health: Health,
    pub lookup: Lookup,
    /// While it is down, why; `None` before the first attempt.
    pub contact: Result<Contact, Option<String>>,
    /// An attempt to take it in is under way.
    pub trying: bool,
    /// The route on which it was last taken in.
    pub last_route: Option<Route>,
    /// Its address has changed since then.
    pub moved: bool,
    pub former: Option<Former>,
    /// The claim on its name as this sidecar has challenged it, and since when.
    pub challenge: Option<(Claim, Instant)>,
    pub version: Option<String>,
    /// The state that was last reported, and since when.
    pub shown: Option<(NodeState, Instant)>,
}

impl Watched {
    pub fn new(member: Member) -> Self {
        Self {
            node: Arc::new(Node::new(member.name.clone())),
            member,
            health: Health::new(Instant::now()),
            lookup: Lookup::default(),
            contact: Err(None),
            trying: false,
            last_route: None,
            moved: false,
            former: None,
            challenge: None,
            version: None,
            shown: None,
        }
    }

    pub fn last_socket(&self) -> Option<SocketAddr> {
        self.last_route.as_ref().map(|route| route.endpoint.socket)
    }

    /// Stops using a machine that no longer stands for this name. That is no failure of the node.
    /// With no `reason`, the node counts as not yet tried. Tells whether the machine was in use.
    pub fn leave(&mut self, reason: Option<&str>) -> bool {
        self.health = Health::new(Instant::now());
        let Ok(contact) = std::mem::replace(&mut self.contact, Err(reason.map(String::from)))
        else {
            return false;
        };
        self.former = Some(Former { link: contact.link, left_at: Instant::now(), told_at: None });
        true
    }
}

/// A node that answers.
pub struct Contact {
    pub route: Route,
    /// For probes and marks, which must not queue behind clients or sweeps.
    pub link: Monitor,
    pub marks: Marks,
    pub options: Options,
    pub contents: Contents,
    pub latency: Duration,
    pub probed_at: Instant,
}

impl Contact {
    pub fn machine(&self) -> Option<Machine> {
        Machine::at(&self.route)
    }
}

impl Machine {
    pub fn at(route: &Route) -> Option<Self> {
        Some(Self { process: route.server.process?, socket: route.endpoint.socket })
    }
}

/// The machine that stood for a node's name before.
pub struct Former {
    pub link: Monitor,
    left_at: Instant,
    /// When it was last given the claim that replaced it.
    pub told_at: Option<Instant>,
}

impl Former {
    pub fn is_over(&self) -> bool {
        !self.link.0.is_open() || self.left_at.elapsed() >= CLAIM_RENEWED_FOR
    }
}

/// Closes its link when dropped.
pub struct Monitor(pub Rc<Link>);

impl Drop for Monitor {
    fn drop(&mut self) {
        self.0.close();
    }
}
