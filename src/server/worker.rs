//! One thread's share of the clients.

use std::cell::Cell;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::task::{JoinHandle, spawn_local};
use tokio_util::sync::CancellationToken;

use super::Statistics;
use super::budget::{Budget, Share};
use super::buffers::Buffers;
use super::connection::Connection;
use crate::listing::Lister;
use crate::migration::Migrator;
use crate::pool::context::Context;
use crate::pool::keys::key_on_nodes;
use crate::pool::read::inspect::inspect;
use crate::pool::read::reader::ReadFor;
use crate::pool::responder::Responder;
use crate::protocol::{Key, Op, Reply, Token};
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
        Self { migrator, context, lister, statistics, buffers: Rc::default(), budget, share }
    }

    /// Serves one client until it leaves. On `drain` it answers what it has received, and closes.
    pub async fn serve(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        own_address: Option<SocketAddr>,
        drain: CancellationToken,
    ) {
        let mut connection = Connection::new(self, stream, own_address);
        // Polling the token takes a lock, so a task of its own does that, once.
        let (draining, waker) =
            (Rc::new(Cell::new(false)), poll_fn(|cx| Poll::Ready(cx.waker().clone())).await);
        let flag = draining.clone();
        let _watcher = Watcher(spawn_local(async move {
            drain.cancelled().await;
            flag.set(true);
            waker.wake();
        }));
        poll_fn(|cx| connection.poll(cx, draining.get())).await;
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
