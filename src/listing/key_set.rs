//! A set of keys that may be far larger than memory.
//!
//! Keys are dealt into buckets by their hash, and full blocks of a bucket go to an unlinked
//! temporary file. All copies of a key meet in one bucket, so duplicates are dropped one bucket at
//! a time, as the keys are taken out.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::protocol::Key;

const BUCKETS: usize = 1024;
/// Holds keys, each after a byte with its length, and then zeros.
const BLOCK: usize = 2048;
/// A bucket is at most 4 MiB, and the file 4 GiB.
const MAX_BLOCKS_PER_BUCKET: usize = 2048;

pub struct KeySet {
    /// Keeps a client from choosing keys that all fall into one bucket.
    seed: u64,
    buckets: Vec<Bucket>,
    file: Option<File>,
    blocks: u32,
    /// What is left of the bucket that is being taken out.
    ready: Vec<Key>,
}

#[derive(Clone, Default)]
struct Bucket {
    /// Places in the file.
    blocks: Vec<u32>,
    tail: Vec<u8>,
}

impl KeySet {
    pub fn new(seed: u64) -> Self {
        let buckets = vec![Bucket::default(); BUCKETS];
        Self { seed, buckets, file: None, blocks: 0, ready: Vec::new() }
    }

    /// Not to be called once keys have been taken.
    pub fn insert(&mut self, key: &Key) -> io::Result<()> {
        let bytes = key.as_bytes();
        let bucket = &mut self.buckets[xxh3_64_with_seed(bytes, self.seed) as usize % BUCKETS];
        if bucket.tail.len() + 1 + bytes.len() > BLOCK {
            if bucket.blocks.len() == MAX_BLOCKS_PER_BUCKET {
                return Err(io::Error::other("the nodes hold more than 4 GiB of keys"));
            }
            let file = match &mut self.file {
                Some(file) => file,
                None => self.file.insert(tempfile::tempfile()?),
            };
            bucket.tail.resize(BLOCK, 0);
            file.write_all(&bucket.tail)?;
            bucket.tail.clear();
            bucket.blocks.push(self.blocks);
            self.blocks += 1;
        }
        bucket.tail.reserve_exact(BLOCK - bucket.tail.len());
        bucket.tail.push(bytes.len() as u8);
        bucket.tail.extend_from_slice(bytes);
        Ok(())
    }

    /// Removes and returns `limit` keys, or fewer at the end.
    pub fn take(&mut self, limit: usize) -> io::Result<Vec<Key>> {
        while self.ready.len() < limit
            && let Some(bucket) = self.buckets.pop()
        {
            let bytes = self.read(bucket)?;
            let mut names: Vec<&[u8]> = bytes.chunks(BLOCK).flat_map(names_in).collect();
            names.sort_unstable();
            names.dedup();
            self.ready.extend(names.into_iter().filter_map(Key::new));
        }
        Ok(self.ready.split_off(self.ready.len().saturating_sub(limit)))
    }

    fn read(&self, bucket: Bucket) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; bucket.blocks.len() * BLOCK];
        if let Some(file) = &self.file {
            for (block, place) in bytes.chunks_mut(BLOCK).zip(bucket.blocks) {
                file.read_exact_at(block, u64::from(place) * BLOCK as u64)?;
            }
        }
        bytes.extend(bucket.tail);
        Ok(bytes)
    }
}

fn names_in(mut block: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (&length, rest) = block.split_first().filter(|(length, _)| **length > 0)?;
        let name;
        (name, block) = rest.split_at_checked(length.into())?;
        Some(name)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_key_comes_out_once_however_often_it_went_in() {
        let name = |number: usize| format!("{number:0width$}", width = 1 + number % Key::MAX_LEN);
        let (mut set, mut taken) = (KeySet::new(1), Vec::new());
        for number in (0..20_000).chain(5_000..30_000).chain(0..10) {
            set.insert(&Key::new(name(number).as_bytes()).unwrap()).unwrap();
        }
        assert!(set.blocks > 1000, "most of it is in the file");
        loop {
            let keys = set.take(64).unwrap();
            taken.extend(keys.iter().map(|key| String::from_utf8(key.as_bytes().into()).unwrap()));
            if keys.len() < 64 {
                break;
            }
        }
        let mut expected: Vec<String> = (0..30_000).map(name).collect();
        expected.sort();
        taken.sort();
        assert!(taken == expected);
    }
}
