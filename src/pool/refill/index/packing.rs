//! How names are packed into segments: each after a byte with its length, and then zeros.
//!
//! memcached gives memory to items of one size a page of 1 MiB at a time. So segments are padded to
//! a few sizes, or each odd size would take a page. But a full node has only one page for a size
//! that it has not seen before. So the more names there are, the more sizes take turns.

use bytes::Bytes;

use crate::consensus::view::View;
use crate::protocol::Key;

/// For the last few names of a batch.
const SHORT_SIZES: [usize; 2] = [256, 1024];
const MAX_SIZES: usize = 8;
/// One size for this much of a node's memory, or their pages would crowd out a small node's keys.
const MEMORY_PER_SIZE: usize = 10 << 20;
/// A page has room for this much of a merged run and of its successor.
const BYTES_PER_SIZE: usize = 450 << 10;
/// A size has its turn for this many bytes.
const TURN: usize = 128 << 10;

/// A row of sizes. Logs and merged runs take every other one of memcached's own
/// sizes, so that a burst of new names cannot evict the old.
#[derive(Clone, Copy, Debug)]
pub struct Sizes {
    first: usize,
    /// One more size takes turns for each so many bytes.
    bytes_each: usize,
}

impl Sizes {
    /// It is not known how long a burst of names will be, so they are spread from its start.
    pub const OF_LOGS: Self = Self { first: 3200, bytes_each: TURN };
    pub const OF_MERGED: Self = Self { first: 4096, bytes_each: BYTES_PER_SIZE };

    /// The size for a segment that follows so many bytes, among runs of about `total` bytes.
    pub fn after(self, bytes: usize, total: usize, view: &View) -> usize {
        let count = total.div_ceil(self.bytes_each).min(view.memory / MEMORY_PER_SIZE);
        let turn = bytes / TURN % count.clamp(1, MAX_SIZES);
        (0..turn).fold(self.first, |size, _| size * 25 / 16).min(view.item_size / 2)
    }

    /// The most segments that so many bytes of names can take.
    pub fn most_segments(self, bytes: usize, view: &View) -> u32 {
        let least = self.after(0, 0, view).saturating_sub(Key::MAX_LEN).max(1);
        u32::try_from(bytes / least + 2).unwrap_or(u32::MAX)
    }

    /// A segment of the first of `names`, and how many of their bytes it holds. It has this `size`
    /// if there are enough.
    pub fn pack(self, names: &[u8], size: usize) -> (Bytes, usize) {
        let short = SHORT_SIZES.into_iter().find(|&short| names.len() <= short);
        let size = if names.len() >= size { size } else { short.unwrap_or(self.first).min(size) };
        let ends = names_in(names).scan(0, |end, name| {
            *end += 1 + name.len();
            Some(*end)
        });
        let taken = ends.take_while(|&end| end <= size).last().unwrap_or(names.len());
        let mut segment = names[..taken].to_vec();
        segment.resize(size.max(taken), 0);
        (segment.into(), taken)
    }
}

pub fn names_in(mut segment: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (&length, rest) = segment.split_first().filter(|(length, _)| **length > 0)?;
        let name;
        (name, segment) = rest.split_at_checked(length.into())?;
        Some(name)
    })
}

/// Gives a short text one of the sizes of segments, with empty lines.
pub fn pad_lines(text: String) -> Bytes {
    let mut bytes = text.into_bytes();
    let size =
        SHORT_SIZES.into_iter().chain([Sizes::OF_MERGED.first]).find(|&size| bytes.len() <= size);
    bytes.resize(size.unwrap_or(bytes.len()), b'\n');
    bytes.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_packed_whole_into_segments_of_a_few_sizes() {
        for (count, sizes) in
            [(1, &[256][..]), (30, &[1024]), (500, &[4096, 1024]), (520, &[5120, 256])]
        {
            let names = b"\x09123456789".repeat(count);
            let (mut left, mut segments) = (&names[..], Vec::new());
            while !left.is_empty() {
                let (segment, taken) = Sizes::OF_MERGED.pack(left, 5120);
                segments.push(segment);
                left = &left[taken..];
            }
            assert_eq!(Vec::from_iter(segments.iter().map(Bytes::len)), sizes);
            assert!(segments.iter().flat_map(|segment| names_in(segment)).eq(names_in(&names)));
        }
        assert_eq!(Vec::from_iter(names_in(b"\x01a\x03bc")), [b"a"]);
    }

    #[test]
    fn more_sizes_take_turns_as_the_index_grows() {
        for (total, memory, item_size, sizes) in [
            (BYTES_PER_SIZE, 64 << 20, 1 << 20, [4096; 4]),
            (3 * BYTES_PER_SIZE, 64 << 20, 1 << 20, [4096, 6400, 10_000, 4096]),
            (3 * BYTES_PER_SIZE, 20 << 20, 1 << 20, [4096, 6400, 4096, 6400]),
            (3 * BYTES_PER_SIZE, 64 << 20, 1024, [512; 4]),
        ] {
            let view = View { memory, item_size, ..View::empty(Default::default()) };
            assert_eq!(
                [0, 1, 2, 3].map(|turn| Sizes::OF_MERGED.after(turn * TURN, total, &view)),
                sizes
            );
        }
    }

    #[test]
    fn a_burst_of_new_names_is_spread_evenly_over_the_sizes() {
        let view = View { memory: 3 * MEMORY_PER_SIZE, ..View::empty(Default::default()) };
        let size = |turn: usize| Sizes::OF_LOGS.after(turn * TURN + 1, turn * TURN + 1, &view);
        assert_eq!([0, 1, 2, 3, 4, 5].map(size), [3200, 5000, 7812, 3200, 5000, 7812]);
    }
}
