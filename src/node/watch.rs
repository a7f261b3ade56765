//! The timer of a link. It notices a node that is slow or silent, and keeps an idle connection
//! alive.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::{Instant, Sleep};

use super::link::TICKS_PER_PATIENCE;
use super::wire::LARGEST_BUFFER;
use super::{Answer, Command, Link, NodeError, Owner, Patience, Timing};
use crate::timing::patience;

const TICKS_TO_LAG: u32 = 3;
/// How long reads avoid a node after it was slow.
const LAG_MEMORY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Unset,
    Idle,
    Ticking,
}

/// One timer for the whole link, which no request has to set or cancel.
pub struct Watch<'a, O> {
    timer: Pin<&'a mut Sleep>,
    link: &'a Link,
    owner: &'a O,
    mode: Mode,
    silent_ticks: u32,
    /// Bytes since the last tick.
    moved: usize,
    /// Nothing has arrived since a tick found the link with nothing to do.
    idled: bool,
    lagged_at: Option<Instant>,
}

impl<'a, O: Owner> Watch<'a, O> {
    pub fn new(timer: Pin<&'a mut Sleep>, link: &'a Link, owner: &'a O) -> Self {
        let (mode, lagged_at) = (Mode::Unset, None);
        Self { timer, link, owner, mode, silent_ticks: 0, moved: 0, idled: false, lagged_at }
    }

    #[inline]
    pub fn received(&mut self, bytes: usize) {
        self.idled &= bytes == 0;
        self.sent(bytes);
    }

    #[inline]
    pub fn sent(&mut self, bytes: usize) {
        if bytes > 0 {
            (self.silent_ticks, self.moved) = (0, self.moved.saturating_add(bytes));
        }
    }

    /// Whether the node could have taken the connection for idle. Commands may have been on their
    /// way to it all the same.
    pub fn was_idle(&self) -> bool {
        self.idled || !self.link.awaits_sent_command()
    }

    /// Runs one step of opening a connection, for which commands wait at most so many `timeouts`.
    /// Gives `None` if the link is closed meanwhile.
    pub async fn guard<T>(
        &mut self,
        timeouts: u32,
        step: impl Future<Output = Result<T, NodeError>>,
    ) -> Result<Option<T>, NodeError> {
        let mut step = pin!(step);
        let outcome = poll_fn(|cx| {
            if !self.link.is_open() {
                return Poll::Ready(Ok(None));
            }
            self.link.wake_pump_by(cx.waker());
            match step.as_mut().poll(cx) {
                Poll::Ready(outcome) => Poll::Ready(outcome.map(Some)),
                Poll::Pending => self.poll(cx, timeouts).map(Err),
            }
        });
        let outcome = outcome.await;
        (self.silent_ticks, self.idled) = (0, false);
        outcome
    }

    /// Ready when the node has been silent for more than so many `timeouts`.
    #[inline]
    pub fn poll(&mut self, cx: &mut Context<'_>, timeouts: u32) -> Poll<NodeError> {
        let (link, waiting) = (self.link, self.link.is_waiting());
        let fired = self.mode != Mode::Unset && self.timer.is_elapsed();
        if !fired && (self.mode == Mode::Ticking || self.mode == Mode::Idle && !waiting) {
            return Poll::Pending;
        }
        let Timing { timeout, keepalive } = self.owner.timing();
        // A close that crosses a command leaves its outcome unknown, so it is better forestalled.
        let keepalive =
            link.server().idle_timeout.map_or(keepalive, |idle| keepalive.min(idle / 2));
        let (tick, now) = (patience(timeout) / TICKS_PER_PATIENCE, Instant::now());
        let mut period = tick;
        match std::mem::replace(&mut self.mode, Mode::Ticking) {
            Mode::Ticking if waiting => {
                self.silent_ticks += 1;
                self.note_delay(tick * self.silent_ticks);
                let silence = tick * (self.silent_ticks - 1);
                if silence >= timeout * timeouts {
                    let limit = self.owner.timeout() * timeouts;
                    if silence >= limit {
                        return Poll::Ready(NodeError::Timeout(limit));
                    }
                }
                // A link that is full of large values is busy, and asking again would fill the
                // others.
                if count_tick(link, std::mem::take(&mut self.moved) >= LARGEST_BUFFER) {
                    self.lagged_at = Some(now);
                }
            }
            Mode::Ticking => {
                self.note_delay(Duration::ZERO);
                (self.mode, self.idled) = (Mode::Idle, true);
                // Only new round trips can show that a node which lagged is quick again.
                period = if link.is_lagging() { tick } else { keepalive };
            }
            Mode::Idle if !waiting => link.send(Command::Noop, None, 0, Patience::Wait),
            Mode::Idle | Mode::Unset => {}
        }
        link.lagging.set(self.lagged_at.is_some_and(|at| now - at < LAG_MEMORY));
        self.timer.as_mut().reset(now + period);
        if self.timer.as_mut().poll(cx).is_ready() {
            cx.waker().wake_by_ref();
        }
        Poll::Pending
    }

    fn note_delay(&self, silence: Duration) {
        let round_trip = self.link.round_trips().latest().unwrap_or(Duration::MAX);
        self.owner.note_delay(round_trip.max(silence));
    }
}

/// Counts a tick. If the oldest command is overdue, releases those who will not wait behind it.
fn count_tick(link: &Link, busy: bool) -> bool {
    let released: Vec<_> = {
        let queue = &mut *link.queue.borrow_mut();
        queue.tick = queue.tick.wrapping_add(1);
        if busy || queue.ticks_waited() < TICKS_TO_LAG {
            return false;
        }
        let hedged = queue.pending.iter_mut().filter(|p| p.patience == Patience::Hedge);
        hedged.filter_map(|pending| Some((pending.listener.take()?, pending.id))).collect()
    };
    link.lagging.set(true);
    for (listener, id) in released {
        listener.answered(id, Answer::Late);
    }
    true
}
