//! One connection's requests that are under way, in the order of their replies.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::task::Waker;

use bytes::Bytes;

use super::account::{Account, SMALL};
use super::order::{Access, Order};
use crate::clock::Timestamp;
use crate::hot::Pace;
use crate::metrics::Command;
use crate::pool::responder::Sink;
use crate::protocol::{Failure, Fetch, Item, Key, Op, Recache, Reply, SHARE_FROM, Style};

/// An idle connection keeps a queue of this many slots.
pub const SMALL_QUEUE: usize = 4;

/// The bytes of values that a connection may have on their way to the nodes, or from them.
const VALUE_BUDGET: usize = 2 << 20;
/// No more is asked of the nodes while this much waits for the client to read it.
pub const UNSENT_LIMIT: usize = 256 * 1024;
const FIRST_WINDOW: usize = 16;
const WIDEST_WINDOW: usize = 128;
/// Each reads the value from every replica, and its reply cannot be dropped and asked for again.
const UPDATES_AT_ONCE: usize = 16;
/// About what a request that is under way holds, here and in the engine, besides its value.
const REQUEST_OVERHEAD: usize = 512;
/// A value that is too short to share is copied for each replica, of which there are usually this
/// many.
const COPIES: usize = 3;
/// Small requests leave room for their replies, which would otherwise have to be read again.
const SMALL_WITH_REPLIES: usize = 4 * SMALL;

pub enum State {
    Waiting,
    /// A value of this size came when there was no room for it, and has to be read again.
    Dropped(usize),
    Done(Reply),
}

pub struct Slot {
    pub state: State,
    pub key: Option<Key>,
    pub style: Style,
    pub access: Access,
    pub command: Option<Command>,
    pub pace: Pace,
    pub received: Timestamp,
    /// Of the value that it sends.
    pub size: u32,
    /// The bytes that it counts for in the budget.
    pub held: usize,
    /// It stands for a `set` whose value was turned away for lack of memory.
    pub is_refused: bool,
}

impl Slot {
    #[inline]
    pub fn new(style: Style, access: Access, state: State, received: Timestamp) -> Self {
        let (key, command, pace) = (None, None, Pace::Slow);
        let (size, held, is_refused) = (0, REQUEST_OVERHEAD, false);
        Self { state, key, style, access, command, pace, received, size, held, is_refused }
    }

    #[inline]
    pub fn for_op(key: &Key, op: &Op, style: Style, received: Timestamp) -> Self {
        let (access, size) = (Access::of(op), op.value_size());
        Self {
            key: Some(key.clone()),
            command: access.command(),
            size: size as u32,
            held: cost_of_request(size),
            ..Self::new(style, access, State::Waiting, received)
        }
    }

    #[inline]
    pub fn is_update(&self) -> bool {
        matches!(self.access, Access::Update(_))
    }

    #[inline]
    fn is_dropped(&self) -> bool {
        matches!(self.state, State::Dropped(_))
    }

    #[inline]
    fn is_done(&self) -> bool {
        matches!(self.state, State::Done(_))
    }
}

pub struct Pipeline {
    pub slots: VecDeque<Slot>,
    /// The id of the first slot.
    first: u64,
    /// How many requests may be under way. It narrows for large values, which would hold up other
    /// clients on the links that they share.
    window: usize,
    updates: usize,
    pub order: Order,
    sending: usize,
    /// The bytes of values in finished slots.
    holding: usize,
    dropped: usize,
    /// The bytes that wait for the client to read them.
    pub unsent: usize,
    pub waker: Option<Waker>,
    /// A request is held back until some other has finished.
    pub stalled: bool,
    pub account: Account,
    /// What the slots count for in the budget.
    held_by_slots: usize,
    /// What the rest of the connection does.
    pub held_by_buffers: usize,
    /// The bytes that the connection last lacked in order to go on, or 0.
    pub wanted: usize,
}

impl Pipeline {
    pub fn new(account: Account) -> Self {
        Self {
            slots: VecDeque::new(),
            first: 0,
            window: FIRST_WINDOW,
            updates: 0,
            order: Order::default(),
            sending: 0,
            holding: 0,
            dropped: 0,
            unsent: 0,
            waker: None,
            stalled: false,
            account,
            held_by_slots: 0,
            held_by_buffers: 0,
            wanted: 0,
        }
    }

    /// All the memory of the connection that counts in the budget.
    #[inline]
    pub fn held(&self) -> usize {
        let is_long = self.slots.capacity() > SMALL_QUEUE && !self.slots.is_empty();
        let queue = if is_long { self.slots.capacity() * size_of::<Slot>() } else { 0 };
        self.held_by_buffers + self.held_by_slots + queue
    }

    /// Makes room in the budget for this many more bytes, if that needs no waiting.
    #[inline]
    pub fn affords(&mut self, bytes: usize) -> bool {
        self.account.try_cover(self.held() + bytes, SMALL)
    }

    /// Whether no reply will come before the connection gets more memory.
    pub fn awaits_no_reply(&self) -> bool {
        self.slots.front().is_none_or(Slot::is_dropped)
    }

    #[inline]
    pub fn has_room(&self) -> bool {
        self.slots.len() < self.window
            && self.updates < UPDATES_AT_ONCE
            && self.sending < VALUE_BUDGET
            && self.unsent < UNSENT_LIMIT
            && self.dropped == 0
    }

    /// Whether a request may start without overtaking one that it must follow.
    #[inline]
    pub fn admits(&self, key: &Key, access: Access) -> bool {
        let unfinished = self.slots.iter().filter(|slot| !slot.is_done());
        self.order.admits(key, access, unfinished.map(|slot| (slot.key.as_ref(), slot.access)))
    }

    /// A flush takes effect as it starts, so one need not wait for another to be answered.
    pub fn admits_flush(&self) -> bool {
        self.slots.iter().all(|slot| slot.is_done() || slot.command == Some(Command::Flush))
    }

    /// Returns the slot's id.
    #[inline(always)]
    pub fn push(&mut self, slot: Slot) -> u64 {
        self.updates += usize::from(slot.is_update());
        self.sending += slot.size as usize;
        self.held_by_slots += slot.held;
        match &slot.state {
            State::Done(reply) => self.holding += value_size(reply),
            _ => self.order.started(slot.key.as_ref(), slot.access),
        }
        self.slots.push_back(slot);
        self.first + self.slots.len() as u64 - 1
    }

    /// Hands the first slot and its reply to `send`, if it has one.
    #[inline]
    pub fn pop(&mut self, send: impl FnOnce(&Slot, &Reply)) -> bool {
        let Some(slot @ Slot { state: State::Done(reply), .. }) = self.slots.front() else {
            return false;
        };
        send(slot, reply);
        self.holding -= value_size(reply);
        self.updates -= usize::from(slot.is_update());
        self.held_by_slots -= slot.held;
        self.account.note_request_ended();
        self.first += 1;
        self.slots.pop_front();
        true
    }

    /// The next read to make again, once its turn to be sent is near.
    pub fn retry(&mut self) -> Option<(u64, Key, Op, Style)> {
        if self.dropped == 0 || self.unsent >= UNSENT_LIMIT {
            return None;
        }
        let mut near_front = self.slots.iter().enumerate().take(self.window);
        let (index, size) = near_front.find_map(|(index, slot)| match slot.state {
            State::Dropped(size) => Some((index, size)),
            _ => None,
        })?;
        if index > 0 && self.holding >= VALUE_BUDGET {
            return None;
        }
        if !self.account.try_cover(self.held() + size, SMALL_WITH_REPLIES) {
            self.wanted = size.max(1);
            return None;
        }
        let (slot, id) = (&mut self.slots[index], self.first + index as u64);
        (slot.state, self.dropped) = (State::Waiting, self.dropped - 1);
        slot.held += size;
        self.held_by_slots += size;
        let wins_stale = slot.access == Access::Read { wins_stale: true };
        let op = Op::Fetch(Fetch { wins_stale, ..Fetch::default() });
        Some((id, slot.key.clone()?, op, slot.style))
    }

    /// Ends the reads that would be made again, for a client that will never see them.
    pub fn fail_dropped(&mut self) {
        for slot in self.slots.iter_mut().filter(|slot| slot.is_dropped()) {
            slot.state = State::Done(Reply::Failed(Failure::OutOfMemory));
            self.order.finished(slot.access);
        }
        self.dropped = 0;
    }

    /// Such a read is made again too, or it could show an older value than the one before it.
    #[cold]
    fn follows_dropped_read(&self, index: usize) -> bool {
        let key = &self.slots[index].key;
        self.slots.range(..index).any(|earlier| earlier.is_dropped() && earlier.key == *key)
    }

    #[inline]
    fn finish(&mut self, id: u64, mut reply: Reply) {
        let index = id.wrapping_sub(self.first) as usize;
        let Some(slot) = self.slots.get_mut(index) else { return };
        let size = value_size(&reply);
        self.window = (self.window + 1).min(WIDEST_WINDOW);
        if size * self.window > VALUE_BUDGET {
            self.window = (VALUE_BUDGET / size).max(2);
        }
        self.sending -= slot.size as usize;
        self.held_by_slots -= slot.held - REQUEST_OVERHEAD;
        slot.held = REQUEST_OVERHEAD;
        if slot.is_refused && reply == Reply::Failed(Failure::TooLarge) {
            reply = Reply::Failed(Failure::OutOfMemory);
        }
        // Sizes are not known when values are asked for, so a window's worth can be too much.
        let crowded = index > 0 && size > 0 && self.holding + self.unsent >= 2 * VALUE_BUDGET;
        let repeatable = slot.access.is_read()
            && !matches!(reply, Reply::Item(Item { recache: Recache::Won, .. }));
        let fits = size == 0 || self.account.try_cover(self.held() + size, SMALL_WITH_REPLIES);
        let must_wait = crowded || !fits || self.dropped > 0 && self.follows_dropped_read(index);
        let slot = &mut self.slots[index];
        if must_wait && repeatable {
            (slot.state, self.dropped) = (State::Dropped(size), self.dropped + 1);
        } else {
            // Behind a dropped read it may wait long, and must not keep the node's buffer alive.
            if self.dropped > 0
                && let Reply::Item(item) = &mut reply
            {
                item.value = Bytes::copy_from_slice(&item.value);
            }
            if slot.style.shows_token() {
                reply.shorten_tokens();
            }
            (slot.state, self.holding) = (State::Done(reply), self.holding + size);
            slot.held += size;
            self.held_by_slots += size;
            self.order.finished(slot.access);
        }
        if (index == 0 || self.stalled)
            && let Some(waker) = self.waker.take()
        {
            waker.wake();
        }
    }
}

/// What a request that sends a value of this size counts for in the budget, while it is under way.
#[inline]
pub fn cost_of_request(size: usize) -> usize {
    REQUEST_OVERHEAD + if size < SHARE_FROM { COPIES * size } else { size }
}

#[inline]
pub fn value_size(reply: &Reply) -> usize {
    if let Reply::Item(item) = reply { item.value.len() } else { 0 }
}

impl Sink for RefCell<Pipeline> {
    fn complete(&self, id: u64, reply: Reply) {
        self.borrow_mut().finish(id, reply);
    }
}
