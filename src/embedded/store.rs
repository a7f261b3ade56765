//! Items in least-recently-used order, bounded in bytes.

use bytes::Bytes;
use lru::LruCache;

use crate::protocol::Key;

/// What an entry costs beside its key and value: the list node, its table slot and allocator slack.
const ENTRY_OVERHEAD: usize = 192;

#[derive(Clone, Debug)]
pub struct Item {
    pub value: Bytes,
    pub flags: u32,
    pub cas: u64,
    /// The second of the node's clock at which it is gone.
    pub expires: Option<u64>,
    /// The second at which it was last stored or read.
    pub used_at: u64,
    pub was_read: bool,
}

pub struct Store {
    items: LruCache<Key, Item>,
    capacity: usize,
    used: usize,
    last_cas: u64,
    flushed_cas: u64,
}

impl Store {
    pub fn new(capacity: usize) -> Self {
        Self { items: LruCache::unbounded(), capacity, used: 0, last_cas: 0, flushed_cas: 0 }
    }

    /// As in memcached, this counts expired and flushed items until something comes across them.
    pub fn len(&self) -> usize {
        self.items.len()
    }

    pub fn peek(&mut self, key: &Key, now: u64) -> Option<&Item> {
        if !self.is_live(self.items.peek(key)?, now) {
            self.remove(key);
        }
        self.items.peek(key)
    }

    pub fn note_read(&mut self, key: &Key, now: u64) {
        if let Some(item) = self.items.get_mut(key) {
            (item.used_at, item.was_read) = (now, true);
        }
    }

    /// Evicts what it must and returns the item's CAS, or `None` if the item could never fit.
    pub fn put(
        &mut self,
        key: Key,
        value: Bytes,
        flags: u32,
        expires: Option<u64>,
        now: u64,
    ) -> Option<u64> {
        self.remove(&key);
        let needed = cost(&key, &value);
        let room = self.capacity.checked_sub(needed)?;
        while self.used > room {
            let (key, item) = self.items.pop_lru()?;
            self.used -= cost(&key, &item.value);
        }
        self.used += needed;
        self.last_cas += 1;
        let cas = self.last_cas;
        self.items.put(key, Item { value, flags, cas, expires, used_at: now, was_read: false });
        Some(self.last_cas)
    }

    pub fn remove(&mut self, key: &Key) {
        if let Some(item) = self.items.pop(key) {
            self.used -= cost(key, &item.value);
        }
    }

    /// As in memcached, a flush uses up one CAS.
    pub fn flush(&mut self) {
        self.last_cas += 1;
        self.flushed_cas = self.last_cas;
    }

    /// The live items, in an order that depends on their keys alone.
    pub fn list(&self, now: u64) -> Vec<(&Key, &Item)> {
        let mut live: Vec<_> =
            self.items.iter().filter(|(_, item)| self.is_live(item, now)).collect();
        live.sort_by_key(|(key, _)| key.digest());
        live
    }

    fn is_live(&self, item: &Item, now: u64) -> bool {
        item.cas > self.flushed_cas && item.expires.is_none_or(|expires| now < expires)
    }
}

fn cost(key: &Key, value: &[u8]) -> usize {
    ENTRY_OVERHEAD + key.as_bytes().len() + value.len()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(name: &str) -> Key {
        Key::new(name.as_bytes()).unwrap()
    }

    #[test]
    fn a_full_store_evicts_what_was_used_longest_ago() {
        let value = Bytes::from(vec![0; 1000]);
        let mut store = Store::new(3 * cost(&key("a"), &value));
        for name in ["a", "b", "c", "c"] {
            store.put(key(name), value.clone(), 0, None, 0).unwrap();
        }
        store.note_read(&key("a"), 0);
        store.put(key("d"), value, 0, None, 0).unwrap();
        let held = ["a", "b", "c", "d"].map(|name| store.peek(&key(name), 0).is_some());
        assert_eq!(held, [true, false, true, true]);
        assert_eq!(store.used, store.capacity);
    }

    #[test]
    fn an_item_larger_than_the_store_evicts_nothing_else() {
        let mut store = Store::new(1000);
        store.put(key("a"), Bytes::new(), 0, None, 0).unwrap();
        assert_eq!(store.put(key("b"), vec![0; 1000].into(), 0, None, 0), None);
        assert!(store.peek(&key("a"), 0).is_some());
    }
}
