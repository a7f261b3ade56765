//! Bytes on their way to a socket.

use std::collections::VecDeque;
use std::io::IoSlice;

use bytes::{Buf, Bytes};

/// Values this large are queued by reference; smaller ones are cheaper to copy.
pub const SHARE_FROM: usize = 8 * 1024;

/// A write queue that packs small pieces together and never copies a large value.
#[derive(Debug, Default)]
pub struct Output {
    /// Older than `tail`.
    shared: VecDeque<Bytes>,
    shared_len: usize,
    /// How many of the first pieces [`Self::unshare`] has been through.
    unshared: usize,
    tail: Vec<u8>,
    tail_sent: usize,
}

impl Output {
    #[inline]
    pub fn put(&mut self, bytes: &[u8]) {
        self.tail.extend_from_slice(bytes);
    }

    #[inline]
    pub fn put_number(&mut self, number: impl itoa::Integer) {
        self.put(itoa::Buffer::new().format(number).as_bytes());
    }

    #[inline]
    pub fn put_value(&mut self, value: &Bytes) {
        if value.len() < SHARE_FROM {
            self.put(value);
        } else {
            self.seal();
            self.share(value.clone());
        }
    }

    /// Puts `bytes` after the first `offset` of those that are queued.
    pub fn insert(&mut self, mut offset: usize, bytes: &[u8]) {
        for (place, piece) in self.shared.iter_mut().enumerate() {
            if offset < piece.len() {
                let (before, inserted) = (piece.split_to(offset), Bytes::copy_from_slice(bytes));
                for piece in [inserted, before].into_iter().filter(|piece| !piece.is_empty()) {
                    self.shared.insert(place, piece);
                }
                self.shared_len += bytes.len();
                return;
            }
            offset -= piece.len();
        }
        // `Vec::splice` would move them one byte at a time.
        let (place, end) = (self.tail_sent + offset, self.tail.len());
        self.put(bytes);
        self.tail.copy_within(place..end, place + bytes.len());
        self.tail[place..][..bytes.len()].copy_from_slice(bytes);
    }

    pub fn is_empty(&self) -> bool {
        self.remaining() == 0
    }

    /// The bytes allocated for small pieces.
    pub fn capacity(&self) -> usize {
        self.tail.capacity()
    }

    /// The bytes that it keeps in memory for as long as any wait to be sent.
    #[inline]
    pub fn held(&self) -> usize {
        if self.is_empty() { 0 } else { self.shared_len + self.capacity() }
    }

    /// Copies the values that are shorter than `buffer_size`. Each may be a slice of a buffer of
    /// that size, and would keep all of it alive while it waits.
    #[cold]
    pub fn unshare(&mut self, buffer_size: usize) {
        for piece in self.shared.iter_mut().skip(self.unshared) {
            if (SHARE_FROM..buffer_size).contains(&piece.len()) {
                *piece = Bytes::copy_from_slice(piece);
            }
        }
        self.unshared = self.shared.len();
    }

    fn unsent_tail(&self) -> &[u8] {
        self.tail.get(self.tail_sent..).unwrap_or_default()
    }

    fn share(&mut self, piece: Bytes) {
        self.shared_len += piece.len();
        self.shared.push_back(piece);
    }

    fn seal(&mut self) {
        if !self.unsent_tail().is_empty() {
            self.share(Bytes::copy_from_slice(self.unsent_tail()));
        }
        self.tail.clear();
        self.tail_sent = 0;
    }
}

impl Buf for Output {
    fn remaining(&self) -> usize {
        self.shared_len + self.tail.len() - self.tail_sent
    }

    fn chunk(&self) -> &[u8] {
        self.shared.front().map_or(self.unsent_tail(), |piece| piece)
    }

    fn chunks_vectored<'a>(&'a self, slices: &mut [IoSlice<'a>]) -> usize {
        let tail = Some(self.unsent_tail()).filter(|tail| !tail.is_empty());
        let pieces = self.shared.iter().map(|piece| &piece[..]).chain(tail);
        slices.iter_mut().zip(pieces).map(|(slice, piece)| *slice = IoSlice::new(piece)).count()
    }

    fn advance(&mut self, mut count: usize) {
        while let Some(piece) = self.shared.front_mut() {
            let taken = count.min(piece.len());
            piece.advance(taken);
            self.shared_len -= taken;
            count -= taken;
            if !piece.is_empty() {
                return;
            }
            self.shared.pop_front();
            self.unshared = self.unshared.saturating_sub(1);
        }
        self.tail_sent = (self.tail_sent + count).min(self.tail.len());
        // A peer that is always a little behind must not make the sent part grow for ever.
        if self.tail_sent * 2 >= self.tail.len() {
            self.tail.drain(..self.tail_sent);
            self.tail_sent = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn a_value_that_was_unshared_no_longer_keeps_its_buffer_alive() {
        let (mut output, buffer) = (Output::default(), Bytes::from(vec![7; 4 * SHARE_FROM]));
        for _ in 0..2 {
            output.put_value(&buffer.slice(..SHARE_FROM));
            assert!(!buffer.is_unique());
            output.unshare(buffer.len());
            assert!(buffer.is_unique());
            assert_eq!(output.copy_to_bytes(SHARE_FROM), buffer[..SHARE_FROM]);
        }
    }

    #[test]
    fn bytes_leave_in_order_however_writes_are_split() {
        let mut rng = SmallRng::seed_from_u64(1);
        let (mut output, mut queued, mut sent) = (Output::default(), Vec::new(), Vec::new());
        for round in 0..2000u32 {
            let size = [0, 3, 100, SHARE_FROM, 3 * SHARE_FROM][rng.random_range(0..5)];
            let value = Bytes::from(vec![round as u8; size]);
            output.put_value(&value);
            queued.extend_from_slice(&value);
            let (offset, inserted) = (rng.random_range(0..=output.remaining()), [!round as u8; 5]);
            output.insert(offset, &inserted);
            queued.splice(sent.len() + offset..sent.len() + offset, inserted);
            let mut slices = [IoSlice::new(&[]); 4];
            let count = output.chunks_vectored(&mut slices);
            let offered: Vec<u8> = slices[..count].iter().flat_map(|s| s.to_vec()).collect();
            let taken = rng.random_range(0..=offered.len());
            sent.extend_from_slice(&offered[..taken]);
            output.advance(taken);
        }
        sent.extend_from_slice(&output.copy_to_bytes(output.remaining()));
        assert!(sent == queued);
    }
}
