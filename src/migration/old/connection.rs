//! One pipelined connection to an old server.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::BytesMut;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, Sleep, sleep};
use tokio_util::io::poll_read_buf;

use super::answer::{is_rejection, parse};
use super::command::Command;
use crate::node::{NodeError, Stream, flush_output};
use crate::protocol::{Output, Reply};

const READ_SIZE: usize = 16 * 1024;

struct Request {
    command: Command,
    answer: oneshot::Sender<Reply>,
}

/// It closes once its last clone is dropped and all is answered.
#[derive(Clone)]
pub struct Connection {
    /// Bounded by the callers, each of which limits what it has under way.
    requests: mpsc::UnboundedSender<Request>,
}

impl Connection {
    /// The server may be silent for `timeout` while commands wait. `failed` hears why it ended.
    pub fn start(
        stream: Box<dyn Stream>,
        timeout: Duration,
        failed: impl FnOnce(NodeError) + 'static,
    ) -> Self {
        let (sender, requests) = mpsc::unbounded_channel();
        let (input, output, pending) = Default::default();
        let mut pump = Pump { stream, requests, input, output, pending, timeout };
        tokio::task::spawn_local(async move {
            let mut silence = pin!(sleep(timeout));
            let ended = poll_fn(|cx| pump.poll(cx, silence.as_mut())).await;
            // A server may close a connection that is idle.
            if let Some(error) = ended.err().filter(|_| !pump.pending.is_empty()) {
                failed(error);
            }
        });
        Self { requests: sender }
    }

    pub fn is_open(&self) -> bool {
        !self.requests.is_closed()
    }

    /// Queues the command now. `None` if the connection failed, before or after it took effect.
    pub fn ask(&self, command: Command) -> impl Future<Output = Option<Reply>> + use<> {
        let (answer, answered) = oneshot::channel();
        // On a closed connection the request is dropped, which its caller then sees.
        let _ = self.requests.send(Request { command, answer });
        async move { answered.await.ok() }
    }
}

struct Pump {
    stream: Box<dyn Stream>,
    requests: mpsc::UnboundedReceiver<Request>,
    input: BytesMut,
    output: Output,
    pending: VecDeque<Request>,
    timeout: Duration,
}

impl Pump {
    fn poll(
        &mut self,
        cx: &mut Context<'_>,
        mut silence: Pin<&mut Sleep>,
    ) -> Poll<Result<(), NodeError>> {
        let was_idle = self.pending.is_empty();
        let is_dropped = loop {
            match self.requests.poll_recv(cx) {
                Poll::Ready(Some(request)) => {
                    request.command.encode(&mut self.output);
                    self.pending.push_back(request);
                }
                ended => break ended.is_ready(),
            }
        };
        let _ = flush_output(&mut self.stream, cx, &mut self.output)?;
        let has_heard = self.read(cx)?;
        if self.pending.is_empty() {
            return if is_dropped { Poll::Ready(Ok(())) } else { Poll::Pending };
        }
        if was_idle || has_heard {
            silence.as_mut().reset(Instant::now() + self.timeout);
        }
        silence.poll(cx).map(|()| Err(NodeError::Timeout(self.timeout)))
    }

    /// Hands on the answers that have come, and tells whether any bytes had.
    fn read(&mut self, cx: &mut Context<'_>) -> Result<bool, NodeError> {
        let mut has_heard = false;
        loop {
            self.input.reserve(READ_SIZE);
            match poll_read_buf(Pin::new(&mut self.stream), cx, &mut self.input)? {
                Poll::Pending => return Ok(has_heard),
                Poll::Ready(0) => return Err(NodeError::Closed),
                Poll::Ready(_) => has_heard = true,
            }
            while let Some(reply) = parse(&mut self.input)? {
                let oldest = self.pending.pop_front();
                let oldest = oldest.ok_or_else(|| NodeError::unexpected(b"one too many"))?;
                let is_out_of_step =
                    is_rejection(&reply) && oldest.command.has_data_that_runs_if_rejected();
                // Its caller may have stopped waiting.
                let _ = oldest.answer.send(reply);
                if is_out_of_step {
                    return Err(NodeError::OutOfStep("it rejected a write".into()));
                }
            }
        }
    }
}
