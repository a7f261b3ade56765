//! The versions of one thread's plain writes, and the marks that say which have reached a node.
//!
//! Two plain writes of a key can cross, so that a replica ends up with the older. To an update that
//! looks the same as a replica that the newer has yet to reach, where it would land on top of the
//! update. So a writer follows its writes with a `landed` mark on each link, which tells them
//! apart.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::sleep;

use crate::clock::Timestamp;
use crate::consensus::version::Version;
use crate::node::{Answer, Command, Condition, Listener, Patience, Write};
use crate::pool::context::Context;
use crate::pool::keys::Mark;
use crate::pool::peers::Peer;
use crate::protocol::Ttl;
use crate::timing::{LONGEST_FLUSH_LEAD, SHORTEST_NODE_TTL};

/// A plain write's time is also its token, so two of them must not meet. Each thread takes one of
/// the even nanoseconds in a step of this many, by its seed; updates take the odd ones.
const STAMP_STEP: u64 = 256;
/// One mark covers the writes of this long.
const MARK_AFTER: Duration = Duration::from_millis(5);
/// Or of this long, if the last covered many. Each mark costs a timer and a write on every link.
const MARK_AFTER_WHEN_BUSY: Duration = Duration::from_millis(25);
const MANY_WRITES: u32 = 16;

pub struct Stamps {
    context: Rc<Context>,
    /// Names a run of writes whose stamps rise, and which reach each node in that order.
    nonce: Cell<u32>,
    last: Cell<Timestamp>,
    /// The writes since the last mark, and how many that one covered.
    unmarked: Cell<u32>,
    last_covered: Cell<u32>,
}

impl Stamps {
    pub fn new(context: Rc<Context>) -> Rc<Self> {
        Rc::new(Self {
            nonce: Cell::new(context.random()),
            context,
            last: Cell::default(),
            unmarked: Cell::new(0),
            last_covered: Cell::new(0),
        })
    }

    /// A version after this thread's last, and after any flush.
    #[inline]
    pub fn next(self: &Rc<Self>, now: Timestamp) -> Version {
        let earliest = now.0.max(self.context.flushes().floor(now).0.saturating_add(1));
        // The time has been set back. Without a new start, writes would stay dated ahead.
        if self.last.get() > Timestamp(earliest) + LONGEST_FLUSH_LEAD {
            self.last.set(Timestamp::ZERO);
            self.nonce.set(self.context.random());
        }
        let next = earliest.max(self.last.get().0.saturating_add(1));
        let slot = self.context.seed.wrapping_mul(2);
        self.last.set(Timestamp(next.saturating_add(slot.wrapping_sub(next) % STAMP_STEP)));
        if self.unmarked.replace(self.unmarked.get().saturating_add(1)) == 0 {
            tokio::task::spawn_local(self.clone().mark_soon());
        }
        Version::plain(self.last.get(), self.nonce.get())
    }

    #[inline]
    pub fn note_sent(&self, peer: &Peer) {
        peer.has_unmarked_writes.set(true);
    }

    /// A write on the node's connection has been lost. It may yet land, after marks on the next
    /// connection, so later writes get a new nonce.
    pub fn note_loss(self: &Rc<Self>, peer: Option<&Rc<Peer>>) {
        if let Some(peer) = peer {
            peer.has_unmarked_writes.set(false);
        }
        self.mark();
        self.nonce.set(self.context.random());
    }

    async fn mark_soon(self: Rc<Self>) {
        let is_busy = self.last_covered.get() >= MANY_WRITES;
        sleep(if is_busy { MARK_AFTER_WHEN_BUSY } else { MARK_AFTER }).await;
        self.last_covered.set(self.unmarked.take());
        self.mark();
    }

    fn mark(self: &Rc<Self>) {
        let (nonce, stamp) = (self.nonce.get(), self.last.get());
        let peers = self.context.peers();
        for (_, peer) in peers.all_open().filter(|(_, peer)| peer.has_unmarked_writes.take()) {
            let sent = SentMark { stamps: self.clone(), peer: peer.clone(), nonce, stamp };
            self.send_mark(peer, nonce, stamp, Some(Rc::new(sent)));
        }
    }

    fn send_mark(&self, peer: &Peer, nonce: u32, stamp: Timestamp, then: Option<Rc<dyn Listener>>) {
        // No update waits for a write that is older than the timeout and a second.
        let ttl = Ttl::from(self.context.peers().view.settings.timeout + SHORTEST_NODE_TTL);
        let (key, stamp) = (Mark::Landed(nonce).key(), Bytes::from(stamp.0.to_string()));
        if peer.link.is_open() {
            let mark = Command::Set(&key, Write::mark(Condition::Always, ttl, &stamp));
            peer.link.send(mark, then, 0, Patience::Wait);
        }
    }
}

/// A mark that a full node refuses is sent once more, since requests would wait a second for it.
struct SentMark {
    stamps: Rc<Stamps>,
    peer: Rc<Peer>,
    nonce: u32,
    stamp: Timestamp,
}

impl Listener for SentMark {
    fn answered(self: Rc<Self>, _: u64, answer: Answer) {
        if let Answer::Refused(_) = answer {
            let Self { stamps, peer, nonce, stamp } = &*self;
            let latest = if stamps.nonce.get() == *nonce { stamps.last.get() } else { *stamp };
            stamps.send_mark(peer, *nonce, latest, None);
        }
    }
}
