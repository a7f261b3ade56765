//! Moves bytes between a [`Link`] and one connection to its node.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::AsyncWrite;
use tokio_util::io::poll_read_buf;

use super::link::Queue;
use super::refusal::{Meaning, UNKNOWN_ERROR, meaning};
use super::{Answer, AnswerParser, Link, NodeError, Owner, Parsed, Stream, Verb};
use crate::protocol::{Failure, Output};

const SMALLEST_BUFFER: usize = 16 * 1024;
pub const LARGEST_BUFFER: usize = 256 * 1024;
/// The most that a TLS record holds, and that memcached reads at a time.
const RECORD: u64 = 16 * 1024;

pub struct Wire {
    stream: Box<dyn Stream>,
    input: BytesMut,
    buffer_size: usize,
    parser: AnswerParser,
    /// The verb of the last command that was answered, if that was with an unknown error.
    last_error: Option<Verb>,
    /// TLS holds back part of what it has accepted until it is flushed.
    unflushed: bool,
    /// Over TLS, where the command ends that has been written in part.
    unfinished: Option<u64>,
}

impl Wire {
    pub fn new(stream: Box<dyn Stream>) -> Self {
        Self {
            stream,
            input: BytesMut::new(),
            buffer_size: SMALLEST_BUFFER,
            parser: AnswerParser::default(),
            last_error: None,
            unflushed: false,
            unfinished: None,
        }
    }

    /// Hands out the answers that have arrived, and returns how many bytes had.
    pub fn read(
        &mut self,
        cx: &mut Context<'_>,
        link: &Link,
        owner: &impl Owner,
    ) -> Result<usize, NodeError> {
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
            while let Some(parsed) = self.parser.parse(&mut self.input)? {
                match parsed {
                    Parsed::Answer(answer) => {
                        self.last_error = None;
                        link.answer_oldest(answer)?;
                    }
                    Parsed::Error(line) => self.refuse(line, link, owner)?,
                    Parsed::ValueLeftOut { in_step } => {
                        link.answer_oldest(Answer::Refused(Failure::OutOfMemory))?;
                        if !in_step {
                            return Err(NodeError::OutOfStep("it left out a value".into()));
                        }
                    }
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

    /// Fails the command that an error line answers.
    #[cold]
    fn refuse(&mut self, line: String, link: &Link, owner: &impl Owner) -> Result<(), NodeError> {
        let verb = link.queue.borrow().pending.front().map(|oldest| oldest.verb);
        let meaning = meaning(&line, verb.unwrap_or(Verb::Noop), self.last_error.take());
        let (failure, verb, in_step) = match (meaning, verb) {
            (Meaning::Rejected(error), _) => return Err(error),
            (Meaning::OutOfStep(_), None) => {
                return Err(NodeError::OutOfStep("it took a value for a command".into()));
            }
            (Meaning::InStep(_), None) => return Err(NodeError::Unexpected(line)),
            (Meaning::OutOfStep(failure), Some(verb)) => (failure, verb, false),
            (Meaning::InStep(failure), Some(verb)) => (failure, verb, true),
        };
        let refusal = format!("it refused `{verb}` with \"{line}\"");
        if failure == UNKNOWN_ERROR {
            self.last_error = Some(verb);
            owner.unknown_error(&refusal);
        }
        link.last_refusal.replace(Some(refusal.clone()));
        link.answer_oldest(Answer::Refused(failure))?;
        if in_step { Ok(()) } else { Err(NodeError::OutOfStep(refusal)) }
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
    pub fn write(
        &mut self,
        cx: &mut Context<'_>,
        link: &Link,
        owner: &impl Owner,
    ) -> Result<usize, NodeError> {
        let queue = &mut *link.queue.borrow_mut();
        let (before, queued) = (queue.sent, queue.output.remaining());
        if queued == 0 && !self.unflushed {
            return Ok(0);
        }
        owner.writing();
        let flushed = if self.stream.is_tls() {
            self.write_records(cx, queue)
        } else {
            flush_output(&mut self.stream, cx, &mut queue.output)
        };
        queue.sent = before + (queued - queue.output.remaining()) as u64;
        self.unflushed = flushed?.is_pending();
        if queue.output.is_empty() && queue.output.capacity() > LARGEST_BUFFER {
            queue.output = Output::default();
        }
        let awaited = queue.pending.front().is_some_and(|oldest| oldest.end > before);
        Ok(if awaited { queued - queue.output.remaining() } else { 0 })
    }

    /// Writes so that a TLS record holds either whole commands, or a part of one command.
    ///
    /// memcached reads the rest of a value straight into its item, and then waits for the socket.
    /// If the record that ended the value held more commands, they stay in OpenSSL's buffer, where
    /// releases before 1.6.39 never look, and later ones not always.
    fn write_records(&mut self, cx: &mut Context<'_>, queue: &mut Queue) -> Poll<io::Result<()>> {
        loop {
            // With nothing buffered, TLS takes a record's worth whole, and does not cut it in two.
            ready!(Pin::new(&mut self.stream).poll_flush(cx))?;
            if queue.output.is_empty() {
                return Poll::Ready(Ok(()));
            }
            let until = self.unfinished.unwrap_or_else(|| queue.end_of_batch(RECORD));
            let mut piece = (&mut queue.output).take((until - queue.sent) as usize);
            queue.sent += ready!(write_some(&mut self.stream, cx, &mut piece))? as u64;
            self.unfinished = (queue.sent < until).then(|| queue.end_of_batch(0).min(until));
        }
    }
}

/// Writes all of `output`, or as much as the stream takes.
pub fn flush_output(
    stream: &mut (impl AsyncWrite + Unpin),
    cx: &mut Context<'_>,
    output: &mut Output,
) -> Poll<io::Result<()>> {
    while !output.is_empty() {
        ready!(write_some(stream, cx, output))?;
    }
    Pin::new(stream).poll_flush(cx)
}

/// Makes one write, and returns how many of the bytes it took.
#[inline]
fn write_some(
    stream: &mut (impl AsyncWrite + Unpin),
    cx: &mut Context<'_>,
    bytes: &mut impl Buf,
) -> Poll<io::Result<usize>> {
    let count = if bytes.chunk().len() == bytes.remaining() {
        ready!(Pin::new(stream).poll_write(cx, bytes.chunk()))?
    } else {
        let mut slices = [IoSlice::new(&[]); 64];
        let used = bytes.chunks_vectored(&mut slices);
        ready!(Pin::new(stream).poll_write_vectored(cx, &slices[..used]))?
    };
    if count == 0 {
        return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
    }
    bytes.advance(count);
    Poll::Ready(Ok(count))
}
