//! Plain writes: to every reachable replica at once, in one round trip.

use std::rc::Rc;

use bytes::Buf;

use super::copy::{Copy, Entry, Kind};
use super::engine::{NO_MAJORITY, NO_NODE};
use super::version::Version;
use super::{Engine, Peers, Ticket};
use crate::clock::Timestamp;
use crate::node::{self, Answer, Command, Condition, Patience};
use crate::protocol::{Failure, Key, Reply, Store, Token};

/// An answer's id is the write's place in the table, above the node's place in the view.
const NODE_BITS: u32 = 24;

pub(super) struct Write {
    key: Key,
    ticket: Ticket,
    peers: Rc<Peers>,
    version: Version,
    /// `None` for the tombstone that an oversized value leaves.
    size: Option<usize>,
    /// Nodes will drop it sooner than a write that one of them missed must be kept.
    short_lived: bool,
    outstanding: usize,
    stored: usize,
    missed: Vec<usize>,
    refusal: Option<(Failure, Vec<usize>)>,
}

impl Engine {
    /// `None` stands for a value that was too large to read. Like one that is too large to store,
    /// it removes the old value.
    pub(super) fn write(&self, key: Key, store: Option<Store>, ticket: Ticket, now: Timestamp) {
        let peers = self.peers();
        let view = &*peers.view;
        let replicas = view.replicas(&key);
        let nodes = || replicas.iter().map(|replica| replica.node);
        let mut missed = Vec::new();
        nodes().filter(|&node| peers.open(node).is_none()).for_each(|node| missed.push(node));
        let outstanding = replicas.len() - missed.len();
        if outstanding == 0 {
            return ticket.complete(Reply::Failed(NO_NODE));
        }
        if view.settings.require_majority && !view.has_quorum(&key, |node| !missed.contains(&node))
        {
            return ticket.complete(Reply::Failed(NO_MAJORITY));
        }

        let version = Version::plain(self.stamp(now), self.random());
        let mut entry = Entry::tombstone(Token(version.ballot.time.0));
        let max_value = Self::max_value(view, key.as_bytes().len());
        if let Some(store) = store.filter(|store| store.value.len() <= max_value) {
            (entry.kind, entry.value, entry.flags) = (Kind::Value, store.value, store.flags);
            entry.expires = store.ttl.deadline(now);
        }
        let ttl = entry.node_ttl(now, view.hold(!missed.is_empty()), !missed.is_empty());
        let short_lived = ttl.0 != 0 && ttl.0.unsigned_abs() < view.hold(true).as_secs();
        let size = (entry.kind == Kind::Value).then_some(entry.value.len());
        let fanout = u8::try_from(outstanding).unwrap_or(u8::MAX);
        let copy =
            Copy { version, promised: version.ballot, arbiter: true, fanout, tags: [0; 4], entry };

        let mut writes = self.writes.borrow_mut();
        let slot = writes.vacant_entry();
        let (mut header, flags, body) = (copy.header(), version.fingerprint(), &copy.entry.value);
        let line = &mut *self.line.borrow_mut();
        node::Write { condition: Condition::Always, flags, ttl, header: header.as_bytes(), body }
            .spell_line(&key, line);
        for (node, peer) in nodes().filter_map(|node| Some((node, peers.open(node)?))) {
            let command = Command::Spelled { line: line.chunk(), header: header.as_bytes(), body };
            let id = (slot.key() as u64) << NODE_BITS | node as u64;
            peer.link.send(command, Some(self.on_write.clone()), id, Patience::Wait);
            header.clear_arbiter();
        }
        line.advance(line.remaining());
        let (stored, refusal) = (0, None);
        slot.insert(Write {
            key,
            ticket,
            peers,
            version,
            size,
            short_lived,
            outstanding,
            stored,
            missed,
            refusal,
        });
    }

    pub(super) fn write_answered(self: &Rc<Self>, id: u64, answer: Answer) {
        let (slot, node) = ((id >> NODE_BITS) as usize, (id & ((1 << NODE_BITS) - 1)) as usize);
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
            self.finish_write(write);
        }
    }

    #[inline]
    fn finish_write(self: &Rc<Self>, mut write: Write) {
        let (reply, view) = (write.reply(), &*write.peers.view);
        let refused = match write.refusal.take() {
            Some((_, nodes)) if write.stored > 0 => nodes,
            None if write.stored == 0 => return write.ticket.complete(reply),
            _ => Vec::new(),
        };
        write.missed.extend_from_slice(&refused);
        // A write this late may have landed on updates that had stopped waiting for it.
        let late = self.now().since(write.version.ballot.time) >= view.settings.timeout;
        let uncovered = write.short_lived && !write.missed.is_empty();
        let recorded =
            write.missed.is_empty() || self.note_missed(view, &write.missed, Some(&write.key));
        if recorded && !late && !uncovered && refused.is_empty() {
            return write.ticket.complete(reply);
        }
        let engine = self.clone();
        tokio::task::spawn_local(async move {
            write.peers.drop_copies(&write.key, &refused).await;
            if late || uncovered {
                engine.secure(&write.key).await;
            }
            engine.debts_recorded(&write.peers.view, &write.missed).await;
            write.ticket.complete(reply);
        });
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
