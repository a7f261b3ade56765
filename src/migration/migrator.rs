//! One worker's way in. Without a migration it passes each request straight on.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::join_all;
use tokio::task::spawn_local;
use tokio::time::Instant;

use super::both_sides::BothSides;
use super::canaries;
use super::difference::{Cause, have_only_missed, is_change, trace_lasts};
use super::forward::Forwarder;
use super::gate::{Gate, SWITCHED};
use super::import::Current;
use super::old::{OldServers, PLACEHOLDER_TTL, UNREACHABLE};
use super::permit;
use super::queues::{Lane, Queues};
use super::shared::Shared;
use super::state::{Era, Side, State};
use crate::clock::Timestamp;
use crate::config::Settings;
use crate::consensus::transaction::{NO_MAJORITY, NO_NODE, UNKNOWN};
use crate::consensus::update::{Update, needs_update};
use crate::hot::{Pace, Router};
use crate::metrics::Event;
use crate::pool::flush::announce::FlushOrder;
use crate::pool::keys::key_on_nodes;
use crate::pool::read::reader::ReadFor;
use crate::pool::responder::Responder;
use crate::protocol::{Failure, Fetch, Key, Mode, Op, Recache, Reply, Store, Ttl};
use crate::timing::{IMPORT_VALIDITY, NODE_TICK};

/// Of a request that a switch has cut short before it changed anything.
const MAX_TRIES: usize = 3;
const TOO_LATE: Failure = Failure::Server("the old server was too late and the outcome is unknown");
const RESERVED: Failure = Failure::Server("this key is reserved during a migration");
const DELAYED_FLUSH: Failure = Failure::Server("flush_all takes no delay after a take-over");

pub struct Migrator {
    router: Rc<Router>,
    gate: Gate,
    waiting: RefCell<Queues<Responder>>,
}

impl Migrator {
    pub fn new(router: Rc<Router>, shared: Arc<Shared>) -> Rc<Self> {
        let gate = Gate::new(router.engine.clone(), shared);
        Rc::new(Self { router, gate, waiting: Queues::new().into() })
    }

    #[inline]
    pub fn submit(
        self: &Rc<Self>,
        key: Key,
        op: Op,
        read_for: ReadFor,
        responder: Responder,
        settings: &Settings,
        now: Timestamp,
    ) -> Pace {
        // When the table is removed, a request must not overtake those that still wait.
        if settings.migration.is_none()
            && !self.gate.shared.may_others_import()
            && !self.waiting.borrow().has(&key)
        {
            return self.router.submit(key, op, read_for, responder, settings, now);
        }
        self.start(key, op, read_for, responder)
    }

    pub fn flush(self: &Rc<Self>, order: FlushOrder, responder: Responder) {
        let Some(old) = self.gate.old_servers() else { return self.router.flush(order, responder) };
        let migrator = self.clone();
        spawn_local(async move {
            let outcome = migrator.flush_both(&old, order).await;
            responder.complete(outcome.unwrap_or_else(Reply::Failed));
        });
    }

    #[cold]
    fn start(
        self: &Rc<Self>,
        key: Key,
        mut op: Op,
        read_for: ReadFor,
        responder: Responder,
    ) -> Pace {
        if permit::is_its_key(&key) || canaries::is_one_of_their_keys(&key) {
            responder.complete(Reply::Failed(RESERVED));
            return Pace::Prompt;
        }
        if let Op::Fetch(fetch) = &mut op {
            fetch.wants_token = read_for == ReadFor::Token;
        }
        let lane = Lane::of(&op);
        if self.waiting.borrow_mut().push(&key, op, responder) {
            spawn_local(self.clone().serve_queue((key, lane)));
        }
        if lane == Lane::Reads { Pace::Prompt } else { Pace::Slow }
    }

    async fn serve_queue(self: Rc<Self>, queue: (Key, Lane)) {
        loop {
            let Some((ops, responders)) = self.waiting.borrow_mut().take_batch(&queue) else {
                return;
            };
            let replies = match queue.1 {
                Lane::Reads => shared_among(ops.len(), self.serve(&queue.0, &ops[..1]).await),
                Lane::Changes => self.serve(&queue.0, &ops).await,
            };
            for (responder, reply) in responders.into_iter().zip(replies) {
                responder.complete(reply);
            }
        }
    }

    async fn serve(&self, key: &Key, ops: &[Op]) -> Vec<Reply> {
        let mut tries = 1;
        loop {
            match self.serve_in_one_era(key, ops).await {
                Err(SWITCHED) if tries < MAX_TRIES => tries += 1,
                Err(failure) => return vec![Reply::Failed(failure); ops.len()],
                Ok(replies) => return replies,
            }
        }
    }

    /// After an `Err` the operations have changed nothing.
    async fn serve_in_one_era(&self, key: &Key, ops: &[Op]) -> Result<Vec<Reply>, Failure> {
        let Some(old) = self.gate.old_servers() else {
            return self.serve_without_table(key, ops).await;
        };
        let state = self.gate.enter().await?.state;
        let era = state.era;
        let _under_way = self.gate.shared.begin_request();
        let both = || BothSides::new(&self.gate, &old, key, &state);
        let replies = match (era.side(), ops) {
            (Side::OldServers, _) => self.forward(&old, era, key, ops).await,
            (Side::Nodes, [Op::Fetch(fetch)]) if ops.iter().all(is_read) => {
                self.read(both(), *fetch).await?
            }
            (Side::Nodes, _) => self.change(both(), ops).await?,
        };
        match self.gate.confirm(era).await {
            Ok(()) => Ok(replies),
            Err(failure) if ops.iter().all(is_read) => Err(failure),
            Err(failure) => Ok(in_doubt(replies, failure)),
        }
    }

    async fn forward(&self, old: &OldServers, era: Era, key: &Key, ops: &[Op]) -> Vec<Reply> {
        self.gate.engine.context.meter.add(Event::ForwardedRequest, ops.len());
        let is_recent = |at: Instant| at.elapsed() < PLACEHOLDER_TTL + NODE_TICK;
        let expects_placeholders =
            era != Era::default() && self.gate.shared.era_heard_at().is_none_or(is_recent);
        let forwarder = Forwarder { old, era, expects_placeholders };
        let replies = forwarder.run(key, ops).await;
        // It may have been this sidecar that stalled, or one connection that broke.
        let may_be_repeated = |(op, reply): (&Op, &Reply)| match reply {
            Reply::Failed(failure) => is_read(op) || *failure == UNREACHABLE,
            _ => false,
        };
        if ops.iter().zip(&replies).all(may_be_repeated) && self.gate.confirm(era).await.is_ok() {
            return forwarder.run(key, ops).await;
        }
        replies
    }

    async fn read(&self, mut both: BothSides<'_>, fetch: Fetch) -> Result<Vec<Reply>, Failure> {
        let BothSides { old, era, key, .. } = both;
        let (context, ops) = (&self.gate.engine.context, [Op::Fetch(fetch)]);
        let current = if both.is_mirrored {
            both.read_mirrored().await
        } else {
            both.read_unmirrored().await
        };
        let reply = match current? {
            Current::Item(item) => Reply::Item(item),
            Current::Absent => Reply::NotFound,
            Current::TooLarge => return Ok(self.forward(old, era, key, &ops).await),
        };
        let settings = context.peers().view.settings.clone();
        let is_loaded =
            || settings.loaders.iter().any(|l| key.as_bytes().starts_with(l.prefix.as_bytes()));
        if needs_update(&fetch, &reply, context.now()) || reply == Reply::NotFound && is_loaded() {
            return self.change(both, &ops).await;
        }
        Ok(vec![reply])
    }

    async fn change(&self, both: BothSides<'_>, ops: &[Op]) -> Result<Vec<Reply>, Failure> {
        match both.is_mirrored {
            true => self.change_and_mirror(both, ops).await,
            false => self.invalidate_and_change(both, ops).await,
        }
    }

    /// Even a `set` imports first, or a reader would find the key on neither side for a moment.
    async fn invalidate_and_change(
        &self,
        mut both: BothSides<'_>,
        ops: &[Op],
    ) -> Result<Vec<Reply>, Failure> {
        let BothSides { old, era, key, .. } = both;
        let current = both.read_unmirrored().await?;
        let is_update = !ops.iter().all(Op::is_plain_write);
        if is_update && matches!(current, Current::TooLarge) {
            return Ok(self.forward(old, era, key, ops).await);
        }
        // A lock that is only contended must still be held after going back.
        let is_add = |op: &Op| matches!(op, Op::Store(Store { mode: Mode::Add, cas: None, .. }));
        if current.item().is_some() && ops.iter().all(is_add) {
            return Ok(vec![Reply::NotStored; ops.len()]);
        }
        both.invalidate().await?;
        if is_update && matches!(current, Current::Absent) {
            self.record_absence(key).await?;
        }
        self.gate.confirm(era).await?;
        let replies = self.on_nodes(key, ops).await;
        // If the nodes have just lost the key, another sidecar may be about to import it again.
        if current.item().is_some() && is_update && have_only_missed(ops, &replies) {
            self.record_absence(key).await?;
            return Ok(self.on_nodes(key, ops).await);
        }
        Ok(replies)
    }

    async fn change_and_mirror(
        &self,
        mut both: BothSides<'_>,
        ops: &[Op],
    ) -> Result<Vec<Reply>, Failure> {
        let BothSides { old, era, key, .. } = both;
        let mut is_repeat = false;
        let (began, now, replies) = loop {
            let mut was_present = false;
            if !ops.iter().all(Op::is_plain_write) {
                match both.read_mirrored().await? {
                    Current::TooLarge => return Ok(self.forward(old, era, key, ops).await),
                    Current::Absent if !both.has_asked_all => self.record_absence(key).await?,
                    Current::Absent => {}
                    Current::Item(_) => was_present = true,
                }
            }
            self.gate.confirm(era).await?;
            let (began, now) = (Instant::now(), self.gate.engine.context.now());
            let replies = self.on_nodes(key, ops).await;
            // If the nodes have just lost the key, it would come back from the old server.
            if is_repeat || !was_present || !have_only_missed(ops, &replies) {
                break (began, now, replies);
            }
            is_repeat = true;
        };
        if replies.iter().all(|reply| matches!(reply, Reply::Failed(NO_NODE | NO_MAJORITY))) {
            return Ok(replies);
        }
        let outcomes = || ops.iter().zip(&replies);
        let has_changed = outcomes().any(|(op, reply)| is_change(op, reply));
        let cause = if has_changed { Cause::Change } else { Cause::Read };
        let expects_item = matches!(replies.last(), Some(Reply::Stored { .. } | Reply::Item(_)));
        let finishing = async {
            let current = both.write_through(cause, expects_item).await?;
            // A client that was told that the key is absent must not see it come back either.
            if has_changed || current.item().is_none() {
                both.give_up_on_failed().await?;
            }
            Ok::<(), Failure>(())
        };
        if finishing.await.is_err() {
            // The failure's own text might say that nothing was written.
            return Ok(in_doubt(replies, UNKNOWN));
        }
        let trace = outcomes().filter_map(|(op, reply)| trace_lasts(op, reply, now)).min();
        if trace.is_some_and(|lasts| began.elapsed() + IMPORT_VALIDITY > lasts)
            && ops.iter().any(|op| !is_read(op))
        {
            return Ok(in_doubt(replies, TOO_LATE));
        }
        Ok(replies)
    }

    /// For sidecars that have lost the table while others may still have it.
    async fn serve_without_table(&self, key: &Key, ops: &[Op]) -> Result<Vec<Reply>, Failure> {
        if ops.iter().any(|op| !is_read(op) && !op.is_plain_write()) {
            self.record_absence(key).await?;
        }
        Ok(self.on_nodes(key, ops).await)
    }

    /// An update that finds no key must not be followed by its import, from an old server that
    /// another sidecar does not yet know to be stale.
    async fn record_absence(&self, key: &Key) -> Result<(), Failure> {
        match self.gate.engine.apply(key_on_nodes(key.clone()), Update::RecordAbsence).await {
            Reply::Failed(failure) => Err(failure),
            _ => Ok(()),
        }
    }

    async fn on_nodes(&self, key: &Key, ops: &[Op]) -> Vec<Reply> {
        let context = &self.gate.engine.context;
        let submit = |op: &Op, responder| {
            let (settings, now) = (&context.peers().view.settings, context.now());
            self.router.submit(key.clone(), op.clone(), ReadFor::Sidecar, responder, settings, now);
        };
        join_all(ops.iter().map(|op| Responder::wait(move |responder| submit(op, responder)))).await
    }

    async fn flush_both(&self, old: &OldServers, order: FlushOrder) -> Result<Reply, Failure> {
        let (reading, delay) = (self.gate.enter().await?, order.delay);
        let (era, _under_way) = (reading.state.era, self.gate.shared.begin_request());
        let reply = match era.side() {
            Side::OldServers => {
                if let Some(due) =
                    delay.deadline(self.gate.engine.context.now()).filter(|_| delay.0 > 0)
                {
                    self.gate.change(era, |state| state.with_flush_due(due)).await?;
                }
                Forwarder { old, era, expects_placeholders: false }.flush(delay).await
            }
            // The two sides would drop their items at different moments.
            Side::Nodes if delay.0 > 0 => return Err(DELAYED_FLUSH),
            Side::Nodes => self.flush_nodes_first(old, order, &reading.state).await?,
        };
        self.gate.confirm(era).await?;
        Ok(reply)
    }

    async fn flush_nodes_first(
        &self,
        old: &OldServers,
        order: FlushOrder,
        state: &State,
    ) -> Result<Reply, Failure> {
        let era = state.era;
        // Imports stop first, since the old servers keep their items for a moment longer. Nodes
        // that take no flush give the client their answer instead.
        if self.gate.engine.context.peers().view.flushable {
            self.gate.change(era, State::flushed).await?;
        }
        let reply = Responder::wait(|responder| self.router.flush(order, responder)).await;
        if reply != Reply::Done {
            return Ok(reply);
        }
        self.gate.confirm(era).await?;
        let context = &self.gate.engine.context;
        let date = context.flushes().floor(context.now());
        let flushes = old.in_use(state).map(async |server| {
            (server.flush(Ttl::FOREVER).await != Reply::Done).then_some(&*server.name)
        });
        let missed: Vec<&str> = join_all(flushes).await.into_iter().flatten().collect();
        let passed_on = |state: &State| state.with_flush_passed_on(date, &missed);
        self.gate.change(era, passed_on).await.map_err(|_| UNKNOWN)?;
        Ok(reply)
    }
}

fn is_read(op: &Op) -> bool {
    Lane::of(op) == Lane::Reads
}

/// Repeats the reply to one read. Only the first reader wins the right to refill the key.
fn shared_among(readers: usize, mut replies: Vec<Reply>) -> Vec<Reply> {
    let mut other = replies.first().cloned().unwrap_or(Reply::NotFound);
    if let Reply::Item(item) = &mut other
        && item.recache == Recache::Won
    {
        item.recache = Recache::Taken;
    }
    replies.resize(readers, other);
    replies
}

/// For changes that may have taken effect. They are not made again, since another client may have
/// seen them and replaced them.
fn in_doubt(replies: Vec<Reply>, failure: Failure) -> Vec<Reply> {
    let doubt = |reply| if let Reply::Failed(_) = reply { reply } else { Reply::Failed(failure) };
    replies.into_iter().map(doubt).collect()
}
