//! Runs a [`Transaction`] against the nodes. It decides nothing: it sends what the transaction asks
//! for, and gives it the answers and the time.
//!
//! A transaction goes on from the link that has its last answer, so it needs a task only to wait.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::oneshot;
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep};
use tracing::{Span, debug_span};

use super::context::Context;
use super::debts::FirstSent;
use super::journal::Journaled;
use super::keys::Mark;
use super::peers::Peers;
use super::recent::Sighting;
use super::requests::send;
use super::transaction::{
    Action, ArbitersCopy, Attempt, Batch, Env, Lessons, Outcome, ReadOptions, ReadPhase, Retry,
    Task, Transaction, UNKNOWN,
};
use super::version::Version;
use crate::clock::Timestamp;
use crate::cluster::{Joining, View};
use crate::metrics::Event;
use crate::node::{Answer, Asked, Listener};
use crate::protocol::{Key, Reply};

/// What bringing one key's replicas into line came to.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reconciled {
    pub changed: bool,
    /// Enough replicas answered for a stale copy to be told from a last one.
    pub conclusive: bool,
}

/// A read whose replicas disagreed.
pub(super) async fn resolve(context: &Rc<Context>, key: &Key) -> Reply {
    match run(context, key, Task::Resolve).await.replies {
        Ok(mut replies) => replies.pop().unwrap_or(Reply::NotFound),
        Err(failure) => Reply::Failed(failure),
    }
}

/// Does what it can to make a plain write, or whatever followed it, last on every replica.
pub(super) async fn secure(context: &Rc<Context>, key: &Key) {
    run(context, key, Task::Secure).await;
}

/// Gives every replica the winning copy or a debt. Returns whether it could.
pub async fn finish_write(context: &Rc<Context>, key: &Key) -> bool {
    run(context, key, Task::FinishWrite).await.replies.is_ok()
}

/// Gives every reachable replica the winning copy, and removes copies that count for nothing.
pub async fn reconcile(context: &Rc<Context>, key: &Key, joining: Joining) -> Reconciled {
    let Outcome { changed, conclusive, .. } = run(context, key, Task::Reconcile(joining)).await;
    Reconciled { changed, conclusive }
}

/// A read phase alone, which changes nothing on the nodes and does not count as a use of the item.
pub(super) async fn observe(context: &Context, key: &Key) -> (Rc<Peers>, Attempt) {
    let options = ReadOptions { quiet: true, with_marks: true, ..ReadOptions::default() };
    let (started, now) = (Instant::now(), context.now());
    let world = World::new(context, key, now);
    let env = || world.env(context, key, started, Instant::now());
    let (phase, batch) = ReadPhase::start(key, &options, &env());
    let ask = |(node, request)| {
        let peer = world.peers.open(node);
        Asked::by(
            peer.map(|peer| move |listener| send(peer, key, &request, Some(listener), 0, now)),
        )
    };
    let answers = join_all(batch.into_iter().map(ask)).await;
    let attempt = phase.finish(key, answers.into_iter(), None, &env());
    (world.peers, *attempt)
}

async fn run(context: &Rc<Context>, key: &Key, task: Task) -> Outcome {
    let (sender, receiver) = oneshot::channel();
    start(context, key.clone(), task, Instant::now(), |_, outcome| drop(sender.send(outcome)));
    match receiver.await {
        Ok(outcome) => outcome,
        // The thread's other tasks are being dropped, and this one is next.
        Err(_) => std::future::pending().await,
    }
}

/// Runs a transaction to its end, and calls `then`, perhaps before it returns. By that time the
/// replicas that missed its write have their debts.
pub(super) fn start<F>(context: &Rc<Context>, key: Key, task: Task, started: Instant, then: F)
where
    F: FnOnce(&Key, Outcome) + 'static,
{
    // Keys are not logged, so the span names one by its hash.
    let span =
        debug_span!("transaction", task = task.name(), key = format_args!("{:016x}", key.digest()));
    let run = Rc::new(Run {
        is_of_client_key: !matches!(task, Task::Reconcile(_)) && !Mark::is_mark(&key),
        is_update: matches!(task, Task::Update(..)),
        state: RefCell::new(State {
            answers: Vec::new(),
            outstanding: 0,
            world: World::new(context, &key, context.board.clock.at(started)),
            transaction: Transaction::new(key.clone(), task, context.random()),
            journaled: Journaled::default(),
            version: None,
            first_sent: None,
            then: Some(then),
        }),
        context: context.clone(),
        key,
        started,
        span,
    });
    run.advance(started);
}

struct Run<F> {
    context: Rc<Context>,
    key: Key,
    started: Instant,
    span: Span,
    /// It is about a client's key, and is not part of a sweep or a replay.
    is_of_client_key: bool,
    is_update: bool,
    state: RefCell<State<F>>,
}

struct State<F> {
    /// To the last batch, in its order.
    answers: Vec<Answer>,
    outstanding: usize,
    world: World,
    transaction: Transaction,
    journaled: Journaled,
    /// The last version that it has sent.
    version: Option<Version>,
    /// For an update, the first attempt whose write a replica may have stored.
    first_sent: Option<FirstSent>,
    then: Option<F>,
}

impl<F: FnOnce(&Key, Outcome) + 'static> Run<F> {
    /// Goes on until the transaction has to wait, or is over.
    fn advance(self: &Rc<Self>, mut instant: Instant) {
        let (context, entered) = (&*self.context, self.span.enter());
        let mut state = self.state.borrow_mut();
        loop {
            let State {
                answers,
                outstanding,
                world,
                transaction,
                journaled,
                version,
                first_sent,
                ..
            } = &mut *state;
            let env = world.env(context, &self.key, self.started, instant);
            match transaction.resume(answers, &env) {
                Action::Send(batch) => {
                    if let Some(sent) = transaction.version_sent() {
                        *version = Some(sent);
                        if self.is_update && first_sent.is_none() {
                            let (at, peers) = (world.began, world.peers.clone());
                            *first_sent = Some(FirstSent { at, peers });
                        }
                        for peer in batch.iter().filter_map(|(node, _)| world.peers.open(*node)) {
                            journaled.add(peer, &self.key, sent);
                        }
                    }
                    answers.clear();
                    answers.resize(batch.len(), Answer::Lost);
                    *outstanding = self.send_all(&batch, &world.peers, env.now);
                    if *outstanding > 0 {
                        return;
                    }
                }
                Action::Retry { after, why } => {
                    match why {
                        Retry::AwaitLedger => context.board.read_ledger.notify_one(),
                        Retry::AwaitJournals => context.board.read_journals.notify_one(),
                        Retry::ReadAgain | Retry::BackOff | Retry::AwaitFlush(_) => {}
                    }
                    first_sent.take_if(|_| !transaction.owns_write());
                    if !after.is_zero() {
                        return drop(spawn_local(self.clone().retry_after(after)));
                    }
                    *world = World::new(context, &self.key, env.now);
                }
                Action::Finish(outcome) => {
                    let (now, peers, then) = (env.now, world.peers.clone(), state.then.take());
                    drop((state, entered));
                    return then.map_or((), |then| self.finish(outcome, peers, now, then));
                }
            }
            instant = Instant::now();
        }
    }

    /// Returns how many of the requests had an open link to go on.
    fn send_all(self: &Rc<Self>, batch: &Batch, peers: &Peers, now: Timestamp) -> usize {
        let mut sent = 0;
        for ((node, request), id) in batch.iter().zip(0..) {
            if let Some(peer) = peers.open(*node) {
                send(peer, &self.key, request, Some(self.clone()), id, now);
                sent += 1;
            }
        }
        sent
    }

    async fn retry_after(self: Rc<Self>, wait: Duration) {
        sleep(wait).await;
        self.state.borrow_mut().world = World::new(&self.context, &self.key, self.context.now());
        self.advance(Instant::now());
    }

    fn finish(self: &Rc<Self>, mut outcome: Outcome, peers: Rc<Peers>, now: Timestamp, then: F) {
        let (context, key, view) = (&*self.context, &self.key, &peers.view);
        if let Some(access) = outcome.access.filter(|_| self.is_of_client_key) {
            context.note_key(key, access, now);
        }
        if self.is_update && self.is_of_client_key {
            remember(context, view, key, &self.state.borrow().transaction.lessons, now);
        }
        if matches!(outcome.replies, Err(UNKNOWN))
            && let Some(version) = self.state.borrow().version
        {
            context.note_unfinished(key, version);
        }
        if outcome.was_slow {
            peers.exclude_lagging(key);
        }
        let sent = self.state.borrow_mut().first_sent.take().filter(|_| outcome.replies.is_ok());
        let is_overdue = sent.as_ref().is_some_and(|sent| context.is_overdue(view, sent.at));
        if context.note_missed(view, &outcome.missed, key) && !is_overdue {
            return then(key, outcome);
        }
        let run = self.clone();
        spawn_local(async move {
            let (context, key, view) = (&run.context, &run.key, &peers.view);
            context.debts_recorded(view, &outcome.missed).await;
            if let Some(sent) = sent
                && context.may_have_been_removed(&sent, view, &outcome.missed, key).await
            {
                outcome.replies = Err(UNKNOWN);
            }
            then(key, outcome);
        });
    }
}

impl<F: FnOnce(&Key, Outcome) + 'static> Listener for Run<F> {
    fn answered(self: Rc<Self>, id: u64, answer: Answer) {
        let mut state = self.state.borrow_mut();
        state.answers[id as usize] = answer;
        state.outstanding -= 1;
        if state.outstanding == 0 {
            drop(state);
            self.advance(Instant::now());
        }
    }
}

/// Leaves what an update has learnt for the next one of its key.
fn remember(context: &Context, view: &View, key: &Key, lessons: &Lessons, now: Timestamp) {
    let mut recent = context.recent.borrow_mut();
    if let Some(ArbitersCopy { node, cas, copy, at }) = lessons.arbiters_copy.as_deref()
        && let Some(generation) = view[*node].generation()
    {
        let (header, fingerprint) = (copy.header(), copy.version.fingerprint());
        let item = [header.as_bytes(), &copy.entry.value];
        recent.note(key, Sighting { generation, cas: Some(*cas), fingerprint, item, at: *at });
    }
    if lessons.was_contended {
        recent.note_contention(key, now);
    }
    if lessons.was_outbid {
        recent.note_outbid(now);
    }
    if lessons.was_refused {
        recent.note_refusal(now);
    }
    if lessons.was_reserved {
        context.meter.count(Event::ReservedUpdate);
    }
}

/// The view and the links under which one attempt runs.
struct World {
    began: Timestamp,
    ledger_read_at: Timestamp,
    journals_read_at: Timestamp,
    peers: Rc<Peers>,
}

impl World {
    fn new(context: &Context, key: &Key, now: Timestamp) -> Self {
        // In this order, the view is at least as new as that reading of the ledger.
        let ledger_read_at = context.board.marks_read_at();
        let peers = context.peers();
        peers.measure(now);
        let journals_read_at = context.board.unfinished.read_at(key);
        Self { began: now, ledger_read_at, journals_read_at, peers }
    }

    #[inline]
    fn env<'a>(
        &'a self,
        context: &'a Context,
        key: &Key,
        started: Instant,
        instant: Instant,
    ) -> Env<'a> {
        let now = context.board.clock.at(instant);
        Env {
            view: &self.peers.view,
            links: &*self.peers,
            now,
            horizon: context.horizon(now),
            elapsed: instant - started,
            flushes: context.flushes_for(key),
            ledger_read_at: self.ledger_read_at,
            unfinished: &context.board.unfinished,
            journals_read_at: self.journals_read_at,
        }
    }
}
