//! The queue of one pipelined connection to a node. [`pump`](super::pump) moves its bytes.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use bytes::Buf;

use super::{Answer, Command};
use crate::protocol::Output;

/// Receives answers. It is never called from inside [`Link::send`].
pub trait Listener {
    fn answered(&self, id: u64, answer: Answer);
}

/// What a caller does about a slow node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Patience {
    /// Waits for an answer or for the timeout.
    Wait,
    /// Takes [`Answer::Late`] well before the timeout, and asks another node.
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
}

#[derive(Default)]
pub(super) struct Queue {
    pub output: Output,
    pub pending: VecDeque<Pending>,
    pub sent: u64,
    pub tick: u32,
    pub pump: Option<Waker>,
}

/// Commands go out in order, in one write for all that were queued in a turn of the event loop.
/// The queue is bounded by its callers, each of which limits what it has in flight.
#[derive(Default)]
pub struct Link {
    pub(super) queue: RefCell<Queue>,
    pub(super) lagging: Cell<bool>,
    closed: Cell<bool>,
}

impl Link {
    pub fn is_open(&self) -> bool {
        !self.closed.get()
    }

    /// Whether the node has lately been slow to answer.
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
        let queue = &mut *self.queue.borrow_mut();
        command.encode(&mut queue.output);
        let end = queue.sent + queue.output.remaining() as u64;
        queue.pending.push_back(Pending {
            listener,
            id,
            end,
            queued_at_tick: queue.tick,
            patience,
        });
        if let Some(pump) = queue.pump.take() {
            pump.wake();
        }
    }

    /// Queues a command now, whenever its answer is awaited.
    pub fn ask(&self, command: Command<'_>) -> Asked {
        self.ask_with(command, Patience::Wait)
    }

    pub fn ask_with(&self, command: Command<'_>, patience: Patience) -> Asked {
        let slot = Rc::new(Slot::default());
        if self.is_open() {
            self.send(command, Some(slot.clone()), 0, patience);
        } else {
            slot.answered(0, Answer::Lost);
        }
        Asked(slot)
    }
}

#[derive(Default)]
struct Slot {
    answer: Cell<Option<Answer>>,
    waker: Cell<Option<Waker>>,
}

impl Listener for Slot {
    fn answered(&self, _: u64, answer: Answer) {
        self.answer.set(Some(answer));
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }
}

/// The answer to a command that is already queued.
pub struct Asked(Rc<Slot>);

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
