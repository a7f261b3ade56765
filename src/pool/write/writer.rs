//! Plain writes: to every reachable replica at once, in one round trip.
//!
//! With `writes = "majority"` the client may be answered before the last replicas have answered.
//! The write is then *trailing*, and ends as any other does.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use bytes::Buf;
use slab::Slab;
use smallvec::SmallVec;
use tokio::time::sleep;

use super::stamps::Stamps;
use crate::clock::Timestamp;
use crate::config::{Reads, Writes};
use crate::consensus::copy::{Copy, Entry, Kind, max_value};
use crate::consensus::replaced::Replaced;
use crate::consensus::transaction::{Access, NO_MAJORITY, NO_NODE, UNKNOWN};
use crate::consensus::version::Version;
use crate::consensus::view::{NodeId, Replica};
use crate::metrics::Event;
use crate::node::{self, Answer, Command, Condition, Listener, Patience, Want};
use crate::pool::context::Context;
use crate::pool::peers::Peers;
use crate::pool::responder::Responder;
use crate::pool::update::recent::PlaceId;
use crate::protocol::{Failure, Key, Op, Output, Reply, Token};
use crate::timing::{LEDGER_SPREAD, patience};

/// An answer's id is the write's place in the table, above the node's id.
const NODE_BITS: u32 = 24;
/// In place of a node's id, for the answer about the item that the write replaces.
const EARLIER_ITEM: usize = (1 << NODE_BITS) - 1;
/// The most that a worker's trailing writes hold, in bytes. Past that, writes wait for all.
const TRAILING_LIMIT: usize = 8 << 20;
/// What a trailing write holds besides its value: its record, its commands, and perhaps a repair.
const TRAILING_OVERHEAD: usize = 1024;

pub struct Writer {
    context: Rc<Context>,
    writes: RefCell<Slab<Write>>,
    /// Where a write's command line is spelled, once for all replicas.
    line: RefCell<Output>,
    stamps: Rc<Stamps>,
    trailing_bytes: Cell<usize>,
}

struct Write {
    key: Key,
    /// `None` once it is trailing.
    responder: Option<Responder>,
    peers: Rc<Peers>,
    version: Version,
    /// `None` for the tombstone that an oversized value leaves.
    size: Option<usize>,
    replaced: Replaced,
    /// The replicas that have stored it, for as long as it may yet be answered early.
    confirmed: Option<SmallVec<[NodeId; 2]>>,
    /// Where its CAS values are to be remembered.
    place: Option<PlaceId>,
    outstanding: usize,
    stored: usize,
    /// The replicas that were not reached.
    missed: Vec<NodeId>,
    refusal: Option<(Failure, Vec<NodeId>)>,
}

impl Writer {
    pub fn new(context: Rc<Context>) -> Rc<Self> {
        Rc::new(Self {
            stamps: Stamps::new(context.clone()),
            context,
            writes: RefCell::default(),
            line: RefCell::default(),
            trailing_bytes: Cell::new(0),
        })
    }

    /// `op` is a plain write. A value that is too large to read or to store removes the old one.
    pub fn write(self: &Rc<Self>, key: Key, op: Op, responder: Responder, now: Timestamp) {
        let peers = self.context.peers();
        peers.measure(now);
        let view = &*peers.view;
        let replicas = view.replicas(&key);
        let nodes = || replicas.iter().map(|replica| replica.node);
        let missed: Vec<NodeId> = nodes().filter(|&node| peers.open(node).is_none()).collect();
        let outstanding = replicas.len() - missed.len();
        let is_plain_cache = view.settings.is_plain_cache() && !replicas.is_empty();
        if !is_plain_cache && outstanding == 0 {
            return responder.complete(Reply::Failed(NO_NODE));
        }
        if !is_plain_cache
            && (!view.has_quorum(&key, |node| !missed.contains(&node))
                || self.context.is_view_outdated(now))
        {
            return responder.complete(Reply::Failed(NO_MAJORITY));
        }

        let version = self.stamps.next(now);
        let mut entry = Entry::tombstone(Token(version.ballot.time.0));
        if let Op::Store(store) = op
            && store.value.len() <= max_value(view.item_size, &key)
        {
            (entry.kind, entry.value, entry.flags) = (Kind::Value, store.value, store.flags);
            entry.expires = store.ttl.deadline(now);
        }
        // A read of one replica could ask just the one that is not waited for.
        let may_be_early = view.settings.writes == Writes::Majority
            && view.settings.reads == Reads::Majority
            && view.rings.len() == 1
            && missed.is_empty()
            && outstanding > view.majority();
        let size = (entry.kind == Kind::Value).then_some(entry.value.len());
        let copy = Copy::plain(version, entry, outstanding);

        let write = Write {
            key,
            responder: Some(responder),
            version,
            size,
            replaced: Replaced::default(),
            confirmed: may_be_early.then(SmallVec::new),
            place: None,
            outstanding,
            stored: 0,
            missed,
            refusal: None,
            peers: peers.clone(),
        };
        if outstanding == 0 {
            return self.finish(write);
        }
        let mut writes = self.writes.borrow_mut();
        let slot = writes.vacant_entry();
        let id = slot.key();
        self.send(id, slot.insert(write), &replicas, copy, now);
    }

    #[inline]
    fn send(
        self: &Rc<Self>,
        slot: usize,
        write: &mut Write,
        replicas: &[Replica],
        copy: Copy,
        now: Timestamp,
    ) {
        let Write { key, peers, place, outstanding, .. } = write;
        let (ttl, flags) = (copy.entry.node_ttl(now), copy.version.fingerprint());
        let (mut header, body) = (copy.header(), &copy.entry.value);
        let line = &mut *self.line.borrow_mut();
        node::Write { condition: Condition::Always, flags, ttl, header: header.as_bytes(), body }
            .spell_line(key, line);
        let open = || replicas.iter().filter_map(|it| Some((it.node, peers.open(it.node)?)));
        let holders = || open().filter(|(_, peer)| !peer.is_witness.get());
        let arbiter = holders().find(|(_, peer)| !peer.is_avoided()).or_else(|| holders().next());
        *place = arbiter.and_then(|(_, arbiter)| {
            let (item, arbiter) = ([header.as_bytes(), body], arbiter.route.generation);
            self.context.recent.borrow_mut().note_write(key, flags, item, arbiter, now)
        });
        // With one replica, no update waits for the write to land.
        let has_several = *outstanding > 1;
        for (node, peer) in open() {
            let id = |low: usize| (slot as u64) << NODE_BITS | low as u64;
            let send = |command: Command, id| {
                peer.link.send(command, Some(self.clone()), id, Patience::Wait);
            };
            if has_several {
                self.stamps.note_sent(peer);
            }
            if has_several && peers.view.settings.writes == Writes::Majority {
                send(Command::Get(key, Want::Flags), id(EARLIER_ITEM));
            }
            let wants_cas = place.is_some();
            if peer.is_witness.get() {
                let copy = Copy { arbiter: false, ..copy.clone() }.without_value();
                let (condition, header, body) =
                    (Condition::Always, copy.header(), &copy.entry.value);
                let (header, mut line) = (header.as_bytes(), Output::default());
                node::Write { condition, flags, ttl, header, body }.spell_line(key, &mut line);
                send(Command::Spelled { line: line.chunk(), wants_cas, header, body }, id(node.0));
                continue;
            }
            let is_arbiter = arbiter.is_some_and(|(arbiter, _)| arbiter == node);
            header.set_arbiter(is_arbiter);
            let header = header.as_bytes();
            send(Command::Spelled { line: line.chunk(), wants_cas, header, body }, id(node.0));
        }
        line.advance(line.remaining());
    }

    /// Makes a write a trailing one, if a majority has stored it and it may be one, and returns
    /// its reply.
    fn reply_early(&self, write: &mut Write) -> Option<(Responder, Reply)> {
        let (peers, view) = (&write.peers, &*write.peers.view);
        let confirmed = write.confirmed.take_if(|nodes| {
            nodes.iter().filter(|&&node| view[node].trust.is_trusted()).count() >= view.majority()
        })?;
        // A write that lands later than this needs its sidecar to put that right.
        let keeps_up = |node: NodeId| {
            confirmed.contains(&node) || peers.open(node).is_some_and(|p| !p.link.is_backed_up())
        };
        if !write.missed.is_empty()
            || write.refusal.is_some()
            || write.replaced.differs()
            || !view.own_ring().replicas(&write.key).all(keeps_up)
            || self.context.is_overdue(view, write.version.ballot.time)
        {
            return None;
        }
        let responder = self.begin_trailing(write)?;
        self.context.meter.count(Event::EarlyWrite);
        Some((responder, write.reply()))
    }

    /// Takes the write's responder, if it has one and there is room for another trailing write.
    fn begin_trailing(&self, write: &mut Write) -> Option<Responder> {
        let trailing = self.trailing_bytes.get() + write.held_bytes();
        let responder = write.responder.take_if(|_| trailing <= TRAILING_LIMIT)?;
        self.trailing_bytes.set(trailing);
        self.context.shared.begin_trailing_write();
        Some(responder)
    }

    #[inline]
    fn finish(self: &Rc<Self>, write: Write) {
        let (reply, view, now) = (write.reply(), &*write.peers.view, self.context.now());
        self.context.note_key(&write.key, Access::Write, now);
        if view.settings.is_plain_cache() {
            return self.finish_in_plain_cache(write, reply);
        }
        if write.stored == 0 {
            return self.end(write, reply);
        }
        // A write this late may have landed on updates or replays that had stopped waiting for it.
        let sent_at = write.version.ballot.time;
        let needs_repair =
            write.refusal.is_some() || now.since(sent_at) >= patience(view.settings.timeout);
        if self.context.note_missed(view, &write.missed, &write.key) && !needs_repair {
            return self.end(write, reply);
        }
        let writer = self.clone();
        tokio::task::spawn_local(async move {
            let (context, view) = (&writer.context, &write.peers.view);
            let mut is_safe = context.debts_recorded(view, &write.missed).await;
            let is_overdue = context.is_overdue(view, sent_at);
            if needs_repair || is_overdue {
                is_safe &= context.has_lasted(&write.key, write.version, &write.missed).await
                    || !is_overdue;
            }
            let is_in_doubt = !is_safe && matches!(reply, Reply::Stored { .. });
            writer.end(write, if is_in_doubt { Reply::Failed(UNKNOWN) } else { reply });
        });
    }

    /// The write counts even if its node missed it. If no node answers, its debt cannot be recorded.
    #[inline]
    fn finish_in_plain_cache(self: &Rc<Self>, write: Write, reply: Reply) {
        if self.context.note_missed(&write.peers.view, &write.missed, &write.key)
            || write.peers.all_open().next().is_none()
        {
            return self.release(write, reply);
        }
        let writer = self.clone();
        tokio::task::spawn_local(async move {
            writer.context.debts_recorded(&write.peers.view, &write.missed).await;
            writer.release(write, reply);
        });
    }

    #[inline]
    fn end(self: &Rc<Self>, write: Write, reply: Reply) {
        if write.replaced.differs() {
            return self.end_crossed(write, reply);
        }
        self.release(write, reply);
    }

    /// This write and one that was answered early may land on a replica in the wrong order. So the
    /// key is repaired once both have had the time to land. The reply waits for that only if a read
    /// could meanwhile ask that replica together with one that has missed this write.
    #[cold]
    fn end_crossed(self: &Rc<Self>, mut write: Write, reply: Reply) {
        let view = &write.peers.view;
        let spread = LEDGER_SPREAD + patience(view.settings.timeout);
        let is_distrusted = |&node: &NodeId| view.node(node).backlog().is_recorded_for(spread);
        if write.missed.iter().all(is_distrusted)
            && let Some(responder) = self.begin_trailing(&mut write)
        {
            responder.complete(reply.clone());
        }
        let writer = self.clone();
        tokio::task::spawn_local(async move {
            sleep(patience(write.peers.view.settings.timeout)).await;
            writer.context.has_lasted(&write.key, write.version, &write.missed).await;
            writer.release(write, reply);
        });
    }

    #[inline]
    fn release(&self, write: Write, reply: Reply) {
        let held = write.held_bytes();
        if let Some(responder) = write.responder {
            return responder.complete(reply);
        }
        self.trailing_bytes.set(self.trailing_bytes.get() - held);
        self.context.shared.end_trailing_write();
    }
}

impl Listener for Writer {
    fn answered(self: Rc<Self>, id: u64, answer: Answer) {
        let slot = (id >> NODE_BITS) as usize;
        let node = NodeId((id & ((1 << NODE_BITS) - 1)) as usize);
        let mut writes = self.writes.borrow_mut();
        let Some(write) = writes.get_mut(slot) else { return };
        // It comes before the write's own answer on the same link.
        if node.0 == EARLIER_ITEM {
            return write.replaced.note(&answer);
        }
        match answer {
            Answer::Done(found) => {
                write.stored += 1;
                if let Some((place, route)) = write.place.zip(write.peers.view[node].generation()) {
                    self.context.recent.borrow_mut().note_holder(place, route, found.cas);
                }
                if let Some(confirmed) = &mut write.confirmed {
                    confirmed.push(node);
                }
            }
            Answer::Refused(why) => write.refusal.get_or_insert((why, Vec::new())).1.push(node),
            _ => {
                write.missed.push(node);
                self.stamps.note_loss(write.peers.open(node));
            }
        }
        write.outstanding -= 1;
        if write.outstanding == 0 {
            let write = writes.remove(slot);
            drop(writes);
            self.finish(write);
        } else if write.confirmed.is_some()
            && let Some((responder, reply)) = self.reply_early(write)
        {
            drop(writes);
            responder.complete(reply);
        }
    }
}

impl Write {
    #[inline]
    fn held_bytes(&self) -> usize {
        TRAILING_OVERHEAD + self.size.unwrap_or(0)
    }

    #[inline]
    fn has_quorum(&self) -> bool {
        let refused = self.refusal.as_ref().map_or(&[][..], |(_, nodes)| nodes);
        let stored = |node| !self.missed.contains(&node) && !refused.contains(&node);
        (self.missed.is_empty() || self.peers.view.settings.is_plain_cache()) && refused.is_empty()
            || self.peers.view.has_quorum(&self.key, stored)
    }

    #[inline]
    fn reply(&self) -> Reply {
        match (self.size, &self.refusal) {
            (None, _) => Reply::Failed(Failure::TooLarge),
            (Some(size), _) if self.has_quorum() => {
                Reply::Stored { token: Token(self.version.ballot.time.0), size }
            }
            (_, Some((failure, _))) => Reply::Failed(*failure),
            (_, None) => Reply::Failed(UNKNOWN),
        }
    }
}
