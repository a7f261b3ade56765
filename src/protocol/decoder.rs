//! Cuts a client's byte stream into requests.

use std::mem;

use bytes::{Buf, BytesMut};
use memchr::memchr;
use serde::{Deserialize, Serialize};

use super::head::{Head, Upload};
use super::text::{self, CRLF, Verb};
use super::{Action, Failure, Fetch, Mode, Op, Reply, Request, Style, binary};

/// Only a retrieval needs a longer line. Like memcached, we do not wait for the end of another.
const MAX_UNFINISHED_LINE: usize = 2048;
/// One that came whole is still answered, so a huge key costs an error and not the connection.
const MAX_LINE: usize = 16 * 1024;
/// The longest `get`, `gets`, `gat` or `gats` line.
const MAX_RETRIEVAL_LINE: usize = 16 * 1024 * 1024;
/// No client needs a longer line or header before a value.
const LONGEST_KEPT_HEAD: usize = 512;
const DEFAULT_MAX_VALUE: usize = 1024 * 1024;

/// One connection's requests, in whichever protocol its first byte chose.
///
/// Decoding never fails: bad input becomes a request that is answered with an error. It never
/// reserves room either, so a buffer grows only by what a client has really sent.
#[derive(Debug)]
pub struct Decoder {
    framing: Framing,
    state: State,
    /// What came before the value that is on its way, if that was short enough to keep.
    head: Option<Box<[u8]>>,
    /// How much of the buffer is known to hold no line end.
    scanned: usize,
    max_value: usize,
}

/// What a new decoder has to know, besides the bytes of requests that are yet to be decoded.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Position {
    framing: Framing,
    /// So many of those bytes are the rest of a value that has been refused.
    skip: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Framing {
    #[default]
    Undecided,
    Lines,
    Packets,
}

#[derive(Debug)]
enum State {
    Head,
    /// The buffer starts with `length` bytes of keys and then a line end of `ending` bytes.
    Keys {
        length: usize,
        ending: usize,
        fetch: Fetch,
        style: Style,
    },
    Value(Upload),
    Skip(usize),
    Closed,
}

impl Default for Decoder {
    fn default() -> Self {
        Self::at(Position::default())
    }
}

impl Decoder {
    pub fn at(Position { framing, skip }: Position) -> Self {
        let state = if skip > 0 { State::Skip(skip) } else { State::Head };
        Self { framing, state, head: None, scanned: 0, max_value: DEFAULT_MAX_VALUE }
    }

    /// Where another decoder could go on, with the bytes to put back in front of the buffer.
    /// `None` in the middle of a retrieval's keys.
    pub fn position(&self) -> Option<(Position, &[u8])> {
        let (skip, head) = match self.state {
            State::Head => (0, &[][..]),
            State::Skip(left) => (left, &[][..]),
            State::Value(_) => (0, self.head.as_deref()?),
            State::Keys { .. } | State::Closed => return None,
        };
        Some((Position { framing: self.framing, skip }, head))
    }

    /// Larger values are refused, and dropped as they arrive.
    #[inline]
    pub fn set_max_value(&mut self, bytes: usize) {
        self.max_value = bytes;
    }

    /// Whether no request is partly consumed. The start of one may still wait in the buffer.
    #[inline]
    pub fn is_idle(&self) -> bool {
        matches!(self.state, State::Head | State::Closed)
    }

    /// How many bytes the buffer has to hold for the value that is on its way.
    #[inline]
    pub fn awaited(&self) -> Option<usize> {
        let State::Value(upload) = &self.state else { return None };
        Some(upload.length + self.framing.trailer().len())
    }

    /// Drops the unfinished request in `input` for lack of memory, and returns its stand-in.
    /// The rest of a value is skipped. Anything else ends the connection, as in memcached.
    #[cold]
    pub fn refuse_unfinished(&mut self, input: &mut BytesMut) -> Request {
        let received = input.len();
        input.clear();
        if let State::Value(upload) = mem::replace(&mut self.state, State::Closed) {
            return self.refuse_value(upload, received, Failure::OutOfMemory);
        }
        let refusal = Reply::Failed(Failure::Server("out of memory reading request"));
        let style = if self.framing == Framing::Lines { Verb::Plain.into() } else { Style::SILENT };
        Request { action: Action::Close(refusal), style }
    }

    /// Takes the next request off `input`, if all of it is there.
    #[inline]
    pub fn decode(&mut self, input: &mut BytesMut) -> Option<Request> {
        match &mut self.state {
            State::Head => self.start(input),
            State::Keys { .. } => self.next_key(input),
            State::Value(upload) => {
                if input.len() < upload.length + self.framing.trailer().len() {
                    return None;
                }
                match mem::replace(&mut self.state, State::Head) {
                    State::Value(upload) => self.value(upload, input),
                    _ => None,
                }
            }
            State::Skip(left) => {
                let skipped = input.len().min(*left);
                input.advance(skipped);
                *left -= skipped;
                if *left > 0 {
                    return None;
                }
                self.state = State::Head;
                self.start(input)
            }
            State::Closed => {
                input.clear();
                None
            }
        }
    }

    fn start(&mut self, input: &mut BytesMut) -> Option<Request> {
        let first = *input.first()?;
        if self.framing == Framing::Undecided {
            self.framing =
                if first == binary::REQUEST_MAGIC { Framing::Packets } else { Framing::Lines };
        }
        let (head, used, ending) = if self.framing == Framing::Packets {
            binary::parse(input).map(|(head, used)| (head, used, 0))?
        } else {
            self.line(input)?
        };
        match head {
            Head::Keys { length, fetch, style } => {
                input.advance(used - length);
                self.state = State::Keys { length, ending, fetch, style };
                self.next_key(input)
            }
            Head::Store(upload) => {
                if input.len() - used - ending
                    < upload.length.saturating_add(self.framing.trailer().len())
                {
                    let head = input.get(..used + ending);
                    self.head = head.filter(|head| head.len() <= LONGEST_KEPT_HEAD).map(Box::from);
                }
                input.advance(used + ending);
                if upload.length > self.max_value {
                    return Some(self.refuse_value(upload, 0, Failure::TooLarge));
                }
                self.value(upload, input)
            }
            Head::Request { request, skip } => {
                input.advance(used + ending);
                if matches!(request.action, Action::Close(_)) {
                    self.state = State::Closed;
                } else if skip > 0 {
                    self.state = State::Skip(skip);
                }
                Some(request)
            }
        }
    }

    /// Parses the first line, if it is all there. Also gives its length and its line end's.
    #[inline]
    fn line(&mut self, input: &[u8]) -> Option<(Head, usize, usize)> {
        let unscanned = input.get(self.scanned..).unwrap_or_default();
        let newline = memchr(b'\n', unscanned).map(|at| self.scanned + at);
        let length = newline.unwrap_or(input.len());
        if length > MAX_UNFINISHED_LINE
            && let Some(refusal) = refuse_long_line(input, length, newline.is_some())
        {
            return Some((refusal, input.len(), 0));
        }
        self.scanned = if newline.is_some() { 0 } else { length };
        let line = input.get(..newline?)?;
        let line = line.strip_suffix(b"\r").unwrap_or(line);
        Some((text::parse(line), line.len(), length + 1 - line.len()))
    }

    #[inline]
    fn next_key(&mut self, input: &mut BytesMut) -> Option<Request> {
        let State::Keys { length, ending, fetch, style } = &mut self.state else { return None };
        if let Some((key, rest)) = text::first_key(input.get(..*length)?) {
            let rest = rest.len();
            input.advance(*length - rest);
            *length = rest;
            return Some(Request { action: Action::Item(key, Op::Fetch(*fetch)), style: *style });
        }
        input.advance(input.len().min(*length + *ending));
        self.state = State::Head;
        Some(Request { action: Action::Answer(Reply::Done), style: Verb::End.into() })
    }

    #[inline]
    fn value(&mut self, upload: Upload, input: &mut BytesMut) -> Option<Request> {
        let trailer = self.framing.trailer();
        let Some(found) = input.get(upload.length..upload.length + trailer.len()) else {
            self.state = State::Value(upload);
            return None;
        };
        let Upload { key, mut store, style, length } = upload;
        if found != trailer {
            input.advance(length + trailer.len());
            let refusal = Reply::Failed(Failure::Client("bad data chunk"));
            return Some(Request { action: Action::Answer(refusal), style });
        }
        store.value = input.split_to(length).freeze();
        input.advance(trailer.len());
        Some(Request { action: Action::Item(key, Op::Store(store)), style })
    }

    #[cold]
    fn refuse_value(&mut self, upload: Upload, received: usize, why: Failure) -> Request {
        let Upload { key, store, style, length } = upload;
        self.state = State::Skip((length + self.framing.trailer().len()).saturating_sub(received));
        let action = if store.mode == Mode::Set && store.cas.is_none() {
            Action::Item(key, Op::Oversized)
        } else {
            Action::Answer(Reply::Failed(why))
        };
        Request { action, style }
    }
}

#[cold]
fn refuse_long_line(input: &[u8], length: usize, finished: bool) -> Option<Head> {
    if !text::is_retrieval(input) {
        return (!finished || length >= MAX_LINE).then(Head::hang_up);
    }
    let refusal = Action::Close(Reply::Failed(Failure::Client("line too long")));
    (length >= MAX_RETRIEVAL_LINE).then(|| Head::new(refusal, Verb::Plain))
}

impl Framing {
    /// What follows a value.
    #[inline]
    fn trailer(self) -> &'static [u8] {
        if self == Self::Packets { b"" } else { CRLF }
    }
}
