//! Buffers that a worker's connections share, so that an idle one holds none.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::mem::{replace, take};

use bytes::BytesMut;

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
    #[inline]
    pub fn make_room(&self, input: &mut BytesMut) {
        if input.capacity() - input.len() >= SMALLEST_READ {
            return;
        }
        if input.len() > SMALL_REMAINDER {
            return input.reserve(INPUT_SIZE);
        }
        let mut spare = self.input.take();
        if !spare.try_reclaim(INPUT_SIZE) && spare.capacity() < INPUT_SIZE / 2 {
            spare = BytesMut::with_capacity(INPUT_SIZE);
        }
        let remainder = replace(input, spare);
        input.extend_from_slice(&remainder);
    }

    #[inline]
    pub fn release_input(&self, input: &mut BytesMut) {
        if input.len() > SMALL_REMAINDER || input.capacity() == input.len() && !input.is_empty() {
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
