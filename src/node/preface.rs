//! A write that reaches a node ahead of the commands that it describes, although its value is
//! known only after the last of them is queued. So one command can describe a whole batch.

use std::cell::RefMut;

use bytes::{Buf, Bytes};

use super::link::{Pending, Queue};
use super::{Command, Condition, Link, Patience, Verb, Write};
use crate::protocol::{Key, Output, Ttl};

/// A value that has grown to this size is added to no more.
const FULL: usize = 4096;

pub(super) struct Preface {
    key: Key,
    ttl: Ttl,
    value: Vec<u8>,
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
            let (value, queued_at_tick) = (Vec::with_capacity(FULL / 4), queue.tick);
            &mut queue.preface.insert(Preface { key, ttl, value, start, queued_at_tick }).value
        })
    }

    /// The value of the last preface, unless that is sent or full.
    #[inline]
    pub fn preface(&self) -> Option<RefMut<'_, Vec<u8>>> {
        let value = RefMut::filter_map(self.queue.borrow_mut(), |queue| {
            queue.preface.as_mut().map(|preface| &mut preface.value)
        });
        value.ok().filter(|value| value.len() < FULL)
    }
}

impl Queue {
    /// Puts the preface, if there is one, in its place among the commands.
    pub fn end_preface(&mut self) {
        let Some(Preface { key, ttl, value, start, queued_at_tick }) = self.preface.take() else {
            return;
        };
        let (body, mut command) = (Bytes::new(), Output::default());
        let write = Write { header: &value, ..Write::mark(Condition::Always, ttl, &body) };
        Command::Set(&key, write).encode(&mut command);
        self.output.insert((start - self.sent) as usize, command.chunk());

        let (listener, verb, patience) = (None, Verb::Set, Patience::Wait);
        let place = self.pending.partition_point(|earlier| earlier.end <= start);
        let pending = Pending { listener, id: 0, end: start, queued_at_tick, patience, verb };
        self.pending.insert(place, pending);
        for moved in self.pending.range_mut(place..) {
            moved.end += command.remaining() as u64;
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
        link.preface().unwrap().push(b'b');
        link.begin_preface(key, Ttl::FOREVER).push(b'c');
        send(Command::Version);
        link.queue.borrow_mut().end_preface();
        assert!(link.preface().is_none());

        let Queue { output, pending, .. } = &mut *link.queue.borrow_mut();
        let mut start = 0;
        let commands = pending.iter().map(|command| {
            output
                .copy_to_bytes((command.end - std::mem::replace(&mut start, command.end)) as usize)
        });
        assert_eq!(
            Vec::from_iter(commands),
            ["mn\r\n", "ms p 2 F0 T9\r\nab\r\n", "stats\r\n", "ms p 1 F0\r\nc\r\n", "version\r\n"]
        );
    }

    #[test]
    fn a_full_preface_takes_no_more() {
        let link = Link::default();
        link.begin_preface(Key::new(b"p").unwrap(), Ttl::FOREVER).resize(FULL - 1, 0);
        link.preface().unwrap().push(0);
        assert!(link.preface().is_none());
    }
}
