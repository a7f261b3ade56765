//! Items kept in the sidecar for a moment, shared by its workers.

use std::sync::Mutex;
use std::time::Duration;

use bytes::Bytes;
use lru::LruCache;

use crate::clock::Timestamp;
use crate::config;
use crate::protocol::{Item, Key};
use crate::sync::lock;

/// What an entry costs beyond its key and value.
const OVERHEAD: usize = 256;
const STRIPES: usize = 1024;

/// Tells whether a key may have been written since a read of it began.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Generation(u64);

#[derive(Default)]
pub struct NearCache(Mutex<Inner>);

struct Inner {
    entries: LruCache<Key, Cached>,
    bytes: usize,
    generations: Vec<u64>,
    /// What is read before a delayed flush is not kept beyond it.
    flush_at: Timestamp,
}

impl Default for Inner {
    fn default() -> Self {
        let (entries, generations) = (LruCache::unbounded(), vec![0; STRIPES]);
        Self { entries, bytes: 0, generations, flush_at: Timestamp::ZERO }
    }
}

struct Cached {
    item: Item,
    read_at: Timestamp,
    until: Timestamp,
}

fn stripe(key: &Key) -> usize {
    key.digest() as usize % STRIPES
}

fn cost(key: &Key, item: &Item) -> usize {
    key.as_bytes().len() + item.value.len() + OVERHEAD
}

impl NearCache {
    pub fn get(&self, key: &Key, now: Timestamp) -> Result<Item, Generation> {
        let inner = &mut *lock(&self.0);
        match inner.entries.get(key).filter(|cached| (cached.read_at..cached.until).contains(&now))
        {
            Some(Cached { item, read_at, .. }) => {
                let passed = u32::try_from(now.since(*read_at).as_secs()).unwrap_or(u32::MAX);
                let ttl = item.ttl.map(|ttl| ttl.saturating_sub(passed));
                Ok(Item { ttl, was_read: true, ..item.clone() })
            }
            None => Err(Generation(inner.generations[stripe(key)])),
        }
    }

    /// Keeps what a read that began at `read_at` found. Returns how many entries made room.
    pub fn insert(
        &self,
        key: Key,
        item: &Item,
        generation: Generation,
        settings: &config::NearCache,
        read_at: Timestamp,
    ) -> usize {
        // An item's TTL is rounded up, so its last second may not be there.
        let left = item.ttl.map(|ttl| Duration::from_secs(ttl.saturating_sub(1).into()));
        let mut until = read_at + left.map_or(settings.ttl, |left| left.min(settings.ttl));
        let size = cost(&key, item);
        if until == read_at || size > settings.max_size {
            return 0;
        }
        // The value is a slice of a read buffer, all of which it would keep alive.
        let item = Item { value: Bytes::copy_from_slice(&item.value), ..item.clone() };
        let inner = &mut *lock(&self.0);
        if Generation(inner.generations[stripe(&key)]) != generation {
            return 0;
        }
        if read_at < inner.flush_at {
            until = until.min(inner.flush_at);
        }
        inner.remove(&key);
        let mut evicted = 0;
        while inner.bytes + size > settings.max_size
            && let Some((key, cached)) = inner.entries.pop_lru()
        {
            inner.bytes -= cost(&key, &cached.item);
            evicted += 1;
        }
        inner.bytes += size;
        inner.entries.put(key, Cached { item, read_at, until });
        evicted
    }

    pub fn invalidate(&self, key: &Key) {
        let inner = &mut *lock(&self.0);
        inner.generations[stripe(key)] += 1;
        inner.remove(key);
    }

    pub fn flush(&self, at: Timestamp) {
        lock(&self.0).flush_at = at;
        self.clear();
    }

    pub fn clear(&self) {
        let inner = &mut *lock(&self.0);
        inner.generations.iter_mut().for_each(|generation| *generation += 1);
        (inner.entries, inner.bytes) = (LruCache::unbounded(), 0);
    }
}

impl Inner {
    fn remove(&mut self, key: &Key) {
        self.bytes -= self.entries.pop(key).map_or(0, |cached| cost(key, &cached.item));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Token;

    fn key(name: u8) -> Key {
        Key::new(&[name]).unwrap()
    }

    fn at(millis: u64) -> Timestamp {
        Timestamp::ZERO + Duration::from_millis(millis)
    }

    /// Room for two entries, for five seconds. `meanwhile` runs during the read.
    fn read(cache: &NearCache, name: u8, ttl: Option<u32>, meanwhile: impl FnOnce()) -> usize {
        let settings = config::NearCache {
            prefixes: vec![],
            ttl: Duration::from_secs(5),
            max_size: 2 * (2 + OVERHEAD),
        };
        let generation = cache.get(&key(name), at(0)).unwrap_err();
        meanwhile();
        let item = Item { value: "v".into(), token: Token(1), ttl, ..Item::default() };
        cache.insert(key(name), &item, generation, &settings, at(0))
    }

    #[test]
    fn an_entry_outlasts_neither_its_own_ttl_nor_the_items_nor_a_delayed_flush() {
        for (ttl, flush_at, lasts) in
            [(None, 0, 5000), (Some(60), 0, 5000), (Some(3), 0, 2000), (None, 700, 700)]
        {
            let cache = NearCache::default();
            cache.flush(at(flush_at));
            read(&cache, 1, ttl, || ());
            assert!(
                cache.get(&key(1), at(lasts - 1)).is_ok() && cache.get(&key(1), at(lasts)).is_err()
            );
        }
    }

    #[test]
    fn a_read_that_a_write_overtook_is_not_kept() {
        let cache = NearCache::default();
        read(&cache, 1, None, || cache.invalidate(&key(1)));
        read(&cache, 2, None, || cache.clear());
        assert!(cache.get(&key(1), at(0)).is_err() && cache.get(&key(2), at(0)).is_err());
    }

    #[test]
    fn the_entry_that_was_used_longest_ago_makes_room() {
        let cache = NearCache::default();
        assert_eq!(read(&cache, 1, None, || ()) + read(&cache, 2, None, || ()), 0);
        cache.get(&key(1), at(0)).unwrap();
        assert_eq!(read(&cache, 3, None, || ()), 1);
        assert_eq!([1, 2, 3].map(|name| cache.get(&key(name), at(0)).is_ok()), [true, false, true]);
    }
}
