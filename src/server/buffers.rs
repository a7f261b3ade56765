//! Buffers that a worker's connections share, so that an idle one holds none.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::mem::{replace, take};
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::BytesMut;
use tokio::io::AsyncRead;
use tokio_util::io::poll_read_buf;

use super::pipeline::Slot;
use crate::protocol::Output;

const INPUT_SIZE: usize = 64 * 1024;
const SMALLEST_READ: usize = 16 * 1024;
/// A connection that is left with no more input than this keeps a copy, not the buffer.
const SMALL_REMAINDER: usize = 4 * 1024;
const LARGEST_KEPT: usize = 256 * 1024;
const SMALL_QUEUE: usize = 4;
const QUEUES_KEPT: usize = 32;

#[derive(Default)]
pub struct Buffers {
    input: RefCell<BytesMut>,
    output: RefCell<Output>,
    queues: RefCell<Vec<VecDeque<Slot>>>,
    /// Bytes that connections have read while their clients were not reading.
    pub read_ahead: Cell<usize>,
}

impl Buffers {
    /// Reads more into a connection's `input`, which takes the shared buffer only if bytes came.
    #[inline]
    pub fn read(
        &self,
        stream: &mut (impl AsyncRead + Unpin),
        cx: &mut Context<'_>,
        input: &mut BytesMut,
    ) -> Poll<io::Result<usize>> {
        let has_room = input.capacity() - input.len() >= SMALLEST_READ;
        if has_room || input.len() > SMALL_REMAINDER {
            if !has_room {
                input.reserve(INPUT_SIZE);
            }
            return poll_read_buf(Pin::new(stream), cx, input);
        }
        let spare = &mut *self.input.borrow_mut();
        // Starting over at the front keeps the buffer in the processor's cache.
        if !spare.try_reclaim(INPUT_SIZE) && spare.capacity() < INPUT_SIZE / 2 {
            *spare = BytesMut::with_capacity(INPUT_SIZE);
        }
        spare.extend_from_slice(input);
        let read = poll_read_buf(Pin::new(stream), cx, spare);
        if read.is_ready() {
            *input = take(spare);
        } else {
            spare.clear();
        }
        read
    }

    #[inline]
    pub fn release_input(&self, input: &mut BytesMut) {
        // Taking bytes off the front shrinks a buffer's capacity, but not the memory that it holds.
        let is_own_copy = input.capacity() == input.len() && !input.try_reclaim(1);
        if input.len() > SMALL_REMAINDER || is_own_copy {
            return;
        }
        let mut spare = replace(input, BytesMut::from(&input[..]));
        spare.clear();
        // One that grew for a large request gives that away only when it is reclaimed.
        if !spare.try_reclaim(LARGEST_KEPT) && spare.capacity() >= self.input.borrow().capacity() {
            self.input.replace(spare);
        }
    }

    #[inline]
    pub fn lend_output(&self, output: &mut Output) {
        if output.capacity() == 0 && output.is_empty() {
            *output = self.output.take();
        }
    }

    #[inline]
    pub fn release_output(&self, output: &mut Output) {
        if output.is_empty() && output.capacity() > 0 {
            let spare = take(output);
            if spare.capacity() <= LARGEST_KEPT {
                self.output.replace(spare);
            }
        }
    }

    /// Called for a queue that is full.
    pub fn grow_queue(&self, queue: &mut VecDeque<Slot>) {
        if queue.capacity() == SMALL_QUEUE
            && let Some(mut larger) = self.queues.borrow_mut().pop()
        {
            larger.append(queue);
            *queue = larger;
        }
    }

    #[inline]
    pub fn release_queue(&self, queue: &mut VecDeque<Slot>) {
        if queue.is_empty() && queue.capacity() > SMALL_QUEUE {
            let (larger, mut queues) = (take(queue), self.queues.borrow_mut());
            if queues.len() < QUEUES_KEPT {
                queues.push(larger);
            }
        }
    }
}
