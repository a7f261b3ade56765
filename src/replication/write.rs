//! Plain writes: to every reachable replica at once, in one round trip.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use bytes::Buf;
use slab::Slab;

use super::context::Context;
use super::copy::{Copy, Entry, Kind, max_value};
use super::driver;
use super::peers::Peers;
use super::responder::Responder;
use super::transaction::{NO_MAJORITY, NO_NODE};
use super::version::Version;
use crate::clock::Timestamp;
use crate::cluster::NodeId;
use crate::node::{self, Answer, Command, Condition, Listener, Patience};
use crate::protocol::{Failure, Key, Op, Output, Reply, Token, Ttl};
use crate::timing::FLUSH_LEAD;

/// An answer's id is the write's place in the table, above the node's id.
const NODE_BITS: u32 = 24;
/// A plain write's time is also its token, so two of them must not meet. Each thread takes one of
/// the even nanoseconds in a step of this many, by its seed; updates take the odd ones.
const STAMP_STEP: u64 = 32;

pub struct Writer {
    context: Rc<Context>,
    writes: RefCell<Slab<Write>>,
    /// Where a write's command line is spelled, once for all replicas.
    line: RefCell<Output>,
    last_stamp: Cell<Timestamp>,
}

struct Write {
    key: Key,
    responder: Responder,
    peers: Rc<Peers>,
    version: Version,
    /// `None` for the tombstone that an oversized value leaves.
    size: Option<usize>,
    /// How long the nodes keep it.
    ttl: Ttl,
    outstanding: usize,
    stored: usize,
    /// The replicas that were not reached, and then those that refused too.
    missed: Vec<NodeId>,
    refusal: Option<(Failure, Vec<NodeId>)>,
}

impl Writer {
    pub fn new(context: Rc<Context>) -> Rc<Self> {
        let (writes, line, last_stamp) = Default::default();
        Rc::new(Self { context, writes, line, last_stamp })
    }

    /// `op` is a plain write. A value that is too large to read or to store removes the old one.
    pub fn write(self: &Rc<Self>, key: Key, op: Op, responder: Responder, now: Timestamp) {
        let peers = self.context.peers();
        let view = &*peers.view;
        let replicas = view.replicas(&key);
        let nodes = || replicas.iter().map(|replica| replica.node);
        let mut missed = Vec::new();
        nodes().filter(|&node| peers.open(node).is_none()).for_each(|node| missed.push(node));
        let outstanding = replicas.len() - missed.len();
        if outstanding == 0 {
            return responder.complete(Reply::Failed(NO_NODE));
        }
        if view.settings.require_majority && !view.has_quorum(&key, |node| !missed.contains(&node))
        {
            return responder.complete(Reply::Failed(NO_MAJORITY));
        }

        let version = Version::plain(self.stamp(now), self.context.random());
        let mut entry = Entry::tombstone(Token(version.ballot.time.0));
        if let Op::Store(store) = op
            && store.value.len() <= max_value(view.item_size, &key)
        {
            (entry.kind, entry.value, entry.flags) = (Kind::Value, store.value, store.flags);
            entry.expires = store.ttl.deadline(now);
        }
        let ttl = entry.node_ttl(now, view.retention(&missed));
        let size = (entry.kind == Kind::Value).then_some(entry.value.len());
        let copy = Copy::plain(version, entry, outstanding);

        let mut writes = self.writes.borrow_mut();
        let slot = writes.vacant_entry();
        let (mut header, flags, body) = (copy.header(), version.fingerprint(), &copy.entry.value);
        let line = &mut *self.line.borrow_mut();
        node::Write { condition: Condition::Always, flags, ttl, header: header.as_bytes(), body }
            .spell_line(&key, line);
        for (node, peer) in nodes().filter_map(|node| Some((node, peers.open(node)?))) {
            let command = Command::Spelled { line: line.chunk(), header: header.as_bytes(), body };
            let id = (slot.key() as u64) << NODE_BITS | node.0 as u64;
            peer.link.send(command, Some(self.clone()), id, Patience::Wait);
            header.clear_arbiter();
        }
        line.advance(line.remaining());
        let (stored, refusal) = (0, None);
        slot.insert(Write {
            key,
            responder,
            peers,
            version,
            size,
            ttl,
            outstanding,
            stored,
            missed,
            refusal,
        });
    }

    /// A time for a plain write: after this thread's last, and after any flush.
    #[inline]
    fn stamp(&self, now: Timestamp) -> Timestamp {
        // A flush is dated ahead. Writes until then are packed in just after it, in their order.
        let floor = self.context.flushes().floor(now);
        let after_flush =
            Timestamp(floor.0.saturating_add((now + FLUSH_LEAD).0.saturating_sub(floor.0) / 64));
        let earliest = self.last_stamp.get().max(after_flush);
        let next = now.0.max(earliest.0.saturating_add(1));
        let slot = self.context.seed.wrapping_mul(2);
        let stamp = Timestamp(next.saturating_add(slot.wrapping_sub(next) % STAMP_STEP));
        self.last_stamp.set(stamp);
        stamp
    }

    #[inline]
    fn finish(&self, mut write: Write) {
        let (reply, view) = (write.reply(), &*write.peers.view);
        let is_refused = match write.refusal.take() {
            Some((_, nodes)) if write.stored > 0 => {
                write.missed.extend(nodes);
                true
            }
            None if write.stored == 0 => return write.responder.complete(reply),
            _ => false,
        };
        // A write this late may have landed on updates that had stopped waiting for it.
        let is_late = self.context.now().since(write.version.ballot.time) >= view.settings.timeout;
        if write.missed.is_empty() && !is_late {
            return write.responder.complete(reply);
        }
        // The old value must not outlast it, on a replica that missed it or refused it.
        let retention = view.retention(&write.missed).map_or(0, |span| span.as_secs());
        let needs_securing =
            is_late || is_refused || (1..retention).contains(&write.ttl.0.unsigned_abs());
        let is_recorded = self.context.note_missed(view, &write.missed, Some(&write.key));
        if is_recorded && !needs_securing {
            return write.responder.complete(reply);
        }
        let context = self.context.clone();
        tokio::task::spawn_local(async move {
            if needs_securing {
                driver::secure(&context, &write.key).await;
            }
            context.debts_recorded(&write.peers.view, &write.missed).await;
            write.responder.complete(reply);
        });
    }
}

impl Listener for Writer {
    fn answered(self: Rc<Self>, id: u64, answer: Answer) {
        let slot = (id >> NODE_BITS) as usize;
        let node = NodeId((id & ((1 << NODE_BITS) - 1)) as usize);
        let mut writes = self.writes.borrow_mut();
        let Some(write) = writes.get_mut(slot) else { return };
        match answer {
            Answer::Done(_) => write.stored += 1,
            Answer::Refused(why) => write.refusal.get_or_insert((why, Vec::new())).1.push(node),
            _ => write.missed.push(node),
        }
        write.outstanding -= 1;
        if write.outstanding == 0 {
            let write = writes.remove(slot);
            drop(writes);
            self.finish(write);
        }
    }
}

impl Write {
    #[inline]
    fn has_quorum(&self) -> bool {
        let refused = self.refusal.as_ref().map_or(&[][..], |(_, nodes)| nodes);
        let stored = |node| !self.missed.contains(&node) && !refused.contains(&node);
        self.missed.is_empty() && refused.is_empty()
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
            (_, None) => Reply::Failed(if self.stored == 0 { NO_NODE } else { NO_MAJORITY }),
        }
    }
}
