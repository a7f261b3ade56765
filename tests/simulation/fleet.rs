//! The sidecars of a run.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use memquorum::clock::{Clock, SteadyClock, Timestamp};
use memquorum::config::{DEFAULT_POOL, Settings};
use memquorum::node::Member;
use memquorum::routing::PoolSetup;
use memquorum::sidecar::Sidecar;
use memquorum::status::NodeState;
use rand::prelude::*;
use tokio::time::Instant;

use crate::absences::{Membership, OPEN};
use crate::host::{LEDGER, Spelled};
use crate::network::Network;
use crate::process::{Life, Process};
use crate::random::Random;
use crate::second_pool::{self, SecondPool};
use crate::socket::{Interface, member};

pub struct Fleet {
    pub network: Network,
    pub settings: RefCell<Settings>,
    pub workers: Option<usize>,
    pub witness: Cell<Option<usize>>,
    pub second_pool: Option<SecondPool>,
    pub origin: Instant,
    /// The wall clock of each sidecar's host, which outlives the sidecar.
    pub clocks: Vec<HostClock>,
    /// The nodes that a sidecar is told of when it starts.
    pub members: RefCell<Vec<usize>>,
    /// Every list of nodes that a sidecar has been told of.
    pub memberships: RefCell<Vec<Membership>>,
    pub processes: RefCell<Vec<Rc<Process>>>,
    /// When each sidecar was killed, paused or cut from every node.
    pub stops: RefCell<Vec<(usize, Duration)>>,
}

pub struct HostClock {
    clock: Arc<SteadyClock>,
    /// The same, as it would be had it never gone wrong.
    right: SteadyClock,
}

impl HostClock {
    pub fn new(time: Timestamp) -> Self {
        Self { clock: SteadyClock::new(time).into(), right: SteadyClock::new(time) }
    }

    pub fn set_off_by(&self, millis: i64) {
        self.clock.set(Instant::now(), shifted(self.right.now(), millis));
    }
}

pub fn shifted(time: Timestamp, millis: i64) -> Timestamp {
    Timestamp(time.0.strict_add_signed(millis * 1_000_000))
}

impl Fleet {
    /// Starts the sidecar of this number, after killing the one that had it.
    pub fn start(&self, number: usize, random: &mut Random) {
        let clock = Clock::Simulated(self.clocks[number].clock.clone());
        let sidecar = Sidecar::new(self.setups(number), clock, random.random());
        sidecar.set_members(second_pool::NAME, second_pool::NODES.map(member).collect());
        self.tell(&sidecar);
        let workers = self.workers.unwrap_or_else(|| random.random_range(1..=2));
        let process = Process::spawn(number, sidecar, workers);
        self.note_stop(number);
        let mut processes = self.processes.borrow_mut();
        match processes.get_mut(number) {
            Some(slot) => std::mem::replace(slot, process).set_life(Life::Killed),
            None => processes.push(process),
        }
    }

    pub fn setups(&self, sidecar: usize) -> Vec<PoolSetup> {
        self.setups_with(sidecar, &self.settings.borrow())
    }

    pub fn setups_with(&self, sidecar: usize, first: &Settings) -> Vec<PoolSetup> {
        let dialer = Arc::new(Interface { network: self.network.clone(), sidecar });
        let second = self.second_pool.map(|pool| pool.settings(first));
        let pools = [first.clone()].into_iter().chain(second);
        pools.map(|settings| PoolSetup { settings, dialer: dialer.clone() }).collect()
    }

    pub fn reload(&self, process: &Process) {
        process.sidecar.reconfigure(self.setups(process.number));
    }

    /// Those of every pool.
    pub fn all_members(&self) -> Vec<usize> {
        let second = self.second_pool.into_iter().flat_map(|_| second_pool::NODES);
        self.members.borrow().iter().copied().chain(second).collect()
    }

    /// Whether the members are all new, and none has heard of the cluster yet. A sidecar that
    /// started now would have nothing to find it by, and would rightly begin another.
    pub fn is_out_of_sight(&self) -> bool {
        let (members, memberships) = (self.members.borrow(), self.memberships.borrow());
        let ledger = Spelled { key: LEDGER.into(), is_mark: true };
        let is_left = |one: &Membership| {
            one.span.end == OPEN && !one.nodes.iter().any(|node| members.contains(node))
        };
        memberships.iter().any(is_left)
            && !members.iter().any(|&node| self.network.lock().hosts[node].holds(&ledger))
    }

    pub fn note_stop(&self, sidecar: usize) {
        self.stops.borrow_mut().push((sidecar, self.origin.elapsed()));
    }

    pub fn tell(&self, sidecar: &Sidecar) {
        self.tell_of(sidecar, &self.members.borrow());
    }

    pub fn tell_of(&self, sidecar: &Sidecar, nodes: &[usize]) {
        let member =
            |&node| Member { is_witness: self.witness.get() == Some(node), ..member(node) };
        sidecar.set_members(DEFAULT_POOL, nodes.iter().map(member).collect());
        let mut memberships = self.memberships.borrow_mut();
        if !memberships.iter().any(|membership| membership.is_current(nodes)) {
            let replicas = self.settings.borrow().replicas;
            memberships.push(Membership::new(nodes, replicas, self.origin.elapsed()));
        }
    }

    /// The time as one sidecar has it.
    pub fn time_of(&self, sidecar: usize) -> Timestamp {
        self.all()[sidecar].sidecar.now()
    }

    pub fn all(&self) -> Vec<Rc<Process>> {
        self.processes.borrow().clone()
    }

    pub fn serving(&self) -> Vec<Rc<Process>> {
        let mut processes = self.all();
        processes.retain(|process| process.serving.get() && process.life() != Life::Killed);
        processes
    }

    /// Whether every sidecar reports every member up, which is what an operator waits for.
    pub fn is_settled(&self) -> bool {
        self.all().iter().all(|process| process.serving.get() && self.sees_all_up(process))
    }

    pub fn sees_all_up(&self, process: &Process) -> bool {
        let nodes = process.sidecar.status().nodes;
        let members = self.all_members();
        let is_up = |&id: &usize| {
            let name = member(id).name;
            nodes.iter().any(|node| node.name == name && node.state == NodeState::Up)
        };
        nodes.len() == members.len() && members.iter().all(is_up)
    }
}
