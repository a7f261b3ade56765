//! How a connection keeps to the budget.
//!
//! It asks before it takes memory. With no room it stops, and goes on as its own requests end. If
//! none is under way, it stands in line. If its client stalls while others are short of memory,
//! what it holds is taken back.

use std::task::Context;

use super::{Connection, Intake};
use crate::metrics::Event;
use crate::server::buffers::INPUT_SIZE;
use crate::server::stall::STALL;

/// A shorter value may have come from its node in one buffer with others.
const NODE_BUFFER: usize = 256 * 1024;

impl<S> Connection<'_, S> {
    #[inline]
    pub(super) fn held_by_buffers(&self) -> usize {
        let next = self.next.as_ref().map_or(0, |request| request.action.value_size());
        self.input.allocated() + next + self.output.held()
    }

    /// Moves the input to a buffer with more room, if the budget has that to spare.
    #[inline]
    pub(super) fn grow_input(&mut self, hungry: bool) -> bool {
        let pipeline = &mut *self.pipeline.borrow_mut();
        pipeline.held_by_buffers = self.held_by_buffers();
        let least = if hungry { self.input.needed_size() } else { self.input.read_ahead_size() };
        let sizes = [least.max(INPUT_SIZE), least];
        let Some(size) = sizes.into_iter().find(|&size| pipeline.affords(size)) else {
            return false;
        };
        self.input.move_to(size, &self.worker.buffers);
        true
    }

    /// Ends a poll: gives back what is no longer used, and stands in line for what is lacking.
    #[inline]
    pub(super) fn settle_memory(&mut self, cx: &mut Context<'_>) {
        let (buffers, mut pipeline) = (&self.worker.buffers, self.pipeline.borrow_mut());
        self.input.shrink(buffers);
        if self.is_clogged {
            self.output.unshare(NODE_BUFFER);
        }
        buffers.release_output(&mut self.output);
        buffers.release_queue(&mut pipeline.slots);
        pipeline.held_by_buffers = self.held_by_buffers();

        let (held, wanted) = (pipeline.held(), pipeline.wanted);
        let is_stuck = wanted > 0 && pipeline.awaits_no_reply() && self.output.is_empty();
        let was_in_line = pipeline.account.is_in_line();
        if !is_stuck {
            pipeline.account.settle(held);
        } else if pipeline.account.poll_cover(held, wanted, cx).is_ready() {
            cx.waker().wake_by_ref();
        } else if !was_in_line {
            self.worker.context.meter.count(Event::MemoryWait);
        }

        let awaits_client = self.is_clogged || self.is_starved && pipeline.slots.is_empty();
        let held_for_client = if awaits_client { pipeline.account.charged() } else { 0 };
        drop(pipeline);
        if self.stall.has_stalled(held_for_client, cx) && self.worker.budget.was_short_within(STALL)
        {
            self.take_memory_back();
            cx.waker().wake_by_ref();
        }
    }

    #[cold]
    fn take_memory_back(&mut self) {
        self.worker.context.meter.count(Event::MemoryStall);
        self.worker.budget.report_stalled_client();
        let refusal = self.input.refuse();
        if self.is_clogged {
            // A client that does not read cannot be told anything.
            self.broken = true;
            self.intake = Intake::Closed;
            self.listing = None;
            self.next = None;
        } else {
            self.next = Some(Box::new(refusal));
            self.is_next_refused = true;
        }
    }
}
