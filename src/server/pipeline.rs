//! One connection's requests that are under way, in the order of their replies.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::task::Waker;

use super::order::{Access, Order};
use crate::clock::Timestamp;
use crate::hot::Pace;
use crate::metrics::Command;
use crate::protocol::{Fetch, Item, Key, Op, Recache, Reply, Style};
use crate::replication::Sink;

/// The bytes of values that a connection may have on their way to the nodes, or from them.
const VALUE_BUDGET: usize = 2 << 20;
/// No more is asked of the nodes while this much waits for the client to read it.
pub const UNSENT_LIMIT: usize = 256 * 1024;
const FIRST_WINDOW: usize = 16;
const WIDEST_WINDOW: usize = 128;
/// Each reads the value from every replica, and its reply cannot be dropped and asked for again.
const UPDATES_AT_ONCE: usize = 16;

pub enum State {
    Waiting,
    /// The value came when there was no room for it, and has to be read again.
    Dropped,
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
}

impl Slot {
    #[inline]
    pub fn new(style: Style, access: Access, state: State, received: Timestamp) -> Self {
        let (key, command, pace) = (None, None, Pace::Slow);
        Self { state, key, style, access, command, pace, received, size: 0 }
    }

    #[inline]
    pub fn for_op(key: &Key, op: &Op, access: Access, style: Style, received: Timestamp) -> Self {
        Self {
            key: Some(key.clone()),
            command: access.command(),
            size: if let Op::Store(store) = op { store.value.len() as u32 } else { 0 },
            ..Self::new(style, access, State::Waiting, received)
        }
    }

    #[inline]
    pub fn is_update(&self) -> bool {
        matches!(self.access, Access::Update(_))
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
    order: Order,
    sending: usize,
    /// The bytes of values in finished slots.
    holding: usize,
    dropped: usize,
    /// The bytes that wait for the client to read them.
    pub unsent: usize,
    pub waker: Option<Waker>,
    /// A request is held back until some other has finished.
    pub stalled: bool,
    /// Replies keep their CAS tokens as they are stored.
    pub long_tokens: bool,
}

impl Default for Pipeline {
    fn default() -> Self {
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
            long_tokens: false,
        }
    }
}

impl Pipeline {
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
    #[inline]
    pub fn push(&mut self, slot: Slot) -> u64 {
        self.updates += usize::from(slot.is_update());
        self.sending += slot.size as usize;
        if !slot.is_done() {
            self.order.started(slot.key.as_ref(), slot.access);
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
        self.first += 1;
        self.slots.pop_front();
        true
    }

    /// The next read to make again, once its turn to be sent is near.
    pub fn retry(&mut self) -> Option<(u64, Key, Op)> {
        if self.dropped == 0 || self.unsent >= UNSENT_LIMIT {
            return None;
        }
        let mut near_front = self.slots.iter_mut().zip(self.first..).take(self.window);
        let (slot, id) = near_front.find(|(slot, _)| matches!(slot.state, State::Dropped))?;
        if id != self.first && self.holding >= VALUE_BUDGET {
            return None;
        }
        (slot.state, self.dropped) = (State::Waiting, self.dropped - 1);
        let wins_stale = slot.access == Access::Read { wins_stale: true };
        Some((id, slot.key.clone()?, Op::Fetch(Fetch { wins_stale, ..Fetch::default() })))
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
        // Sizes are not known when values are asked for, so a window's worth can be too much.
        let crowded = index > 0 && size > 0 && self.holding + self.unsent >= 2 * VALUE_BUDGET;
        let repeatable = slot.access.is_read()
            && !matches!(reply, Reply::Item(Item { recache: Recache::Won, .. }));
        if crowded && repeatable {
            (slot.state, self.dropped) = (State::Dropped, self.dropped + 1);
        } else {
            if !self.long_tokens {
                reply.shorten_tokens();
            }
            (slot.state, self.holding) = (State::Done(reply), self.holding + size);
            self.order.finished(slot.access);
        }
        if (index == 0 || self.stalled)
            && let Some(waker) = self.waker.take()
        {
            waker.wake();
        }
    }
}

#[inline]
fn value_size(reply: &Reply) -> usize {
    if let Reply::Item(item) = reply { item.value.len() } else { 0 }
}

impl Sink for RefCell<Pipeline> {
    fn complete(&self, id: u64, reply: Reply) {
        self.borrow_mut().finish(id, reply);
    }
}
