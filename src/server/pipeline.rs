//! One connection's requests that are under way, in the order of their replies.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::task::Waker;

use crate::clock::Timestamp;
use crate::hot::Pace;
use crate::metrics::Command;
use crate::protocol::{Direction, Fetch, Item, Key, Mode, Op, Recache, Reply, Style};
use crate::replication::Sink;

/// The bytes of values that a connection may have on their way to the nodes, or from them.
const VALUE_BUDGET: usize = 2 << 20;
/// No more is asked of the nodes while this much waits for the client to read it.
pub const UNSENT_LIMIT: usize = 256 * 1024;
const FIRST_WINDOW: usize = 16;
const WIDEST_WINDOW: usize = 128;
/// Each reads the value from every replica, and its reply cannot be dropped and asked for again.
const UPDATES_AT_ONCE: usize = 16;

/// What a request must not overtake, or be overtaken by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// No key.
    None,
    Read {
        claims_stale: bool,
    },
    /// The engine keeps writes of one key in order among themselves.
    Write,
    /// A read that may go on to write.
    Both,
    /// Every key.
    All,
}

impl Access {
    #[inline]
    pub fn of(op: &Op) -> Self {
        match op {
            Op::Fetch(Fetch { touch: None, vivify: None, recache: None, claims_stale, .. }) => {
                Self::Read { claims_stale: *claims_stale }
            }
            Op::Fetch(Fetch { touch: None, .. }) => Self::Both,
            _ => Self::Write,
        }
    }

    #[inline]
    fn holds_up_writes(self) -> bool {
        !matches!(self, Self::None | Self::Write)
    }

    #[inline]
    fn is_read(self) -> bool {
        matches!(self, Self::Read { .. })
    }
}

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
    pub is_update: bool,
    /// Of the value that it sends.
    pub size: u32,
}

impl Slot {
    #[inline]
    pub fn new(style: Style, access: Access, state: State, received: Timestamp) -> Self {
        let (key, command, pace) = (None, None, Pace::Slow);
        Self { state, key, style, access, command, pace, received, is_update: false, size: 0 }
    }

    #[inline]
    pub fn for_op(key: &Key, op: &Op, style: Style, received: Timestamp) -> Self {
        let access = Access::of(op);
        Self {
            key: Some(key.clone()),
            command: Some(command_of(op)),
            is_update: access == Access::Write && !op.is_plain_write(),
            size: if let Op::Store(store) = op { store.value.len() as u32 } else { 0 },
            ..Self::new(style, access, State::Waiting, received)
        }
    }
}

#[inline]
fn command_of(op: &Op) -> Command {
    match op {
        Op::Fetch(Fetch { touch: None, .. }) => Command::Get,
        Op::Fetch(_) => Command::Touch,
        Op::Store(store) => match store.mode {
            Mode::Set | Mode::Replace if store.cas.is_some() => Command::Cas,
            Mode::Set => Command::Set,
            Mode::Add => Command::Add,
            Mode::Replace => Command::Replace,
            Mode::Append => Command::Append,
            Mode::Prepend => Command::Prepend,
        },
        Op::Oversized => Command::Set,
        Op::Delete(_) => Command::Delete,
        Op::Arithmetic(op) if op.direction == Direction::Increment => Command::Incr,
        Op::Arithmetic(_) => Command::Decr,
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
    /// Unfinished requests that are not reads.
    writes: usize,
    /// Slots that a write may have to wait for.
    readers: usize,
    sending: usize,
    /// The bytes of values in finished slots.
    holding: usize,
    dropped: usize,
    /// The bytes that wait for the client to read them.
    pub unsent: usize,
    pub waker: Option<Waker>,
    /// A request is held back until some other has finished.
    pub stalled: bool,
}

impl Default for Pipeline {
    fn default() -> Self {
        Self {
            slots: VecDeque::new(),
            first: 0,
            window: FIRST_WINDOW,
            updates: 0,
            writes: 0,
            readers: 0,
            sending: 0,
            holding: 0,
            dropped: 0,
            unsent: 0,
            waker: None,
            stalled: false,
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
    pub fn admits(&self, key: Option<&Key>, access: Access) -> bool {
        if access == Access::None || access.is_read() && self.writes == 0 {
            return true;
        }
        if access == Access::Write && self.readers == 0 {
            return true;
        }
        if access == Access::All {
            return self.slots.is_empty();
        }
        // A request for every key starts alone, so it can only be the first.
        if self.slots.front().is_some_and(|slot| slot.access == Access::All) {
            return false;
        }
        !self.slots.iter().any(|slot| {
            let side_by_side = slot.access.is_read() && access.is_read()
                || slot.access == Access::Write && access == Access::Write;
            !side_by_side && slot.key.as_ref() == key && !matches!(slot.state, State::Done(_))
        })
    }

    /// Returns the slot's id.
    #[inline]
    pub fn push(&mut self, slot: Slot) -> u64 {
        self.updates += usize::from(slot.is_update);
        self.readers += usize::from(slot.access.holds_up_writes());
        self.sending += slot.size as usize;
        self.writes += usize::from(matches!(slot.state, State::Waiting) && !slot.access.is_read());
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
        self.updates -= usize::from(slot.is_update);
        self.readers -= usize::from(slot.access.holds_up_writes());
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
        let claims_stale = slot.access == Access::Read { claims_stale: true };
        Some((id, slot.key.clone()?, Op::Fetch(Fetch { claims_stale, ..Fetch::default() })))
    }

    #[inline]
    fn finish(&mut self, id: u64, reply: Reply) {
        let index = id.wrapping_sub(self.first) as usize;
        let Some(slot) = self.slots.get_mut(index) else { return };
        let size = value_size(&reply);
        self.window = (self.window + 1).min(WIDEST_WINDOW);
        if size * self.window > VALUE_BUDGET {
            self.window = (VALUE_BUDGET / size).max(2);
        }
        self.sending -= slot.size as usize;
        self.writes -= usize::from(!slot.access.is_read());
        // Sizes are not known when values are asked for, so a window's worth can be too much.
        let crowded = index > 0 && size > 0 && self.holding + self.unsent >= 2 * VALUE_BUDGET;
        let repeatable = slot.access.is_read()
            && !matches!(reply, Reply::Item(Item { recache: Recache::Won, .. }));
        if crowded && repeatable {
            (slot.state, self.dropped) = (State::Dropped, self.dropped + 1);
        } else {
            (slot.state, self.holding) = (State::Done(reply), self.holding + size);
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
