//! Moves bytes between a [`Link`] and its node, and notices when the node stops answering.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use tokio::io::AsyncWrite;
use tokio::time::{Instant, Sleep, sleep};
use tokio_util::io::poll_read_buf;

use super::{Answer, AnswerParser, Command, Dialer, Endpoint, Link, NodeError, Patience, Stream};
use crate::protocol::Output;

/// Time is counted in ticks that this task has seen, with the socket read before each. However
/// long the sidecar itself is paused or busy, that costs a node one tick.
const TICKS_PER_TIMEOUT: u32 = 8;
/// A connection takes a few round trips, more with TLS.
const TICKS_TO_CONNECT: u32 = 3 * TICKS_PER_TIMEOUT;
const TICKS_TO_HEDGE: u32 = 3;
/// How long reads avoid a node after it was slow.
const LAG_MEMORY: Duration = Duration::from_secs(1);

const SMALLEST_BUFFER: usize = 16 * 1024;
const LARGEST_BUFFER: usize = 256 * 1024;

#[derive(Clone, Copy, Debug)]
pub struct Timing {
    /// How long the node may make no progress while commands wait.
    pub timeout: Duration,
    /// How long the connection may be idle before it is probed.
    pub keepalive: Duration,
}

/// Runs a link until it is closed or fails. It connects when the first command is queued.
///
/// `timing` is consulted at each tick, so a reload applies at once. `writing` is called before
/// queued commands leave, and `failed` before their callers hear of a failure.
pub async fn pump(
    link: &Link,
    dialer: &dyn Dialer,
    endpoint: &Endpoint,
    timing: impl Fn() -> Timing,
    writing: impl Fn(),
    failed: impl FnOnce(NodeError),
) {
    let result = run(link, dialer, endpoint, timing, writing).await;
    link.close();
    if let Err(error) = result {
        failed(error);
    }
    let queue = link.queue.take();
    for pending in queue.pending {
        if let Some(listener) = pending.listener {
            listener.answered(pending.id, Answer::Lost);
        }
    }
}

async fn run(
    link: &Link,
    dialer: &dyn Dialer,
    endpoint: &Endpoint,
    timing: impl Fn() -> Timing,
    writing: impl Fn(),
) -> Result<(), NodeError> {
    let timer = pin!(sleep(Duration::ZERO));
    let mut watch =
        Watch { timer, timing, mode: Mode::Unset, silent_ticks: 0, moved: 0, lagged_at: None };
    let mut connecting = None;
    let stream = poll_fn(|cx| {
        if !link.is_open() {
            return Poll::Ready(Ok(None));
        }
        link.queue.borrow_mut().pump = Some(cx.waker().clone());
        if link.queue.borrow().pending.is_empty() {
            return Poll::Pending;
        }
        match connecting.get_or_insert_with(|| dialer.connect(endpoint)).as_mut().poll(cx) {
            Poll::Ready(stream) => Poll::Ready(stream.map(Some).map_err(NodeError::Connect)),
            Poll::Pending => watch.poll(cx, link, TICKS_TO_CONNECT).map(Err),
        }
    });
    let Some(stream) = stream.await? else { return Ok(()) };
    watch.silent_ticks = 0;
    let mut wire = Wire {
        stream,
        input: BytesMut::new(),
        buffer_size: SMALLEST_BUFFER,
        parser: AnswerParser::default(),
        unflushed: false,
    };
    poll_fn(|cx| {
        if !link.is_open() {
            return Poll::Ready(Ok(()));
        }
        let moved = wire.read(cx, link)? + wire.write(cx, link, &writing)?;
        if moved > 0 {
            (watch.silent_ticks, watch.moved) = (0, watch.moved.saturating_add(moved));
        }
        if !link.is_open() {
            return Poll::Ready(Ok(()));
        }
        link.queue.borrow_mut().pump.get_or_insert_with(|| cx.waker().clone());
        watch.poll(cx, link, TICKS_PER_TIMEOUT).map(Err)
    })
    .await
}

struct Wire {
    stream: Box<dyn Stream>,
    input: BytesMut,
    buffer_size: usize,
    parser: AnswerParser,
    /// TLS holds back part of what it has accepted until it is flushed.
    unflushed: bool,
}

impl Wire {
    /// Hands out the answers that have arrived, and returns how many bytes had.
    fn read(&mut self, cx: &mut Context<'_>, link: &Link) -> Result<usize, NodeError> {
        let mut total = 0;
        loop {
            let room = self.make_room();
            let Poll::Ready(count) =
                poll_read_buf(Pin::new(&mut self.stream), cx, &mut self.input)?
            else {
                return Ok(total);
            };
            if count == 0 {
                return Err(NodeError::Closed);
            }
            if count == room {
                self.buffer_size = LARGEST_BUFFER.min(self.buffer_size * 2);
            }
            while let Some(answer) = self.parser.parse(&mut self.input)? {
                let pending = link.queue.borrow_mut().pending.pop_front();
                let pending = pending.ok_or_else(|| NodeError::unexpected(b"one too many"))?;
                if let Some(listener) = pending.listener {
                    listener.answered(pending.id, answer);
                }
            }
            // Let clients take their values, so that these do not pile up.
            total += count;
            if total >= LARGEST_BUFFER {
                cx.waker().wake_by_ref();
                return Ok(total);
            }
        }
    }

    fn make_room(&mut self) -> usize {
        let held = self.input.len();
        // Starting over at the front keeps the buffer in the processor's cache.
        if held > 0 || !self.input.try_reclaim(self.buffer_size) {
            // A declared length is believed only as far as the bytes so far bear it out.
            let needed = self.parser.awaited().saturating_sub(held).min(held.max(1 << 20));
            if self.input.capacity() - held < needed.max(SMALLEST_BUFFER / 4) {
                let mut fresh = BytesMut::with_capacity(self.buffer_size.max(held + needed + 4096));
                fresh.extend_from_slice(&self.input);
                self.input = fresh;
            }
        }
        self.input.capacity() - held
    }

    /// Sends what is queued, and returns how much of that was progress. Bytes that only pile up in
    /// the kernel behind an unanswered command are not.
    fn write(
        &mut self,
        cx: &mut Context<'_>,
        link: &Link,
        writing: impl Fn(),
    ) -> Result<usize, NodeError> {
        let queue = &mut *link.queue.borrow_mut();
        let (before, queued) = (queue.sent, queue.output.remaining());
        if queued == 0 && !self.unflushed {
            return Ok(0);
        }
        writing();
        self.unflushed = flush_output(&mut self.stream, cx, &mut queue.output)?.is_pending();
        queue.sent += (queued - queue.output.remaining()) as u64;
        if queue.output.is_empty() && queue.output.capacity() > LARGEST_BUFFER {
            queue.output = Output::default();
        }
        let awaited = queue.pending.front().is_some_and(|oldest| oldest.end > before);
        Ok(if awaited { queued - queue.output.remaining() } else { 0 })
    }
}

/// Writes all of `output`, or as much as the stream takes.
pub fn flush_output(
    stream: &mut (impl AsyncWrite + Unpin),
    cx: &mut Context<'_>,
    output: &mut Output,
) -> Poll<io::Result<()>> {
    let mut stream = Pin::new(stream);
    while !output.is_empty() {
        let count = if output.chunk().len() == output.remaining() {
            ready!(stream.as_mut().poll_write(cx, output.chunk()))?
        } else {
            let mut slices = [IoSlice::new(&[]); 64];
            let used = output.chunks_vectored(&mut slices);
            ready!(stream.as_mut().poll_write_vectored(cx, &slices[..used]))?
        };
        if count == 0 {
            return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
        }
        output.advance(count);
    }
    stream.poll_flush(cx)
}

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Unset,
    Idle,
    Ticking,
}

/// One timer for the whole link, which no request has to set or cancel.
struct Watch<'a, F> {
    timer: Pin<&'a mut Sleep>,
    timing: F,
    mode: Mode,
    silent_ticks: u32,
    /// Bytes since the last tick.
    moved: usize,
    lagged_at: Option<Instant>,
}

impl<F: Fn() -> Timing> Watch<'_, F> {
    /// Ready when the node has been silent for more than `limit` ticks.
    fn poll(&mut self, cx: &mut Context<'_>, link: &Link, limit: u32) -> Poll<NodeError> {
        let waiting = !link.queue.borrow().pending.is_empty();
        let fired = self.mode != Mode::Unset && self.timer.is_elapsed();
        if !fired && (self.mode == Mode::Ticking || self.mode == Mode::Idle && !waiting) {
            return Poll::Pending;
        }
        let Timing { timeout, keepalive } = (self.timing)();
        let (tick, now) = (timeout / TICKS_PER_TIMEOUT, Instant::now());
        let mut period = tick;
        match std::mem::replace(&mut self.mode, Mode::Ticking) {
            Mode::Ticking if waiting => {
                self.silent_ticks += 1;
                if self.silent_ticks > limit {
                    return Poll::Ready(NodeError::Timeout(tick * limit));
                }
                // A link that is full of large values is busy, and asking again would fill the others.
                if hedge(link, std::mem::take(&mut self.moved) >= LARGEST_BUFFER) {
                    self.lagged_at = Some(now);
                }
            }
            Mode::Ticking => {
                self.mode = Mode::Idle;
                period = if link.is_lagging() { keepalive.min(LAG_MEMORY) } else { keepalive };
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
}

/// Counts a tick. If the oldest command is overdue, releases those who will not wait behind it.
fn hedge(link: &Link, busy: bool) -> bool {
    let released: Vec<_> = {
        let queue = &mut *link.queue.borrow_mut();
        queue.tick = queue.tick.wrapping_add(1);
        let waited = queue.pending.front().map(|p| queue.tick.wrapping_sub(p.queued_at_tick));
        if busy || waited < Some(TICKS_TO_HEDGE) {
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
