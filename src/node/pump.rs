//! Runs a [`Link`]: opens its connection, replaces one that ended through no fault of the node,
//! and reports any other end as a failure.

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, sleep};

use super::stopwatch::Stopwatch;
use super::watch::Watch;
use super::wire::Wire;
use super::{
    Answer, AnswerParser, Dialer, Endpoint, Link, NodeError, Owner, Parsed, ProcessId, Stream,
};

/// A connection takes a few round trips, more with TLS and a password.
const TIMEOUTS_TO_CONNECT: u32 = 3;
/// A node that closes a connection sooner than this is turning it away. That also limits how
/// often an idle link reconnects.
const SHORTEST_CONNECTION: Duration = Duration::from_millis(100);
/// Answers lead to new commands, on other links too. So after a read, the tasks that are ready go
/// first, and then those that they have woken, and all their commands leave in one write.
const YIELDS_BEFORE_WRITE: u8 = 2;

/// Runs a link until it is closed or fails. It connects when the first command is queued.
pub async fn pump(link: &Link, dialer: &dyn Dialer, endpoint: &Endpoint, owner: &impl Owner) {
    let _release = ReleaseListeners(link);
    let mut running = Box::pin(run(link, dialer, endpoint, owner));
    // Listeners run on this task. If one panics, the others must not be left waiting for ever.
    let result = poll_fn(move |cx| {
        let polled = catch_unwind(AssertUnwindSafe(|| running.as_mut().poll(cx)));
        polled.unwrap_or(Poll::Ready(Err(NodeError::Panicked)))
    })
    .await;
    link.close();
    if let Err(error) = result {
        owner.failed(error);
    }
    link.lose_pending();
}

/// Listeners own the links that hold them, so a pump that is dropped unfinished has to let them go.
struct ReleaseListeners<'a>(&'a Link);

impl Drop for ReleaseListeners<'_> {
    fn drop(&mut self) {
        let pending = std::mem::take(&mut self.0.queue.borrow_mut().pending);
        // Not before the queue is free again: a listener may close the link as it goes.
        drop(pending);
    }
}

async fn run(
    link: &Link,
    dialer: &dyn Dialer,
    endpoint: &Endpoint,
    owner: &impl Owner,
) -> Result<(), NodeError> {
    let timer = pin!(sleep(Duration::ZERO));
    let mut watch = Watch::new(timer, link, owner);
    poll_fn(|cx| {
        link.wake_pump_by(cx.waker());
        if link.is_open() && !link.is_waiting() { Poll::Pending } else { Poll::Ready(()) }
    })
    .await;
    let mut expected: Option<ProcessId> = None;
    loop {
        let connect = async { dialer.connect(endpoint).await.map_err(NodeError::Connect) };
        // Requests were already counting on a link that reconnects, so they wait no longer than
        // for any silent node.
        let timeouts = if expected.is_some() { 1 } else { TIMEOUTS_TO_CONNECT };
        let Some(mut stream) = watch.guard(timeouts, connect).await? else {
            return Ok(());
        };
        if let Some(process) = expected {
            let check = expect_process(&mut *stream, process);
            let Some(()) = watch.guard(1, check).await? else { return Ok(()) };
        }
        let opened = Instant::now();
        let Err(error) = exchange(Wire::new(stream), link, &mut watch, owner).await else {
            return Ok(());
        };
        let blameless = match error {
            NodeError::OutOfStep(_) => true,
            NodeError::Closed | NodeError::Io(_) => {
                watch.was_idle() && opened.elapsed() >= SHORTEST_CONNECTION
            }
            _ => false,
        };
        expected = link.server().process;
        if !blameless || expected.is_none() {
            return Err(error);
        }
        tracing::debug!(node = %endpoint.socket, "reconnecting, since {error}");
        // What was sent may have been carried out, and an update must not be applied twice.
        if link.awaits_sent_command() {
            link.lose_pending();
        }
    }
}

/// Moves bytes until the link is closed or the connection ends.
async fn exchange<O: Owner>(
    mut wire: Wire,
    link: &Link,
    watch: &mut Watch<'_, O>,
    owner: &O,
) -> Result<(), NodeError> {
    let timer = pin!(sleep(Duration::ZERO));
    let mut stopwatch = Stopwatch::new(timer, link);
    let mut yields_left = None;
    poll_fn(|cx| {
        if !link.is_open() {
            return Poll::Ready(Ok(()));
        }
        let received = wire.read(cx, link, owner)?;
        watch.received(received);
        yields_left = match yields_left {
            None => (received > 0).then_some(YIELDS_BEFORE_WRITE - 1),
            Some(left) => u8::checked_sub(left, 1),
        };
        match yields_left {
            Some(_) => cx.waker().wake_by_ref(),
            None => watch.sent(wire.write(cx, link, owner)?),
        }
        if !link.is_open() {
            return Poll::Ready(Ok(()));
        }
        link.wake_pump_by(cx.waker());
        stopwatch.poll(cx, received, owner);
        // The node is not to blame for the time that a command waits here.
        if yields_left.is_some() {
            return Poll::Pending;
        }
        watch.poll(cx, 1).map(Err)
    })
    .await
}

/// A node that has restarted may have lost its items, and then reuses its CAS values. It has to
/// fail, so that it is admitted again, and no command may reach it before that.
async fn expect_process(stream: &mut dyn Stream, expected: ProcessId) -> Result<(), NodeError> {
    stream.write_all(b"stats\r\n").await?;
    stream.flush().await?;
    let (mut parser, mut input) = (AnswerParser::default(), BytesMut::new());
    loop {
        input.reserve(4096);
        if stream.read_buf(&mut input).await? == 0 {
            return Err(NodeError::Closed);
        }
        match parser.parse(&mut input)? {
            None => {}
            Some(Parsed::Answer(Answer::Stats(stats))) => {
                let is_same = ProcessId::of(&stats) == Some(expected);
                return if is_same { Ok(()) } else { Err(NodeError::Restarted) };
            }
            Some(Parsed::Error(line)) => return Err(NodeError::Unexpected(line)),
            Some(_) => return Err(NodeError::unexpected(b"an item in place of its stats")),
        }
    }
}

#[cfg(test)]
#[path = "pump_tests.rs"]
mod tests;
