//! One thread's way to read and change keys.

use std::rc::Rc;
use std::sync::Arc;

use tokio::sync::mpsc;
use tokio::task::spawn_local;

use super::context::Context;
use super::plain::{Fallback, is_outage};
use super::read::audit::{MOST_SUSPECTS, repair_suspects};
use super::read::reader::{ReadFor, ReadId, Reader};
use super::responder::Responder;
use super::shared::Shared;
use super::update::queue::UpdateQueues;
use super::write::writer::Writer;
use crate::clock::Timestamp;
use crate::consensus::copy::max_value;
use crate::consensus::update::Update;
use crate::metrics::Meter;
use crate::protocol::{Key, Op, Reply};

#[derive(Clone)]
pub struct Engine {
    pub context: Rc<Context>,
    reader: Rc<Reader>,
    writer: Rc<Writer>,
    updates: Rc<UpdateQueues>,
}

impl Engine {
    /// Call it where `spawn_local` works.
    pub(super) fn new(shared: Arc<Shared>, meter: Arc<Meter>, seed: u64) -> Self {
        let (sender, suspects) = mpsc::channel(MOST_SUSPECTS);
        let context = Context::new(shared, meter, seed, sender);
        spawn_local(repair_suspects(Rc::downgrade(&context), suspects));
        let (reader, writer) = (Reader::new(context.clone()), Writer::new(context.clone()));
        let updates = UpdateQueues::new(context.clone(), writer.clone());
        Self { context, reader, writer, updates }
    }

    #[inline]
    pub fn read(
        &self,
        key: Key,
        read_for: ReadFor,
        responder: Responder,
        now: Timestamp,
    ) -> ReadId {
        self.reader.read(key, read_for, responder, now)
    }

    /// Shares an earlier read of the same key, or gives the responder back if it is too late to.
    #[inline]
    pub fn share_read(
        &self,
        id: ReadId,
        key: &Key,
        responder: Responder,
        now: Timestamp,
    ) -> Result<(), Responder> {
        self.reader.share(id, key, responder, now)
    }

    /// Carries out any operation but a pure read. Those on one key take effect in this order.
    #[inline]
    pub fn change(&self, key: Key, op: Op, responder: Responder, now: Timestamp) {
        let news = self.context.flush_news();
        let must_wait = || {
            news.flushes.holds(now, now)
                || news.is_expected(now)
                || self.updates.is_busy(&key)
                || self.context.is_view_outdated(now)
        };
        if op.is_plain_write() && !must_wait() {
            self.writer.write(key, op, responder, now);
        } else if !op.is_plain_write() && self.context.peers().view.settings.is_plain_cache() {
            self.update_in_plain_cache(key, op, responder, now);
        } else {
            if matches!(&op, Op::Store(store) if store.cas.is_some()) {
                self.reader.note_cas(now);
            }
            self.updates.push(key, Update::Client(op), responder, now);
        }
    }

    fn update_in_plain_cache(&self, key: Key, op: Op, responder: Responder, now: Timestamp) {
        if !self.context.peers().has_sound_copy(&key) {
            return self.fall_back(key, op, responder);
        }
        let (engine, own_key, own_op) = (self.clone(), key.clone(), op.clone());
        let then = Responder::calling(move |reply| {
            match is_outage(&reply) || !engine.context.peers().has_sound_copy(&own_key) {
                true => engine.fall_back(own_key, own_op, responder),
                false => responder.complete(reply),
            }
        });
        self.updates.push(key, Update::Client(op), then, now);
    }

    #[cold]
    fn fall_back(&self, key: Key, op: Op, responder: Responder) {
        let now = self.context.now();
        let Fallback { reply, removes_key } = Fallback::of(op, now);
        if removes_key {
            // This is the plain write that leaves a tombstone.
            self.change(key, Op::Oversized, Responder::calling(|_| responder.complete(reply)), now);
        } else {
            responder.complete(reply);
        }
    }

    pub fn update(&self, key: Key, update: Update, responder: Responder) {
        self.updates.push(key, update, responder, self.context.now());
    }

    /// What a majority of the replicas hold, for the sidecar's own use.
    pub async fn fetch(&self, key: Key) -> Reply {
        Responder::wait(|responder| {
            self.read(key, ReadFor::Sidecar, responder, self.context.now());
        })
        .await
    }

    /// An [`update`](Self::update), and its reply.
    pub async fn apply(&self, key: Key, update: Update) -> Reply {
        Responder::wait(|responder| self.update(key, update, responder)).await
    }

    /// The largest value that the nodes can hold under this key.
    pub fn max_value(&self, key: &Key) -> usize {
        max_value(self.context.peers().view.item_size, key)
    }
}
