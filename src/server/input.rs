//! What a client has sent that is not yet a request, in a buffer whose size is known.
//!
//! `BytesMut` does not tell how much memory it keeps alive, and a slice of it keeps all of that.
//! So this buffer never grows by itself, and no value shares it with other bytes.

use std::io;
use std::mem::replace;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{BufMut, Bytes, BytesMut};
use tokio::io::AsyncRead;
use tokio_util::io::poll_read_buf;

use super::buffers::{Buffers, INPUT_SIZE};
use crate::protocol::{Action, Decoder, Op, Position, Request};

/// Enough for the line of any ordinary request.
const SMALLEST: usize = 512;
/// A line that is longer than this is taken for a large request.
const SHORT_LINE: usize = 8 * 1024;
/// The line end after a value.
const TRAILER: usize = 2;

#[derive(Default)]
pub struct Input {
    pub decoder: Decoder,
    bytes: BytesMut,
    allocated: usize,
    /// What follows `bytes`, and was read before there was room for it: one byte, or all that the
    /// last sidecar had read.
    ahead: Bytes,
}

impl Input {
    pub fn new(position: Position, unread: Vec<u8>) -> Self {
        Self { decoder: Decoder::at(position), ahead: unread.into(), ..Self::default() }
    }

    /// What [`new`](Self::new) needs to go on from here, if that can be said.
    pub fn remainder(&self) -> Option<(Position, Vec<u8>)> {
        let (position, head) = self.decoder.position()?;
        Some((position, [head, &self.bytes, &self.ahead].concat()))
    }

    #[inline]
    pub fn allocated(&self) -> usize {
        self.allocated
    }

    /// Whether it holds no part of any request.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty() && self.ahead.is_empty() && self.decoder.is_idle()
    }

    #[inline]
    pub fn has_room(&self) -> bool {
        self.bytes.capacity() >= self.decoder.awaited().unwrap_or(0).max(self.bytes.len() + 1)
    }

    /// The size of the smallest buffer with which the unfinished request can go on.
    #[inline]
    pub fn needed_size(&self) -> usize {
        let doubled = (self.bytes.len() + 1).next_power_of_two();
        let for_line = doubled.max(if doubled > SHORT_LINE { INPUT_SIZE } else { SMALLEST });
        self.decoder.awaited().unwrap_or(for_line)
    }

    /// The size of a buffer in which to collect requests that cannot start yet.
    pub fn read_ahead_size(&self) -> usize {
        (2 * self.bytes.len()).max(self.needed_size()).max(INPUT_SIZE)
    }

    /// Moves to a buffer that just fits, if this one is mostly unused.
    #[inline]
    pub fn shrink(&mut self, buffers: &Buffers) {
        let in_use = self.decoder.awaited().unwrap_or(0).max(self.bytes.len());
        if self.allocated > 0 && in_use <= self.allocated / 4 {
            self.move_to(self.bytes.len(), buffers);
        }
    }

    /// Moves to a new buffer of `size` bytes, which is no less than it holds.
    #[inline]
    pub fn move_to(&mut self, size: usize, buffers: &Buffers) {
        let mut bytes =
            if size == INPUT_SIZE { buffers.take_input() } else { BytesMut::with_capacity(size) };
        bytes.extend_from_slice(&self.bytes);
        let old = replace(&mut self.bytes, bytes);
        if replace(&mut self.allocated, size) == INPUT_SIZE {
            buffers.keep_input(old);
        }
    }

    /// Reads into the room that there is. 0 is the end of the stream.
    #[inline]
    pub fn poll_read(
        &mut self,
        stream: &mut (impl AsyncRead + Unpin),
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<usize>> {
        // A buffer that has grown for a long line is not to fill with what follows that line.
        let most = self.decoder.awaited().unwrap_or(0).max(INPUT_SIZE);
        if !self.ahead.is_empty() {
            let count = self.ahead.len().min(most).min(self.bytes.capacity() - self.bytes.len());
            self.bytes.put_slice(&self.ahead.split_to(count));
            return Poll::Ready(Ok(count));
        }
        poll_read_buf(Pin::new(stream), cx, &mut (&mut self.bytes).limit(most))
    }

    /// Waits, with no need for room, until more has come. False is the end of the stream.
    pub fn poll_more(
        &mut self,
        stream: &mut (impl AsyncRead + Unpin),
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<bool>> {
        if self.ahead.is_empty() {
            let mut byte = [0];
            let count = ready!(poll_read_buf(Pin::new(stream), cx, &mut &mut byte[..]))?;
            self.ahead = Bytes::copy_from_slice(&byte[..count]);
        }
        Poll::Ready(Ok(!self.ahead.is_empty()))
    }

    #[inline(always)]
    pub fn decode(&mut self) -> Option<Request> {
        let mut request = self.decoder.decode(&mut self.bytes)?;
        if let Action::Item(_, Op::Store(store)) = &mut request.action {
            if self.bytes.is_empty() && store.value.len() + TRAILER >= self.allocated {
                self.bytes = BytesMut::new();
                self.allocated = 0;
            } else {
                store.value = Bytes::copy_from_slice(&store.value);
            }
        }
        Some(request)
    }

    /// Drops all that it holds, and returns the request that tells the client so.
    pub fn refuse(&mut self) -> Request {
        self.decoder.refuse_unfinished(&mut self.bytes)
    }
}
