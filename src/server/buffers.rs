//! Buffers that a worker's connections share, so that an idle one holds none.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::mem::take;

use bytes::BytesMut;

use super::pipeline::{SMALL_QUEUE, Slot};
use crate::protocol::Output;

pub const INPUT_SIZE: usize = 64 * 1024;
const LARGEST_KEPT: usize = 256 * 1024;
const QUEUES_KEPT: usize = 32;

#[derive(Default)]
pub struct Buffers {
    input: RefCell<BytesMut>,
    output: RefCell<Output>,
    queues: RefCell<Vec<VecDeque<Slot>>>,
}

impl Buffers {
    /// An empty buffer of [`INPUT_SIZE`].
    #[inline]
    pub fn take_input(&self) -> BytesMut {
        let mut spare = self.input.take();
        spare.clear();
        if spare.try_reclaim(INPUT_SIZE) { spare } else { BytesMut::with_capacity(INPUT_SIZE) }
    }

    /// Using the same buffer again keeps it in the processor's cache.
    #[inline]
    pub fn keep_input(&self, spare: BytesMut) {
        self.input.replace(spare);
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
