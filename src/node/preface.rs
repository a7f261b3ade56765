//! A write that reaches a node ahead of the commands that it describes, although its value is
//! known only after the last of them is queued. So one command can describe a whole batch.

use std::cell::RefMut;

use bytes::{Buf, Bytes};

use super::link::{Pending, Queue};
use super::{Command, Condition, Link, Patience, Verb, Write};
use crate::protocol::{Key, Output, Ttl};

/// A value is padded with zeros to one of these two sizes. memcached sets a megabyte aside for each
/// size of item that it meets, which a small node cannot spare many times. With their keys they
/// fill its slab classes of 240 and 944 bytes, which the ledger of a small cluster uses too.
const SMALL: usize = 128;
const LARGE: usize = 832;

/// Its buffers are kept from one batch to the next.
#[derive(Default)]
pub(super) struct Preface {
    /// `None` between batches.
    open: Option<Open>,
    value: Vec<u8>,
    command: Output,
}

struct Open {
    key: Key,
    ttl: Ttl,
    /// How many bytes the link will have sent before it.
    start: u64,
    queued_at_tick: u32,
}

impl Link {
    /// Queues a write of `key` ahead of the next command. Nobody hears its answer. Until the link
    /// next writes to its socket, the value can be added to.
    pub fn begin_preface(&self, key: Key, ttl: Ttl) -> RefMut<'_, Vec<u8>> {
        RefMut::map(self.queue.borrow_mut(), |queue| {
            queue.end_preface();
            let start = queue.sent + queue.output.remaining() as u64;
            queue.preface.open = Some(Open { key, ttl, start, queued_at_tick: queue.tick });
            &mut queue.preface.value
        })
    }

    /// The value of the last preface, if that is unsent and has room for so many bytes.
    #[inline]
    pub fn preface(&self, room: usize) -> Option<RefMut<'_, Vec<u8>>> {
        let preface = RefMut::map(self.queue.borrow_mut(), |queue| &mut queue.preface);
        let has_room = preface.open.is_some() && preface.value.len() + room <= LARGE;
        has_room.then(|| RefMut::map(preface, |preface| &mut preface.value))
    }
}

impl Queue {
    /// Puts the preface, if there is one, in its place among the commands.
    pub fn end_preface(&mut self) {
        let Preface { open, value, command } = &mut self.preface;
        let Some(Open { key, ttl, start, queued_at_tick }) = open.take() else { return };
        value.resize(if value.len() <= SMALL { SMALL } else { LARGE.max(value.len()) }, 0);
        let nothing = Bytes::new();
        let write = Write { header: value, ..Write::mark(Condition::Always, ttl, &nothing) };
        Command::Set(&key, write).encode(command);
        let length = command.remaining();
        self.output.insert((start - self.sent) as usize, command.chunk());
        command.advance(length);
        value.clear();

        let (listener, verb, patience) = (None, Verb::Set, Patience::Wait);
        let place = self.pending.partition_point(|earlier| earlier.end <= start);
        let pending = Pending { listener, id: 0, end: start, queued_at_tick, patience, verb };
        self.pending.insert(place, pending);
        for moved in self.pending.range_mut(place..) {
            moved.end += length as u64;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_preface_goes_out_between_the_commands_before_it_and_those_after() {
        let (link, key) = (Link::default(), Key::new(b"p").unwrap());
        let send = |command| link.send(command, None, 0, Patience::Wait);
        send(Command::Noop);
        link.begin_preface(key.clone(), Ttl(9)).push(b'a');
        send(Command::Stats);
        link.preface(1).unwrap().push(b'b');
        link.begin_preface(key, Ttl::FOREVER).extend([b'c'; 129]);
        send(Command::Version);
        link.queue.borrow_mut().end_preface();
        assert!(link.preface(1).is_none());

        let Queue { output, pending, .. } = &mut *link.queue.borrow_mut();
        let mut start = 0;
        let commands = pending.iter().map(|command| {
            output
                .copy_to_bytes((command.end - std::mem::replace(&mut start, command.end)) as usize)
        });
        let first = format!("ms p 128 F0 T9\r\n{:\0<128}\r\n", "ab");
        let second = format!("ms p 832 F0\r\n{:\0<832}\r\n", "c".repeat(129));
        assert_eq!(
            Vec::from_iter(commands),
            ["mn\r\n", &first, "stats\r\n", &second, "version\r\n"]
        );
    }

    #[test]
    fn a_full_preface_takes_no_more() {
        let link = Link::default();
        link.begin_preface(Key::new(b"p").unwrap(), Ttl::FOREVER).resize(LARGE - 9, 0);
        assert_eq!([9, 10].map(|room| link.preface(room).is_some()), [true, false]);
    }
}
