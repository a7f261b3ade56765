//! Times the round trips of one connection, and notices a stall: a silence of several of those.

use std::pin::Pin;
use std::task::Context;
use std::time::Duration;

use tokio::time::{Instant, Sleep};

use super::{Link, Owner};

const ROUND_TRIPS_TO_STALL: u32 = 3;
/// Timers count whole milliseconds, and a host that is only busy pauses for about this long.
const SHORTEST_STALL: Duration = Duration::from_millis(3);

pub struct Stopwatch<'a> {
    link: &'a Link,
    timer: Pin<&'a mut Sleep>,
    is_timer_set: bool,
    /// The link's count of bytes sent, as last seen.
    sent: u64,
    /// Where the command begins that is being timed, and when it left. One is timed at a time.
    timed: Option<(u64, Instant)>,
    /// Since when the node has owed an answer and sent nothing.
    silent_since: Option<Instant>,
}

impl<'a> Stopwatch<'a> {
    pub fn new(timer: Pin<&'a mut Sleep>, link: &'a Link) -> Self {
        link.stalled.set(false);
        let sent = link.queue.borrow().sent;
        Self { link, timer, is_timer_set: false, sent, timed: None, silent_since: None }
    }

    /// Follows each read and write of the socket. `received` is the count of bytes that were read.
    #[inline]
    pub fn poll(&mut self, cx: &mut Context<'_>, received: usize, owner: &impl Owner) {
        let (sent, answered) = self.link.progress();
        let has_fired = self.is_timer_set && self.timer.is_elapsed();
        if received == 0 && sent == self.sent && !has_fired {
            return;
        }
        let now = Instant::now();
        if let Some((_, left_at)) = self.timed.take_if(|(start, _)| answered > *start) {
            self.link.round_trips.borrow_mut().note(now - left_at);
            owner.note_round_trip(now - left_at);
        }
        if sent > self.sent {
            self.timed.get_or_insert((self.sent, now));
        }
        self.sent = sent;
        if received > 0 {
            self.silent_since = None;
            self.link.stalled.set(false);
        }
        self.is_timer_set &= !has_fired;
        if sent > answered {
            let silent_since = *self.silent_since.get_or_insert(now);
            // The timer is set once for many commands, so when it fires the silence may be new.
            if !self.is_timer_set && !self.link.is_stalled() {
                self.watch_silence(cx, silent_since, now);
            }
        }
    }

    fn watch_silence(&mut self, cx: &mut Context<'_>, since: Instant, now: Instant) {
        let Some(usual) = self.link.round_trips().usual() else { return };
        let deadline = since + SHORTEST_STALL.max(usual * ROUND_TRIPS_TO_STALL);
        if deadline <= now {
            return self.report_stall();
        }
        self.is_timer_set = true;
        self.timer.as_mut().reset(deadline);
        if self.timer.as_mut().poll(cx).is_ready() {
            cx.waker().wake_by_ref();
        }
    }

    #[cold]
    fn report_stall(&self) {
        self.link.stalled.set(true);
        let waiting: Vec<_> = {
            let queue = self.link.queue.borrow();
            let commands = queue.pending.iter();
            commands.filter_map(|command| Some((command.listener.clone()?, command.id))).collect()
        };
        for (listener, id) in waiting {
            listener.stalled(id);
        }
    }
}
