//! Runs a [`Transaction`] against the nodes. It decides nothing: it sends what the transaction asks
//! for, and gives it the answers and the time.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep};
use tracing::{Instrument, debug_span};

use super::context::Context;
use super::keys::Mark;
use super::peers::Peers;
use super::recent::Sighting;
use super::transaction::{
    Action, ArbitersCopy, Attempt, Batch, Env, Lessons, Outcome, ReadOptions, ReadPhase, Request,
    Task, Transaction,
};
use super::update::Update;
use crate::clock::Timestamp;
use crate::cluster::{Joining, View};
use crate::metrics::Event;
use crate::node::{Answer, Asked, Command, Condition, Want, Write};
use crate::protocol::{Failure, Key, Reply};
use crate::timing::DEPOSED_MARK_TTL;

/// What bringing one key's replicas into line came to.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reconciled {
    pub changed: bool,
    /// Enough replicas answered for a stale copy to be told from a last one.
    pub conclusive: bool,
}

/// A read whose replicas disagreed.
pub(super) async fn resolve(context: &Context, key: &Key) -> Reply {
    match run(context, key, Task::Resolve).await.replies {
        Ok(mut replies) => replies.pop().unwrap_or(Reply::NotFound),
        Err(failure) => Reply::Failed(failure),
    }
}

/// One reply for each update.
pub(super) async fn apply(
    context: &Context,
    key: &Key,
    updates: Vec<Update>,
) -> Result<Vec<Reply>, Failure> {
    let guess = context.recent.borrow_mut().guess(key, context.now());
    let outcome = run(context, key, Task::Update(updates, guess)).await;
    if outcome.needs_repair {
        Box::pin(reconcile(context, key, Joining::Fill)).await;
    }
    outcome.replies
}

/// Does what it can to make a plain write, or whatever followed it, last on every replica.
pub(super) async fn secure(context: &Context, key: &Key) {
    run(context, key, Task::Secure).await;
}

/// Gives every reachable replica the winning copy, and removes copies that count for nothing.
pub async fn reconcile(context: &Context, key: &Key, joining: Joining) -> Reconciled {
    let Outcome { changed, conclusive, .. } = run(context, key, Task::Reconcile(joining)).await;
    Reconciled { changed, conclusive }
}

/// A read phase alone, which changes nothing on the nodes and does not count as a use of the item.
pub(super) async fn observe(context: &Context, key: &Key) -> (Rc<Peers>, Attempt) {
    let options = ReadOptions { quiet: true, with_marks: true, ..ReadOptions::default() };
    let world = World::new(context);
    let (phase, batch) = ReadPhase::start(key, &options, &world.env(Duration::ZERO));
    let answers = exchange(context, &world.peers, key, batch).await;
    let attempt = phase.finish(key, answers.into_iter(), None, &world.env(Duration::ZERO));
    (world.peers, attempt)
}

/// Keys are not logged, so the span names one by its hash.
async fn run(context: &Context, key: &Key, task: Task) -> Outcome {
    let span =
        debug_span!("transaction", task = task.name(), key = format_args!("{:016x}", key.digest()));
    drive(context, key, task).instrument(span).await
}

async fn drive(context: &Context, key: &Key, task: Task) -> Outcome {
    let (started, mut world) = (Instant::now(), World::new(context));
    let is_for_client = !matches!(task, Task::Reconcile(_)) && !Mark::is_mark(key);
    let is_update = matches!(task, Task::Update(..));
    let mut transaction = Transaction::new(key, task, context.random());
    let mut action = transaction.begin(&world.env(Duration::ZERO));
    let outcome = loop {
        action = match action {
            Action::Send(batch) => {
                let answers = exchange(context, &world.peers, key, batch).await;
                transaction.resume(answers, &world.env(started.elapsed()))
            }
            Action::Retry { after, read_ledger } => {
                if read_ledger {
                    context.board.read_ledger.notify_one();
                }
                if !after.is_zero() {
                    sleep(after).await;
                }
                world = World::new(context);
                transaction.begin(&world.env(started.elapsed()))
            }
            Action::Finish(outcome) => break outcome,
        };
    };
    let (peers, view) = (&world.peers, &world.peers.view);
    if let Some(access) = outcome.access.filter(|_| is_for_client) {
        context.note_key(key, access, context.now());
    }
    if is_update && is_for_client {
        remember(context, view, key, &outcome.lessons);
    }
    if outcome.was_slow {
        peers.exclude_lagging(view.replicas(key).iter().map(|replica| replica.node));
    }
    if !context.note_missed(view, &outcome.missed, key) {
        context.debts_recorded(view, &outcome.missed).await;
    }
    outcome
}

/// Leaves what an update has learnt for the next one of its key.
fn remember(context: &Context, view: &View, key: &Key, lessons: &Lessons) {
    let mut recent = context.recent.borrow_mut();
    if let Some(ArbitersCopy { node, cas, copy, at }) = &lessons.arbiters_copy
        && let Some(generation) = view[*node].generation()
    {
        let (header, fingerprint) = (copy.header(), copy.version.fingerprint());
        let item = [header.as_bytes(), &copy.entry.value];
        recent.note(key, Sighting { generation, cas: Some(*cas), fingerprint, item, at: *at });
    }
    if lessons.was_contended {
        recent.note_contention(key, context.now());
    }
    if lessons.was_outbid {
        recent.note_outbid(context.now());
    }
    if lessons.was_reserved {
        context.meter.count(Event::ReservedUpdate);
    }
}

/// The view and the links under which one attempt runs.
struct World<'a> {
    context: &'a Context,
    ledger_read_at: Timestamp,
    peers: Rc<Peers>,
}

impl<'a> World<'a> {
    fn new(context: &'a Context) -> Self {
        // In this order, the view is at least as new as that reading of the ledger.
        let ledger_read_at = context.board.marks_read_at();
        let peers = context.peers();
        peers.measure(context.now());
        Self { context, ledger_read_at, peers }
    }

    fn env(&self, elapsed: Duration) -> Env<'_> {
        let now = self.context.now();
        Env {
            view: &self.peers.view,
            links: &*self.peers,
            now,
            horizon: self.context.horizon(now),
            elapsed,
            flushes: self.context.flushes(),
            ledger_read_at: self.ledger_read_at,
        }
    }
}

/// Sends every request at once, and returns the answers in the same order.
async fn exchange(context: &Context, peers: &Peers, key: &Key, batch: Batch) -> Vec<Answer> {
    let now = context.now();
    let send = |(node, request)| -> Option<Asked> {
        let peer = peers.open(node)?;
        let link = &peer.link;
        Some(match request {
            Request::Read { quiet, patience } => {
                peer.flush_check.send_if_due(link, now);
                let want = if quiet { Want::EverythingQuietly } else { Want::Everything };
                link.ask_with(Command::Get(key, want), patience)
            }
            Request::Store { condition, flags, ttl, header, body } => {
                let header = header.as_ref().map_or(&[][..], |header| header.as_bytes());
                link.ask(Command::Set(key, Write { condition, flags, ttl, header, body: &body }))
            }
            Request::Remove { cas } => link.ask(Command::Delete(key, cas)),
            Request::MarkDeposed(ballot) => {
                let nothing = Bytes::new();
                let mark = Write::mark(Condition::Always, DEPOSED_MARK_TTL.into(), &nothing);
                link.ask(Command::Set(&Mark::Deposed(ballot).key(), mark))
            }
            Request::ReadDeposed(ballot) => {
                link.ask(Command::Get(&Mark::Deposed(ballot).key(), Want::Flags))
            }
            Request::ReadFlushes(patience) => {
                peer.flush_check.send(link, now);
                link.ask_with(Command::Get(&Mark::Flushes.key(), Want::Everything), patience)
            }
            Request::ReadLedgerCas(patience) => {
                link.ask_with(Command::Get(&Mark::Ledger.key(), Want::FlagsAndCas), patience)
            }
            Request::ReadLanded(nonce) => {
                link.ask(Command::Get(&Mark::Landed(nonce).key(), Want::FlagsAndValue))
            }
        })
    };
    let asked: Vec<Option<Asked>> = batch.into_iter().map(send).collect();
    let mut answers = Vec::with_capacity(asked.len());
    for asked in asked {
        answers.push(match asked {
            Some(asked) => asked.await,
            None => Answer::Lost,
        });
    }
    answers
}
