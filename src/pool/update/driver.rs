//! Runs a [`Transaction`] against the nodes. It decides nothing: it sends what the transaction asks
//! for, and gives it the answers and the time.
//!
//! A transaction goes on from the link that has its last answer, so it needs a task only to wait.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use smallvec::SmallVec;
use tokio::sync::oneshot;
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep};
use tracing::{Span, debug_span};

use super::requests::send;
use crate::clock::Timestamp;
use crate::config::Writes;
use crate::consensus::transaction::{
    Action, Attempt, Batch, Env, Incident, Lessons, Outcome, ReadOptions, ReadPhase, Retry, Task,
    Transaction, UNKNOWN,
};
use crate::consensus::version::Version;
use crate::consensus::view::Joining;
use crate::metrics::Event;
use crate::node::{Answer, Asked, Listener};
use crate::pool::context::Context;
use crate::pool::keys::Mark;
use crate::pool::peers::Peers;
use crate::pool::responder::Responder;
use crate::pool::shared::Signal;
use crate::pool::waits::{LongestPhase, SLOW_REQUEST};
use crate::protocol::{Key, Reply};

/// What bringing one key's replicas into line came to.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reconciled {
    pub changed: bool,
    /// Enough replicas answered to tell what the key holds.
    pub conclusive: bool,
}

/// A read whose replicas disagreed.
pub async fn resolve(context: &Rc<Context>, key: &Key) -> Reply {
    match run(context, key, Task::Resolve).await.replies {
        Ok(mut replies) => replies.pop().unwrap_or(Reply::NotFound),
        Err(failure) => Reply::Failed(failure),
    }
}

/// Gives every replica the winning copy or a debt, and returns its version if there is one.
pub async fn secure(context: &Rc<Context>, key: &Key) -> Version {
    let outcome = run(context, key, Task::Secure).await;
    if outcome.replies.is_ok() { outcome.newest } else { Version::NONE }
}

/// Gives every reachable replica the winning copy, and removes copies that count for nothing.
pub async fn reconcile(context: &Rc<Context>, key: &Key, joining: Joining) -> Reconciled {
    let Outcome { changed, conclusive, .. } = run(context, key, Task::Reconcile(joining)).await;
    Reconciled { changed, conclusive }
}

/// A read phase alone, which changes nothing on the nodes and does not count as a use of the item.
pub async fn observe(context: &Context, key: &Key) -> (Rc<Peers>, Attempt) {
    let options = ReadOptions { quiet: true, ..ReadOptions::default() };
    let (started, now) = (Instant::now(), context.now());
    let world = World::new(context, now);
    let env = || world.env(context, key, started, Instant::now());
    let phase = ReadPhase::new(key, &options, &env());
    let ask = |(node, request)| {
        let peer = world.peers.open(node);
        Asked::by(
            peer.map(|peer| move |listener| send(peer, key, &request, Some(listener), 0, now)),
        )
    };
    let answers = join_all(phase.requests().into_iter().map(ask)).await;
    let attempt = phase.finish(key, answers.into_iter(), None, &env());
    (world.peers, *attempt)
}

async fn run(context: &Rc<Context>, key: &Key, task: Task) -> Outcome {
    let (sender, receiver) = oneshot::channel();
    start(context, key.clone(), task, Instant::now(), sender);
    match receiver.await {
        Ok(outcome) => outcome,
        // The thread's other tasks are being dropped, and this one is next.
        Err(_) => std::future::pending().await,
    }
}

/// Who waits for a transaction. Whenever it is told something, the replicas that have missed the
/// write have their debts.
pub trait Recipient: 'static {
    /// Takes those who wait for replies, if they may have them before the transaction is over.
    fn release(&mut self) -> Option<Responders> {
        None
    }

    fn finish(self, key: &Key, outcome: Outcome);
}

pub type Responders = SmallVec<[Responder; 1]>;

impl Recipient for oneshot::Sender<Outcome> {
    fn finish(self, _: &Key, outcome: Outcome) {
        drop(self.send(outcome));
    }
}

/// Runs a transaction to its end, which may come before this returns.
pub fn start(context: &Rc<Context>, key: Key, task: Task, started: Instant, then: impl Recipient) {
    // Keys are not logged, so the span names one by its hash.
    let span =
        debug_span!("transaction", task = task.name(), key = format_args!("{:016x}", key.digest()));
    let run = Rc::new(Run {
        is_of_client_key: !matches!(task, Task::Reconcile(_)) && !Mark::is_mark(&key),
        is_update: matches!(task, Task::Update(..)),
        state: RefCell::new(State {
            answers: Vec::new(),
            outstanding: 0,
            world: World::new(context, context.shared.clock().at(started)),
            transaction: Transaction::new(key.clone(), task, context.random()),
            first_sent_at: None,
            phase_began: started,
            longest_phase: LongestPhase::default(),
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
    /// For an update, when the first attempt began whose write a replica may have stored.
    first_sent_at: Option<Timestamp>,
    phase_began: Instant,
    longest_phase: LongestPhase,
    then: Option<F>,
}

impl<F: Recipient> Run<F> {
    /// Goes on until the transaction has to wait, or is over.
    fn advance(self: &Rc<Self>, mut instant: Instant) {
        let (context, entered) = (&*self.context, self.span.enter());
        let mut state = self.state.borrow_mut();
        loop {
            let State { answers, outstanding, world, transaction, first_sent_at, .. } = &mut *state;
            let env = world.env(context, &self.key, self.started, instant);
            let action = transaction.resume(answers, &env);
            for (node, request) in transaction.notices.drain(..) {
                if let Some(peer) = world.peers.open(node) {
                    send(peer, &self.key, &request, None, 0, env.now);
                }
            }
            for incident in transaction.incidents.drain(..) {
                match incident {
                    Incident::Conflict(node) => world.peers.view.node(node).count_conflict(),
                    Incident::Repair(node) => world.peers.view.node(node).count_repair(),
                }
            }
            match action {
                Action::Send(batch) => {
                    if self.is_update && transaction.is_committing() {
                        first_sent_at.get_or_insert(world.began);
                    }
                    answers.clear();
                    answers.resize(batch.len(), Answer::Lost);
                    *outstanding = self.send_all(&batch, &world.peers, env.now);
                    if *outstanding > 0 {
                        state.phase_began = instant;
                        return;
                    }
                }
                Action::Retry { after, why } => {
                    if why == Retry::AwaitLedger {
                        context.shared.signal(Signal::LedgerWanted);
                    }
                    first_sent_at.take_if(|_| !transaction.owns_write());
                    if !after.is_zero() {
                        return drop(spawn_local(self.clone().retry_after(after)));
                    }
                    *world = World::new(context, env.now);
                }
                Action::Finish(outcome) => {
                    let (now, peers, elapsed) = (env.now, world.peers.clone(), env.elapsed);
                    if elapsed >= SLOW_REQUEST / 2 && self.is_of_client_key {
                        context.slow_phases.note(&self.key, state.longest_phase.within(elapsed));
                    }
                    let then = state.then.take();
                    drop((state, entered));
                    return then.map_or((), |then| self.finish(outcome, peers, now, then));
                }
            }
            instant = Instant::now();
        }
    }

    /// The replies of a fast round that has just been decided, each with who waits for it.
    fn early_replies(
        &self,
        State { answers, world, transaction, then, .. }: &mut State<F>,
        instant: Instant,
    ) -> Option<impl Iterator<Item = (Responder, Reply)> + use<F>> {
        let (context, key) = (&*self.context, &self.key);
        let env = world.env(context, key, self.started, instant);
        let missed = transaction.decided_without(answers, &env)?;
        if !context.note_missed(&world.peers.view, missed, key) {
            return None;
        }
        let responders = then.as_mut()?.release()?;
        if env.elapsed >= SLOW_REQUEST / 2 && self.is_of_client_key {
            context.slow_phases.note(key, transaction.phase_name());
        }
        Some(responders.into_iter().zip(transaction.answer_early(&env)))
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
        self.state.borrow_mut().world = World::new(&self.context, self.context.now());
        self.advance(Instant::now());
    }

    fn finish(self: &Rc<Self>, mut outcome: Outcome, peers: Rc<Peers>, now: Timestamp, then: F) {
        let (context, key, view) = (&*self.context, &self.key, &peers.view);
        if let Some(access) = outcome.access.filter(|_| self.is_of_client_key) {
            context.note_key(key, access, now);
        }
        if self.is_update && self.is_of_client_key {
            remember(context, key, &self.state.borrow().transaction.lessons, now);
        }
        // A copy that a failed update has cost a replica is put back before the next can cost another.
        let must_restore = outcome.needs_repair && outcome.replies.is_err() && self.is_update;
        if outcome.needs_repair && !must_restore {
            context.repair_soon(key);
        }
        if outcome.was_slow {
            peers.exclude_lagging(key);
        }
        let sent_at = self.state.borrow().first_sent_at.filter(|_| outcome.replies.is_ok());
        let is_overdue = sent_at.is_some_and(|at| context.is_overdue(view, at));
        if context.note_missed(view, &outcome.missed, key) && !is_overdue && !must_restore {
            return then.finish(key, outcome);
        }
        let run = self.clone();
        spawn_local(async move {
            let (context, key, view) = (&run.context, &run.key, &peers.view);
            if must_restore {
                reconcile(context, key, Joining::Spare).await;
            }
            let is_recorded = context.debts_recorded(view, &outcome.missed).await;
            if let Some(sent_at) = sent_at
                && (!is_recorded
                    || context.is_overdue(view, sent_at)
                        && !context.has_lasted(key, outcome.newest, &outcome.missed).await)
            {
                outcome.replies = Err(UNKNOWN);
            }
            then.finish(key, outcome);
        });
    }
}

impl<F: Recipient> Listener for Run<F> {
    fn answered(self: Rc<Self>, id: u64, answer: Answer) {
        let mut state = self.state.borrow_mut();
        state.answers[id as usize] = answer;
        state.outstanding -= 1;
        let is_last = state.outstanding == 0;
        let may_be_early = state.world.peers.view.settings.writes == Writes::Majority;
        let is_fast = state.transaction.is_in_fast_round();
        if !(is_last || is_fast && may_be_early) {
            return;
        }
        let now = Instant::now();
        let early = if is_fast { self.early_replies(&mut state, now) } else { None };
        let (phase, took) = (state.transaction.phase_name(), now - state.phase_began);
        state.longest_phase.note(phase, took);
        drop(state);
        // The successor is queued first, so that the clients' next reads come after it.
        if is_last {
            self.advance(now);
        }
        for (responder, reply) in early.into_iter().flatten() {
            responder.complete(reply);
        }
    }
}

/// Leaves what an update has learnt for the next one of its key.
fn remember(context: &Context, key: &Key, lessons: &Lessons, now: Timestamp) {
    let mut recent = context.recent.borrow_mut();
    if let Some(recalled) = &lessons.recalled {
        recent.note(key, recalled, now);
    }
    if lessons.was_contended {
        recent.note_contention(key, now);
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
    peers: Rc<Peers>,
}

impl World {
    fn new(context: &Context, now: Timestamp) -> Self {
        // In this order, the view is at least as new as that reading of the ledger.
        let ledger_read_at = context.shared.marks_read_at();
        let peers = context.peers();
        peers.measure(now);
        Self { began: now, ledger_read_at, peers }
    }

    #[inline]
    fn env<'a>(
        &'a self,
        context: &'a Context,
        key: &Key,
        started: Instant,
        instant: Instant,
    ) -> Env<'a> {
        let now = context.shared.clock().at(instant);
        Env {
            view: &self.peers.view,
            links: &*self.peers,
            now,
            horizon: context.horizon(now),
            elapsed: instant - started,
            flushes: context.flushes_for(key),
            ledger_read_at: self.ledger_read_at,
        }
    }
}
