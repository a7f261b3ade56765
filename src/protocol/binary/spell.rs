//! Binary replies.

use super::{Command, Style};
use crate::protocol::{Failure, Item, MEMCACHED_VERSION, Mode, Output, Reply, Token, words};

pub(in crate::protocol) const RESPONSE_MAGIC: u8 = 0x81;

#[derive(Clone, Copy, Default)]
enum Status {
    #[default]
    Success = 0x00,
    NotFound = 0x01,
    Exists = 0x02,
    TooLarge = 0x03,
    Invalid = 0x04,
    NotStored = 0x05,
    NotANumber = 0x06,
    UnknownCommand = 0x81,
    OutOfMemory = 0x82,
    Internal = 0x84,
}

#[derive(Default)]
struct Packet<'a> {
    status: Status,
    token: Token,
    extras: &'a [u8],
    key: &'a [u8],
}

impl Packet<'_> {
    /// Writes all but the value.
    #[inline]
    fn start(&self, style: Style, value_len: usize, out: &mut Output) {
        let body = self.extras.len() + self.key.len() + value_len;
        let mut header = [0; 24];
        header[0] = RESPONSE_MAGIC;
        header[1] = style.opcode;
        header[2..4].copy_from_slice(&(self.key.len() as u16).to_be_bytes());
        header[4] = self.extras.len() as u8;
        header[6..8].copy_from_slice(&(self.status as u16).to_be_bytes());
        header[8..12].copy_from_slice(&(body as u32).to_be_bytes());
        header[12..16].copy_from_slice(&style.opaque.to_be_bytes());
        header[16..].copy_from_slice(&self.token.0.to_be_bytes());
        out.put(&header);
        out.put(self.extras);
        out.put(self.key);
    }

    #[inline]
    fn write(&self, style: Style, value: &[u8], out: &mut Output) {
        self.start(style, value.len(), out);
        out.put(value);
    }
}

#[inline]
pub fn spell(style: Style, key: &[u8], reply: &Reply, out: &mut Output) {
    let success = Packet::default();
    match (style.command(), reply) {
        (Command::Get { with_key, .. }, Reply::Item(item)) => {
            hit(style, if with_key { key } else { b"" }, item, item.value.len(), out);
            out.put_value(&item.value);
        }
        (Command::GetConfig, Reply::Item(item)) => {
            hit(style, b"", item, item.value.len(), out);
            out.put(&item.value);
        }
        (Command::Touch, Reply::Item(item)) => hit(style, b"", item, 0, out),
        (Command::Get { .. }, Reply::NotFound) if style.is_quiet() => {}
        (Command::Get { with_key: true, .. }, Reply::NotFound) => {
            Packet { status: Status::NotFound, key, ..success }.write(style, b"", out);
        }
        (_, Reply::NotFound) | (Command::Store(Mode::Replace), Reply::NotStored) => {
            refuse(style, Status::NotFound, "Not found", out);
        }
        (_, Reply::Exists) | (Command::Store(Mode::Add), Reply::NotStored) => {
            refuse(style, Status::Exists, "Data exists for key.", out);
        }
        (_, Reply::NotStored) => refuse(style, Status::NotStored, "Not stored.", out),
        (_, Reply::Failed(failure)) => fail(style, *failure, out),
        _ if style.is_quiet() => {}
        (_, Reply::Stored { token, .. }) => {
            Packet { token: *token, ..success }.write(style, b"", out);
        }
        (_, Reply::Item(item)) => match words::unsigned(&item.value) {
            Some(number) => {
                Packet { token: item.token, ..success }.write(style, &number.to_be_bytes(), out);
            }
            None => fail(style, Failure::NotANumber, out),
        },
        (_, Reply::Stats(fields)) => {
            for (name, value) in fields {
                Packet { key: name.as_bytes(), ..success }.write(style, value.as_bytes(), out);
            }
            success.write(style, b"", out);
        }
        (Command::Version, Reply::Done) => success.write(style, MEMCACHED_VERSION.as_bytes(), out),
        (_, Reply::Deleted | Reply::Done | Reply::Keys(_)) => success.write(style, b"", out),
    }
}

#[inline]
fn hit(style: Style, key: &[u8], item: &Item, value_len: usize, out: &mut Output) {
    let extras = &item.flags.to_be_bytes();
    Packet { status: Status::Success, token: item.token, extras, key }.start(style, value_len, out);
}

fn refuse(style: Style, status: Status, reason: &str, out: &mut Output) {
    Packet { status, ..Packet::default() }.write(style, reason.as_bytes(), out);
}

#[cold]
fn fail(style: Style, failure: Failure, out: &mut Output) {
    let (status, reason) = match failure {
        Failure::UnknownCommand => (Status::UnknownCommand, "Unknown command"),
        Failure::Client(reason) => (Status::Invalid, reason),
        Failure::NotANumber => {
            (Status::NotANumber, "Non-numeric server-side value for incr or decr")
        }
        Failure::TooLarge => (Status::TooLarge, "Too large."),
        Failure::OutOfMemory => (Status::OutOfMemory, "Out of memory allocating item"),
        Failure::Server(reason) => (Status::Internal, reason),
    };
    refuse(style, status, reason, out);
}
