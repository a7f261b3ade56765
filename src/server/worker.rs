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
use super::login::{Login, log_in};
use super::pipeline::{Slot, value_size};
use crate::clock::Timestamp;
use crate::hot::Sampler;
use crate::listing::Lister;
use crate::metrics::{Event, Meter, Outcome};
use crate::pool::context::Context;
use crate::pool::keys::key_on_nodes;
use crate::pool::read::inspect::inspect;
use crate::pool::read::reader::ReadFor;
use crate::pool::responder::Responder;
use crate::pool::waits::SLOW_REQUEST;
use crate::protocol::{Failure, Key, Op, Reply, Token};
use crate::routing::LatestLanes;
use crate::status::CopyReport;

#[derive(Clone)]
pub struct Worker {
    pub(super) lanes: Rc<LatestLanes>,
    /// The default pool's, by whose time requests are counted.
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
        lanes: Rc<LatestLanes>,
        lister: Arc<Lister>,
        statistics: Arc<Statistics>,
        budget: Arc<Budget>,
    ) -> Self {
        let share = budget.new_share();
        let sampler = Rc::new(Sampler::new(statistics.popular.clone()));
        Self {
            context: lanes.get().default_lane().context.clone(),
            lanes,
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
            let (lanes, key) = (self.lanes.get(), slot.key.as_ref());
            let lane = key.map_or(lanes.default_lane(), |key| lanes.of(key));
            self.statistics.slow_log.note(&lane.context, command, key, took);
        }
        if let Some(key) = &slot.key {
            self.sampler.note(key, slot.size as usize + value_size(reply), now);
        }
    }

    /// Serves one client until it leaves, or `ending` has come and been carried out. Returns its
    /// progress if it is to be handed over.
    pub async fn serve(
        &self,
        mut stream: impl AsyncRead + AsyncWrite + Unpin,
        mut client: Client,
        ending: impl Future<Output = Ending> + 'static,
    ) -> Option<Progress> {
        let mut ending = Box::pin(ending);
        if let Some(users) = client.users.take().filter(|_| !client.progress.has_logged_in) {
            let unread = &mut client.progress.unread;
            // Boxed, so that a connection does not keep the room for it.
            match Box::pin(log_in(&mut stream, unread, &users, self.meter(), ending.as_mut())).await
            {
                Login::Accepted => client.progress.has_logged_in = true,
                Login::Interrupted(Ending::HandOver) => return Some(client.progress),
                Login::Interrupted(Ending::Close) | Login::Failed => return None,
            }
        }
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
        self.lanes.get().queueing()
    }

    pub fn meter(&self) -> &Meter {
        &self.context.meter
    }

    /// Takes the same way as a client's request.
    pub async fn request(&self, key: Key, op: Op) -> Reply {
        let mut reply = Responder::wait(|responder| {
            self.lanes.get().submit(key, op, ReadFor::Token, responder, self.context.now());
        })
        .await;
        reply.shorten_tokens();
        reply
    }

    pub async fn inspect(&self, key: Key) -> Vec<CopyReport> {
        let lanes = self.lanes.get();
        let mut copies = inspect(&lanes.of(&key).context, &key_on_nodes(key.clone())).await;
        for copy in &mut copies {
            copy.cas = copy.cas.map(|cas| Token(cas).short().0);
        }
        copies
    }
}
