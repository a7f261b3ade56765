//! The keys with the most requests and the most bytes, estimated from samples in tables of fixed
//! size.

use std::cell::Cell;
use std::cmp::Reverse;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use crate::clock::Timestamp;
use crate::protocol::Key;
use crate::status::HotKey;
use crate::sync::lock;

const TRACKED: usize = 128;
/// Of each table.
const SHOWN: usize = 20;
/// On average, one sample is taken in this many requests, and one in this many bytes.
const REQUESTS_PER_SAMPLE: u64 = 128;
const BYTES_PER_SAMPLE: u64 = 64 << 10;
const HALF_LIFE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Popular {
    requests: Mutex<Table>,
    bytes: Mutex<Table>,
}

/// One thread's way to the tables.
pub struct Sampler {
    popular: Arc<Popular>,
    requests_left: Cell<u64>,
    bytes_left: Cell<u64>,
}

#[derive(Default)]
struct Table {
    counts: Vec<Count>,
    halved_at: Timestamp,
}

struct Count {
    key: Key,
    own: u64,
    /// The weight of the key that it pushed out, which lets it stay long enough to prove itself.
    inherited: u64,
}

impl Sampler {
    pub fn new(popular: Arc<Popular>) -> Self {
        let (requests_left, bytes_left) = (Cell::new(0), Cell::new(BYTES_PER_SAMPLE / 2));
        Self { popular, requests_left, bytes_left }
    }

    /// `bytes` are those of the values that the request and its reply carried.
    #[inline]
    pub fn note(&self, key: &Key, bytes: usize, now: Timestamp) {
        match self.requests_left.get().checked_sub(1) {
            Some(left) => self.requests_left.set(left),
            None => self.sample_request(key, now),
        }
        match self.bytes_left.get().checked_sub(bytes as u64) {
            Some(left) => self.bytes_left.set(left),
            None => self.sample_bytes(key, bytes as u64, now),
        }
    }

    #[cold]
    fn sample_request(&self, key: &Key, now: Timestamp) {
        lock(&self.popular.requests).add(key, REQUESTS_PER_SAMPLE, now);
        self.requests_left.set(gap(REQUESTS_PER_SAMPLE, key, now));
    }

    /// A large value spans several samples.
    #[cold]
    fn sample_bytes(&self, key: &Key, bytes: u64, now: Timestamp) {
        let (mut next_sample, mut samples) = (self.bytes_left.get(), 0);
        while next_sample < bytes {
            samples += 1;
            next_sample += 1 + gap(BYTES_PER_SAMPLE, key, Timestamp(now.0 ^ samples << 48));
        }
        lock(&self.popular.bytes).add(key, samples * BYTES_PER_SAMPLE, now);
        self.bytes_left.set(next_sample - bytes);
    }
}

/// The gaps between samples vary, so that they do not fall in step with a client's pattern.
fn gap(mean: u64, key: &Key, now: Timestamp) -> u64 {
    xxh3_64(&(now.0 ^ key.digest()).to_le_bytes()) % (2 * mean - 1)
}

impl Popular {
    /// The most requested first. `name` spells a key.
    pub fn hottest(&self, now: Timestamp, name: impl Fn(&Key) -> String) -> Vec<HotKey> {
        let (mut requests, mut bytes) = (lock(&self.requests), lock(&self.bytes));
        let mut keys = requests.top(now);
        let large = Vec::from_iter(bytes.top(now).into_iter().filter(|key| !keys.contains(key)));
        keys.extend(large);
        let show =
            |key| HotKey { key: name(key), requests: requests.of(key), bytes: bytes.of(key) };
        let mut shown: Vec<HotKey> = keys.iter().map(show).collect();
        shown.sort_by_key(|key| Reverse(key.requests));
        shown
    }
}

impl Table {
    fn add(&mut self, key: &Key, weight: u64, now: Timestamp) {
        self.decay(now);
        let fresh = |inherited| Count { key: key.clone(), own: weight, inherited };
        if let Some(count) = self.counts.iter_mut().find(|count| count.key == *key) {
            count.own += weight;
        } else if self.counts.len() < TRACKED {
            self.counts.push(fresh(0));
        } else if let Some(least) = self.counts.iter_mut().min_by_key(|c| c.own + c.inherited) {
            *least = fresh(least.own + least.inherited);
        }
    }

    fn decay(&mut self, now: Timestamp) {
        let halvings = now.since(self.halved_at).as_secs() / HALF_LIFE.as_secs();
        if halvings > 0 {
            self.halved_at = now;
            self.counts.retain_mut(|count| {
                count.own >>= halvings.min(63);
                count.inherited >>= halvings.min(63);
                count.own > 0
            });
        }
    }

    fn top(&mut self, now: Timestamp) -> Vec<Key> {
        self.decay(now);
        self.counts.sort_by_key(|count| Reverse(count.own));
        self.counts.iter().take(SHOWN).map(|count| count.key.clone()).collect()
    }

    fn of(&self, key: &Key) -> u64 {
        self.counts.iter().find(|count| count.key == *key).map_or(0, |count| count.own)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hot_key_and_a_large_one_stand_out_among_many_others_until_they_cool() {
        let popular = Arc::<Popular>::default();
        let sampler = Sampler::new(popular.clone());
        for turn in 0..400_000 {
            let (name, bytes) = match turn {
                _ if turn % 20 == 1 => ("hot".into(), 100),
                _ if turn % 20_000 == 0 => ("large".into(), 1_000_000),
                _ => (format!("cold:{turn}"), 100),
            };
            sampler.note(&Key::new(name.as_bytes()).unwrap(), bytes, Timestamp(turn));
        }
        let name = |key: &Key| key.as_bytes().escape_ascii().to_string();
        let keys = popular.hottest(Timestamp(0), name);
        let largest = keys.iter().max_by_key(|key| key.bytes).unwrap();
        assert_eq!((&*keys[0].key, &*largest.key), ("hot", "large"));
        assert!((15_000..25_000).contains(&keys[0].requests), "{keys:?}");
        assert!((15_000_000..25_000_000).contains(&largest.bytes), "{keys:?}");
        assert_eq!(lock(&popular.requests).counts.len(), TRACKED);
        assert_eq!(popular.hottest(Timestamp::from_secs(3600), name), []);
    }
}
