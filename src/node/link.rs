//! The queue of one pipelined connection to a node. [`pump`](super::pump) moves its bytes.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Buf;

use super::{Answer, Command, NodeError, RoundTrips, Server, Verb};
use crate::protocol::Output;

/// Time is counted in ticks that the link's task has seen, with the socket read before each.
/// However long the sidecar itself is paused or busy, that costs a node one tick.
pub const TICKS_PER_PATIENCE: u32 = 8;

/// Receives answers. It is never called from inside [`Link::send`].
pub trait Listener {
    fn answered(self: Rc<Self>, id: u64, answer: Answer);

    /// The node has stalled before it answered this command. An answer still follows.
    fn stalled(self: Rc<Self>, _id: u64) {}
}

/// Whoever runs a link: gives it its timing, and hears of the node's conduct.
pub trait Owner {
    /// Consulted at each tick, so a reload applies at once.
    fn timing(&self) -> Timing;

    /// How long the node may make no progress, as things stand. Never less than the timing says.
    fn timeout(&self) -> Duration;

    /// Called at each tick with how long the node is taking to answer. That is for ever until it
    /// has answered once.
    fn note_delay(&self, delay: Duration);

    /// Called for the one command at a time that is timed.
    fn note_round_trip(&self, _took: Duration) {}

    /// Called before queued commands leave.
    fn writing(&self);

    /// The node gave an error of unknown cause. The link goes on.
    fn unknown_error(&self, refusal: &str);

    /// Called before those who wait for answers hear of the failure.
    fn failed(&self, error: NodeError);
}

#[derive(Clone, Copy, Debug)]
pub struct Timing {
    /// How long a node that can be done without may make no progress while commands wait.
    pub timeout: Duration,
    /// How long the connection may be idle before it is probed.
    pub keepalive: Duration,
}

/// What a caller does about a slow node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Patience {
    /// Waits for an answer or for the timeout.
    Wait,
    /// Takes [`Answer::Late`] well before the timeout, and can then ask another node.
    Hedge,
}

pub(super) struct Pending {
    /// `None` once nobody wants the answer.
    pub listener: Option<Rc<dyn Listener>>,
    pub id: u64,
    /// How many bytes the link will have sent when this command is out.
    pub end: u64,
    pub queued_at_tick: u32,
    pub patience: Patience,
    pub verb: Verb,
}

#[derive(Default)]
pub(super) struct Queue {
    pub output: Output,
    pub pending: VecDeque<Pending>,
    pub sent: u64,
    /// Where the last command that was answered ended.
    answered: u64,
    pub tick: u32,
    pump: Option<Waker>,
}

impl Queue {
    /// How long the oldest command has waited.
    pub fn ticks_waited(&self) -> u32 {
        self.pending.front().map_or(0, |oldest| self.tick.wrapping_sub(oldest.queued_at_tick))
    }

    /// Where the unsent commands end that fit in `limit` bytes, or else where the first one does.
    pub fn end_of_batch(&self, limit: u64) -> u64 {
        let first = self.pending.partition_point(|command| command.end <= self.sent);
        let fitting = self.pending.partition_point(|command| command.end <= self.sent + limit);
        let last = self.pending.get(first.max(fitting.saturating_sub(1)));
        last.map_or(self.sent + self.output.remaining() as u64, |command| command.end)
    }
}

/// Commands go out in order, in one write for all that were queued in a turn of the event loop.
/// The queue is bounded by its callers, each of which limits what it has in flight.
#[derive(Default)]
pub struct Link {
    pub(super) queue: RefCell<Queue>,
    pub(super) round_trips: RefCell<RoundTrips>,
    pub(super) stalled: Cell<bool>,
    pub(super) lagging: Cell<bool>,
    pub(super) last_refusal: RefCell<Option<String>>,
    server: Cell<Server>,
    /// Whether a read has been sent since the last store, where that matters.
    follows_read: Cell<bool>,
    losses: Cell<u64>,
    closed: Cell<bool>,
}

impl Link {
    pub fn server(&self) -> Server {
        self.server.get()
    }

    pub fn set_server(&self, server: Server) {
        self.server.set(server);
    }

    /// How many times pending commands have been answered with [`Answer::Lost`]. That happens to
    /// a link that stays open too, when its connection is replaced.
    pub fn losses(&self) -> u64 {
        self.losses.get()
    }

    /// The last command that the node answered with an error, and that error, for an operator.
    pub fn last_refusal(&self) -> Option<String> {
        self.last_refusal.borrow().clone()
    }

    pub fn is_open(&self) -> bool {
        !self.closed.get()
    }

    /// How many commands await their answers.
    pub fn pending(&self) -> usize {
        self.queue.borrow().pending.len()
    }

    pub fn round_trips(&self) -> RoundTrips {
        *self.round_trips.borrow()
    }

    /// Whether the node owes an answer, and has been silent for several round trips.
    #[inline]
    pub fn is_stalled(&self) -> bool {
        self.stalled.get()
    }

    /// Whether a command has been waiting for as long as requests wait for a slow node.
    pub fn is_backed_up(&self) -> bool {
        self.queue.borrow().ticks_waited() >= TICKS_PER_PATIENCE
    }

    /// Whether the node has lately kept a command waiting for a good part of the timeout.
    pub fn is_lagging(&self) -> bool {
        self.lagging.get()
    }

    /// Ends the connection; all that is pending is answered with [`Answer::Lost`].
    pub fn close(&self) {
        self.closed.set(true);
        if let Some(pump) = self.queue.borrow_mut().pump.take() {
            pump.wake();
        }
    }

    /// Queues a command on a link that [`is_open`](Self::is_open).
    #[inline(always)]
    pub fn send(
        &self,
        command: Command<'_>,
        listener: Option<Rc<dyn Listener>>,
        id: u64,
        patience: Patience,
    ) {
        debug_assert!(self.is_open());
        if self.server.get().has_disk_read_fault {
            self.separate_reads_from_stores(command.verb());
        }
        let queue = &mut *self.queue.borrow_mut();
        command.encode(&mut queue.output);
        let end = queue.sent + queue.output.remaining() as u64;
        queue.pending.push_back(Pending {
            listener,
            id,
            end,
            queued_at_tick: queue.tick,
            patience,
            verb: command.verb(),
        });
        if let Some(pump) = queue.pump.take() {
            pump.wake();
        }
    }

    #[cold]
    fn separate_reads_from_stores(&self, next: Verb) {
        match next {
            Verb::Get => self.follows_read.set(true),
            Verb::Set if self.follows_read.take() => {
                self.send(Command::Noop, None, 0, Patience::Wait);
            }
            _ => {}
        }
    }

    /// Queues a command now, whenever its answer is awaited.
    pub fn ask(&self, command: Command<'_>) -> Asked {
        let send = |listener| self.send(command, Some(listener), 0, Patience::Wait);
        Asked::by(self.is_open().then_some(send))
    }
}

/// The pump's side.
impl Link {
    #[inline]
    pub(super) fn is_waiting(&self) -> bool {
        !self.queue.borrow().pending.is_empty()
    }

    /// How many bytes have been sent, and where the last command ended that was answered.
    #[inline]
    pub(super) fn progress(&self) -> (u64, u64) {
        let queue = self.queue.borrow();
        (queue.sent, queue.answered)
    }

    /// Whether a command is in transit: sent, whole or in part, and not answered, or the reverse.
    pub(super) fn awaits_sent_command(&self) -> bool {
        let (sent, answered) = self.progress();
        sent != answered
    }

    #[inline]
    pub(super) fn wake_pump_by(&self, waker: &Waker) {
        self.queue.borrow_mut().pump.get_or_insert_with(|| waker.clone());
    }

    #[inline(always)]
    pub(super) fn answer_oldest(&self, answer: Answer) -> Result<(), NodeError> {
        let mut queue = self.queue.borrow_mut();
        let oldest = queue.pending.pop_front();
        let oldest = oldest.ok_or_else(|| NodeError::unexpected(b"one too many"))?;
        queue.answered = oldest.end;
        drop(queue);
        if let Some(listener) = oldest.listener {
            listener.answered(oldest.id, answer);
        }
        Ok(())
    }

    pub(super) fn lose_pending(&self) {
        self.losses.set(self.losses.get() + 1);
        for pending in self.queue.take().pending {
            if let Some(listener) = pending.listener {
                listener.answered(pending.id, Answer::Lost);
            }
        }
    }
}

#[derive(Default)]
struct Slot {
    answer: Cell<Option<Answer>>,
    waker: Cell<Option<Waker>>,
}

impl Listener for Slot {
    fn answered(self: Rc<Self>, _: u64, answer: Answer) {
        self.answer.set(Some(answer));
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }
}

/// The answer to a command that is already queued.
pub struct Asked(Rc<Slot>);

impl Asked {
    /// The answer that `send` asks for. With no way to send, that is [`Answer::Lost`].
    pub fn by(send: Option<impl FnOnce(Rc<dyn Listener>)>) -> Self {
        let slot = Rc::new(Slot::default());
        match send {
            Some(send) => send(slot.clone()),
            None => slot.answer.set(Some(Answer::Lost)),
        }
        Self(slot)
    }
}

impl Future for Asked {
    type Output = Answer;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Answer> {
        self.0.answer.take().map_or_else(
            || {
                self.0.waker.set(Some(cx.waker().clone()));
                Poll::Pending
            },
            Poll::Ready,
        )
    }
}
