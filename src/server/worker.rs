//! One thread's share of the clients.

use std::cell::Cell;
use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::task::{JoinHandle, spawn_local};

use super::Statistics;
use super::budget::{Budget, Share};
use super::buffers::Buffers;
use super::client::{Client, Ending, Progress};
use super::connection::Connection;
use super::pipeline::{Slot, value_size};
use crate::clock::Timestamp;
use crate::hot::Sampler;
use crate::listing::Lister;
use crate::metrics::{Event, Outcome};
use crate::migration::Migrator;
use crate::pool::context::Context;
use crate::pool::keys::key_on_nodes;
use crate::pool::read::inspect::inspect;
use crate::pool::read::reader::ReadFor;
use crate::pool::responder::Responder;
use crate::pool::waits::SLOW_REQUEST;
use crate::protocol::{Failure, Key, Op, Reply, Token};
use crate::status::CopyReport;

#[derive(Clone)]
pub struct Worker {
    pub(super) migrator: Rc<Migrator>,
    pub(super) context: Rc<Context>,
    pub(super) lister: Arc<Lister>,
    pub(super) statistics: Arc<Statistics>,
    pub(super) buffers: Rc<Buffers>,
    pub(super) budget: Arc<Budget>,
    pub(super) share: Arc<Share>,
    sampler: Rc<Sampler>,
}

struct Watcher(JoinHandle<()>);

impl Drop for Watcher {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl Worker {
    pub fn new(
        context: Rc<Context>,
        migrator: Rc<Migrator>,
        lister: Arc<Lister>,
        statistics: Arc<Statistics>,
        budget: Arc<Budget>,
    ) -> Self {
        let share = budget.new_share();
        let sampler = Rc::new(Sampler::new(statistics.popular.clone()));
        Self {
            migrator,
            context,
            lister,
            statistics,
            buffers: Rc::default(),
            budget,
            share,
            sampler,
        }
    }

    /// Counts a request as its reply is sent.
    #[inline]
    pub(super) fn count(&self, slot: &Slot, reply: &Reply, now: Timestamp) {
        let meter = &self.context.meter;
        let outcome = match reply {
            Reply::Failed(Failure::TooLarge) => {
                meter.count(Event::ValueTooLarge);
                Outcome::Error
            }
            Reply::Failed(Failure::OutOfMemory) if !slot.access.is_read() => {
                meter.count(Event::ValueWithoutRoom);
                Outcome::Error
            }
            Reply::Failed(_) => Outcome::Error,
            Reply::NotFound => Outcome::Miss,
            Reply::NotStored | Reply::Exists => Outcome::Refused,
            _ => Outcome::Hit,
        };
        let Some(command) = slot.command else {
            return meter.add(Event::BadRequest, usize::from(outcome == Outcome::Error));
        };
        let took = now.since(slot.received);
        meter.served(command, outcome, took);
        if took > SLOW_REQUEST {
            self.statistics.slow_log.note(&self.context, command, slot.key.as_ref(), took);
        }
        if let Some(key) = &slot.key {
            self.sampler.note(key, slot.size as usize + value_size(reply), now);
        }
    }

    /// Serves one client until it leaves, or `ending` has come and been carried out. Returns its
    /// progress if it is to be handed over.
    pub async fn serve(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        client: Client,
        ending: impl Future<Output = Ending> + 'static,
    ) -> Option<Progress> {
        let mut connection = Connection::new(self, stream, client);
        // Polling for the ending takes a lock, so a task of its own does that, once.
        let due = Rc::new(Cell::new(None));
        let (told, waker) = (due.clone(), poll_fn(|cx| Poll::Ready(cx.waker().clone())).await);
        let _watcher = Watcher(spawn_local(async move {
            told.set(Some(ending.await));
            waker.wake();
        }));
        poll_fn(|cx| connection.poll(cx, due.get())).await
    }

    /// How long its commands are queueing at the nodes, if it has many under way.
    pub fn queueing(&self) -> Duration {
        self.context.peers().queueing()
    }

    /// Takes the same way as a client's request.
    pub async fn request(&self, key: Key, op: Op) -> Reply {
        let (peers, now) = (self.context.peers(), self.context.now());
        let settings = &peers.view.settings;
        let mut reply = Responder::wait(|responder| {
            self.migrator.submit(key, op, ReadFor::Token, responder, settings, now);
        })
        .await;
        reply.shorten_tokens();
        reply
    }

    pub async fn inspect(&self, key: Key) -> Vec<CopyReport> {
        let mut copies = inspect(&self.context, &key_on_nodes(key)).await;
        for copy in &mut copies {
            copy.cas = copy.cas.map(|cas| Token(cas).short().0);
        }
        copies
    }
}
