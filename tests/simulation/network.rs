//! The wires between the sidecars and the nodes.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap, VecDeque};
use std::io;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use memquorum::clock::Timestamp;
use memquorum::embedded::{Connection, Crawler};
use rand::prelude::*;
use tokio::io::ReadBuf;
use tokio::sync::Notify;
use tokio::time::{Instant, advance, timeout_at};
use tracing::{info_span, trace};

use crate::absences::{Absence, OPEN};
use crate::host::{Condition, Host};
use crate::old_server::OldServer;
use crate::random::Random;

/// What a true clock shows when a run begins.
pub const EPOCH: Timestamp = Timestamp(1_800_000_000_000_000_000);
/// Tokio's timers are this coarse, so the network moves the clock itself for shorter waits.
const TICK: Duration = Duration::from_millis(1);

/// Which way a partition holds packets back. They pass when it heals, if the socket is still open.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cut {
    Both,
    Replies,
}

/// What one sidecar's DNS says of a node's name. At first each leads to the host of its number.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Name {
    At(usize),
    Failing,
    Silent,
}

/// Packets in one direction, each with the time at which it arrives.
type Lane = VecDeque<(Instant, Bytes)>;

/// What has arrived at a server, and is still to run.
enum FarEnd {
    Node(Connection),
    OldServer(BytesMut),
}

struct Wire {
    sidecar: usize,
    node: usize,
    latency: Duration,
    requests: Lane,
    /// An empty packet is a reset.
    replies: Lane,
    /// `None` once the node has lost its end.
    server: Option<FarEnd>,
    readable: BytesMut,
    reader: Option<Waker>,
    reset: bool,
    closed: bool,
}

pub struct Fabric {
    random: Random,
    origin: Instant,
    latency: Duration,
    pub hosts: Vec<Host>,
    /// They are numbered on from the hosts.
    pub old_servers: Vec<OldServer>,
    /// Every fault that has been injected.
    pub absences: Vec<Absence>,
    /// By sidecar and node.
    cuts: BTreeMap<(usize, usize), Cut>,
    delays: BTreeMap<(usize, usize), Duration>,
    names: BTreeMap<(usize, usize), Name>,
    wires: BTreeMap<u64, Wire>,
    next_wire: u64,
    due: BinaryHeap<Reverse<(Instant, u64)>>,
    woke_reader: bool,
    changed: Arc<Notify>,
    /// Signalled at each new connection, which is when a sidecar's view is about to change.
    pub dialled: Arc<Notify>,
    /// Signalled whenever a sidecar writes to a node.
    pub sent: Arc<Notify>,
}

#[derive(Clone)]
pub struct Network(Arc<Mutex<Fabric>>);

impl Network {
    pub fn new(nodes: usize, mut random: Random) -> Self {
        let host = |_| Host::new(EPOCH, &mut random);
        Self(Arc::new(Mutex::new(Fabric {
            hosts: (0..nodes).map(host).collect(),
            old_servers: Vec::new(),
            absences: Vec::new(),
            latency: Duration::from_micros(*[100, 400, 1500].choose(&mut random).unwrap()),
            random,
            origin: Instant::now(),
            cuts: BTreeMap::new(),
            delays: BTreeMap::new(),
            names: BTreeMap::new(),
            wires: BTreeMap::new(),
            next_wire: 0,
            due: BinaryHeap::new(),
            woke_reader: false,
            changed: Arc::default(),
            dialled: Arc::default(),
            sent: Arc::default(),
        })))
    }

    pub fn lock(&self) -> MutexGuard<'_, Fabric> {
        self.0.lock().unwrap()
    }

    /// Delivers packets, for ever.
    pub async fn run(self) {
        let changed = self.lock().changed.clone();
        // Packets that arrive close together are delivered in one step, still in their order.
        let slack = self.lock().latency / 3;
        loop {
            let now = Instant::now();
            let next = self.lock().deliver(now);
            match next {
                None => changed.notified().await,
                Some(at) if at > now + 3 * TICK => {
                    let _ = timeout_at(at - 2 * TICK, changed.notified()).await;
                }
                Some(at) => {
                    if std::mem::take(&mut self.lock().woke_reader) {
                        // The sidecars answer first what has just arrived.
                        tokio::task::yield_now().await;
                    }
                    let sooner = self.lock().due.peek().map_or(at, |next| next.0.0);
                    advance((sooner - Instant::now() + slack).min(TICK)).await;
                }
            }
        }
    }
}

/// Faults.
impl Fabric {
    pub fn true_time(&self) -> Timestamp {
        EPOCH + self.origin.elapsed()
    }

    pub fn set_condition(&mut self, node: usize, condition: Condition) {
        *self.condition(node) = condition;
        if condition == Condition::Dead {
            self.restart(node, self.true_time());
        }
        if condition != Condition::Running {
            self.begin_absence(node, None);
        }
        self.resume();
    }

    fn begin_absence(&mut self, node: usize, sidecar: Option<usize>) {
        self.absences.push(Absence::new(node, sidecar, self.origin.elapsed()));
    }

    /// Notes which faults are no longer there.
    fn heal_absences(&mut self) {
        let now = self.origin.elapsed();
        let mut absences = std::mem::take(&mut self.absences);
        for absence in absences.iter_mut().filter(|absence| absence.healed == OPEN) {
            let node = absence.node;
            let is_healed = match absence.sidecar {
                None => {
                    let mut names = self.names.iter().filter(|((_, named), _)| *named == node);
                    names.all(|(_, &name)| name == Name::At(node))
                        && *self.condition(node) == Condition::Running
                }
                Some(sidecar) => {
                    !self.cuts.contains_key(&(sidecar, node))
                        && !self.delays.contains_key(&(sidecar, node))
                }
            };
            if is_healed {
                // What was sent during the fault is as late as ever.
                let wires = self.wires.values().filter(|wire| wire.node == node);
                let arrivals = wires.filter_map(|wire| Some(wire.requests.back()?.0 - self.origin));
                absence.healed = arrivals.fold(now, Ord::max);
            }
        }
        self.absences = absences;
    }

    fn condition(&mut self, node: usize) -> &mut Condition {
        match node.checked_sub(self.hosts.len()) {
            Some(old) => &mut self.old_servers[old].condition,
            None => &mut self.hosts[node].condition,
        }
    }

    /// The node is back at once, empty, with its clock at this time.
    pub fn restart(&mut self, node: usize, time: Timestamp) {
        self.reset(node, 1.0);
        self.hosts[node].restart(time, &mut self.random);
        let absence = Absence::new(node, None, self.origin.elapsed());
        self.absences.push(Absence { has_lost_data: true, ..absence });
        self.heal_absences();
    }

    pub fn set_crawler(&mut self, node: usize, crawler: Crawler) {
        self.hosts[node].node.crawler = crawler;
    }

    pub fn cut(&mut self, sidecar: usize, node: usize, cut: Cut) {
        self.cuts.insert((sidecar, node), cut);
        self.begin_absence(node, Some(sidecar));
    }

    /// Replaces the latency that the seed drew.
    pub fn set_latency(&mut self, latency: Duration) {
        self.latency = latency;
        self.wires.values_mut().for_each(|wire| wire.latency = latency);
    }

    /// All that the sidecar sends to the node takes this much longer to arrive.
    pub fn delay(&mut self, sidecar: usize, node: usize, delay: Duration) {
        self.delays.insert((sidecar, node), delay);
        self.begin_absence(node, Some(sidecar));
    }

    pub fn name(&mut self, sidecar: usize, node: usize, name: Name) {
        self.names.insert((sidecar, node), name);
        self.begin_absence(node, None);
        self.heal_absences();
    }

    pub fn hosts_holding(&mut self, key: &str) -> Vec<usize> {
        let holds = |host: &mut Host| host.ask(&format!("mg {key} u")).starts_with(b"HD");
        self.hosts.iter_mut().map(holds).enumerate().filter(|h| h.1).map(|h| h.0).collect()
    }

    pub fn heal_node(&mut self, node: usize) {
        self.cuts.retain(|&(_, cut), _| cut != node);
        self.delays.retain(|&(_, delayed), _| delayed != node);
        self.set_condition(node, Condition::Running);
    }

    pub fn heal(&mut self) {
        self.cuts.clear();
        self.delays.clear();
        self.resume();
    }

    /// Resets this share of a node's connections. Replies on their way may or may not arrive.
    pub fn reset(&mut self, node: usize, share: f64) {
        self.begin_absence(node, None);
        self.heal_absences();
        let open = self.wires.iter().filter(|(_, wire)| wire.node == node && wire.server.is_some());
        let ids: BTreeSet<u64> = open.map(|(&id, _)| id).collect();
        for id in ids {
            if self.random.random_bool(share) {
                let wire = self.wires.get_mut(&id).unwrap();
                wire.server = None;
                wire.replies.truncate(self.random.random_range(0..=wire.replies.len()));
                self.send(id, Bytes::new(), |wire| &mut wire.replies, Duration::ZERO);
            }
        }
    }

    /// Lets each connection go on, in no particular order.
    fn resume(&mut self) {
        self.heal_absences();
        for &id in self.wires.keys() {
            let wait = self.latency.mul_f64(self.random.random_range(0.0..4.0));
            self.due.push(Reverse((Instant::now() + wait, id)));
        }
        self.changed.notify_one();
    }
}

/// The sidecars' ends of the wires.
impl Fabric {
    pub fn resolve(&self, sidecar: usize, node: usize) -> Name {
        self.names.get(&(sidecar, node)).copied().unwrap_or(Name::At(node))
    }

    /// `None` while a partition swallows the attempt.
    pub fn dial(&mut self, sidecar: usize, node: usize) -> Option<io::Result<u64>> {
        if self.cuts.contains_key(&(sidecar, node)) {
            return None;
        }
        if *self.condition(node) == Condition::Dead {
            return Some(Err(io::ErrorKind::ConnectionRefused.into()));
        }
        let wire = Wire {
            sidecar,
            node,
            latency: self.latency.mul_f64(self.random.random_range(0.2..1.0)),
            requests: Lane::new(),
            replies: Lane::new(),
            server: Some(match node < self.hosts.len() {
                true => FarEnd::Node(Connection::default()),
                false => FarEnd::OldServer(BytesMut::new()),
            }),
            readable: BytesMut::new(),
            reader: None,
            reset: false,
            closed: false,
        };
        self.next_wire += 1;
        self.wires.insert(self.next_wire, wire);
        self.dialled.notify_waiters();
        Some(Ok(self.next_wire))
    }

    pub fn write(&mut self, id: u64, bytes: &[u8]) -> io::Result<usize> {
        let Wire { sidecar, node, reset, .. } = self.wires[&id];
        if reset {
            return Err(io::ErrorKind::BrokenPipe.into());
        }
        let delay = match *self.condition(node) {
            Condition::Slow(most) => most.mul_f64(self.random.random()),
            _ => self.delays.get(&(sidecar, node)).copied().unwrap_or_default(),
        };
        self.send_split(id, Bytes::copy_from_slice(bytes), |wire| &mut wire.requests, delay);
        self.sent.notify_waiters();
        Ok(bytes.len())
    }

    pub fn read(&mut self, id: u64, cx: &Context, buf: &mut ReadBuf) -> Poll<io::Result<()>> {
        let wire = self.wires.get_mut(&id).unwrap();
        if wire.readable.is_empty() && wire.reset {
            return Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()));
        }
        if wire.readable.is_empty() {
            wire.reader = Some(cx.waker().clone());
            return Poll::Pending;
        }
        let count = wire.readable.len().min(buf.remaining());
        buf.put_slice(&wire.readable[..count]);
        wire.readable.advance(count);
        Poll::Ready(Ok(()))
    }

    /// What a partition held back is discarded. Of the rest, some had already left.
    pub fn close(&mut self, id: u64) {
        let wire = self.wires.get_mut(&id).unwrap();
        let held = self.cuts.get(&(wire.sidecar, wire.node)) == Some(&Cut::Both);
        let left = if held { 0 } else { self.random.random_range(0..=wire.requests.len()) };
        wire.requests.truncate(left);
        wire.closed = true;
        self.due.push(Reverse((Instant::now(), id)));
        self.changed.notify_one();
    }
}

/// Moving packets.
impl Fabric {
    fn send_split(&mut self, id: u64, mut bytes: Bytes, lane: Pick, delay: Duration) {
        if bytes.len() > 1 && self.random.random_ratio(1, 8) {
            let first = bytes.split_to(self.random.random_range(1..bytes.len()));
            self.send(id, first, lane, delay);
        }
        if !bytes.is_empty() {
            self.send(id, bytes, lane, delay);
        }
    }

    fn send(&mut self, id: u64, bytes: Bytes, lane: Pick, delay: Duration) {
        let wire = self.wires.get_mut(&id).unwrap();
        let spread = if self.random.random_ratio(1, 30) { 8.0 } else { 2.0 };
        let travel = wire.latency.mul_f64(self.random.random_range(1.0..spread));
        let lane = lane(wire);
        let at = Instant::now() + delay + travel;
        let at = lane.back().map_or(at, |(last, _)| at.max(*last));
        lane.push_back((at, bytes));
        self.due.push(Reverse((at, id)));
        self.changed.notify_one();
    }

    /// Moves all that is due, and returns when there will be more.
    fn deliver(&mut self, now: Instant) -> Option<Instant> {
        loop {
            let Reverse((at, id)) = *self.due.peek()?;
            if at > now {
                return Some(at);
            }
            self.due.pop();
            self.pump(id, now);
        }
    }

    fn pump(&mut self, id: u64, now: Instant) {
        let Some(&Wire { sidecar, node, .. }) = self.wires.get(&id) else { return };
        let is_frozen = *self.condition(node) == Condition::Frozen;
        let wire = self.wires.get_mut(&id).unwrap();
        let cut = self.cuts.get(&(sidecar, node)).copied();
        let arrived = |lane: &mut Lane| lane.pop_front_if(|(at, _)| *at <= now);

        while cut.is_none()
            && let Some((_, bytes)) = arrived(&mut wire.replies)
        {
            self.woke_reader = true;
            wire.reset |= bytes.is_empty();
            wire.readable.extend_from_slice(&bytes);
            wire.reader.take().into_iter().for_each(Waker::wake);
        }
        while cut != Some(Cut::Both)
            && let Some((_, bytes)) = arrived(&mut wire.requests)
        {
            trace!("s{sidecar} > n{node} #{id} {}", bytes.escape_ascii());
            match &mut wire.server {
                Some(FarEnd::Node(connection)) => connection.receive(&bytes),
                Some(FarEnd::OldServer(input)) => input.extend_from_slice(&bytes),
                None => {}
            }
        }
        if is_frozen {
            return;
        }
        let _span = info_span!("link", s = sidecar, n = node).entered();
        let replies = match &mut wire.server {
            Some(FarEnd::Node(connection)) => self.hosts[node].serve(connection, &mut self.random),
            Some(FarEnd::OldServer(input)) => {
                self.old_servers[node - self.hosts.len()].serve(input)
            }
            None => BytesMut::new(),
        };
        if !replies.is_empty() {
            trace!("s{sidecar} < n{node} #{id} {}", replies.escape_ascii());
        }
        if !wire.closed {
            self.send_split(id, replies.freeze(), |wire| &mut wire.replies, Duration::ZERO);
        } else if wire.requests.is_empty() {
            self.wires.remove(&id);
        }
    }
}

type Pick = fn(&mut Wire) -> &mut Lane;
