//! What the arbiters of a worker's latest keys held, so that an update need not read them first.
//!
//! It is only a guess. An update acts on it with a write that is conditional on the CAS value, and
//! reads the replicas in the same round trip. No reply is ever made from it.

use std::time::Duration;

use bytes::Bytes;

use crate::clock::Timestamp;
use crate::consensus::copy::Copy;
use crate::consensus::transaction::{Guess, Recalled};
use crate::protocol::Key;
use crate::timing::RECALLED_FOR;

/// With the next limit, a worker keeps at most 6 MiB. A new key replaces the oldest.
const PLACES: usize = 4096;
/// Of two keys that share a pointer, the earlier is forgotten.
const POINTERS: usize = 4 * PLACES;
/// Of a stored item. The update sends it to the arbiter once more, so a larger one is not worth it.
const LARGEST_ITEM: usize = 1024;
/// For this long after another writer was met on a key, updates of it read first.
const CONTENTION_REMEMBERED: Duration = Duration::from_secs(1);
/// A node that has no room for a reservation drops the key's item. For this long after that, no
/// update reserves its key.
const REFUSAL_REMEMBERED: Duration = Duration::from_secs(10);

/// An arbiter's item.
#[derive(Clone, Copy)]
pub struct Sighting<'a> {
    /// That of the route to its node.
    pub generation: u64,
    /// `None` for a plain write that has yet to be answered.
    pub cas: Option<u64>,
    pub fingerprint: u32,
    /// The stored value, in two parts.
    pub item: [&'a [u8]; 2],
    /// It was the key's current copy at this time, or later.
    pub at: Timestamp,
}

#[derive(Default)]
pub struct RecentCopies {
    /// Filled in turn, which costs a stream of new keys far less than places at random would.
    places: Vec<Place>,
    next: usize,
    /// By the keys' digests. Empty on a thread that serves no clients.
    pointers: Vec<Pointer>,
    /// Until then there are no guesses.
    paused_until: Timestamp,
}

#[derive(Clone, Copy, Default)]
struct Pointer {
    place: u16,
    /// More of the digest, so that most other keys are told apart without a look at the place.
    check: u16,
}

#[derive(Clone, Default)]
struct Place {
    digest: u64,
    /// The key, and then the item.
    bytes: Vec<u8>,
    generation: u64,
    cas: Option<u64>,
    fingerprint: u32,
    key_len: u8,
    at: Timestamp,
    contended_until: Timestamp,
}

impl RecentCopies {
    #[inline]
    pub fn note(&mut self, key: &Key, sighting: Sighting) {
        let (place, [head, tail]) = (self.place_for(key), sighting.item);
        place.bytes.clear();
        if head.len() + tail.len() > LARGEST_ITEM {
            return;
        }
        let parts = [key.as_bytes(), head, tail];
        place.bytes.reserve_exact(parts.iter().map(|part| part.len()).sum());
        for part in parts {
            place.bytes.extend_from_slice(part);
        }
        place.key_len = key.as_bytes().len() as u8;
        (place.generation, place.cas) = (sighting.generation, sighting.cas);
        (place.fingerprint, place.at) = (sighting.fingerprint, sighting.at);
    }

    /// Takes the arbiter's answer to the plain write that was noted with this fingerprint.
    #[inline]
    pub fn note_cas(&mut self, key: &Key, fingerprint: u32, cas: u64) {
        if let Some(place) = self.place_of(key).filter(|place| place.fingerprint == fingerprint) {
            place.cas = Some(cas);
        }
    }

    pub fn note_contention(&mut self, key: &Key, now: Timestamp) {
        if let Some(place) = self.place_of(key) {
            place.contended_until = now + CONTENTION_REMEMBERED;
        }
    }

    pub fn note_refusal(&mut self, now: Timestamp) {
        self.paused_until = now + REFUSAL_REMEMBERED;
    }

    pub fn guess(&mut self, key: &Key, now: Timestamp) -> Guess {
        if now < self.paused_until {
            return Guess::None;
        }
        self.recall(key, now).map_or(Guess::Unseen, |recalled| Guess::Recalled(Box::new(recalled)))
    }

    fn recall(&mut self, key: &Key, now: Timestamp) -> Option<Recalled> {
        let place = self.place_of(key).filter(|place| now.distance(place.at) < RECALLED_FOR)?;
        let (held_key, item) = place.bytes.split_at_checked(place.key_len.into())?;
        if held_key != key.as_bytes() {
            return None;
        }
        Some(Recalled {
            generation: place.generation,
            cas: place.cas?,
            copy: Copy::decode_own(place.fingerprint, Bytes::copy_from_slice(item))?,
            is_contended: now < place.contended_until,
        })
    }

    #[inline]
    fn place_of(&mut self, key: &Key) -> Option<&mut Place> {
        let index = self.find(key)?;
        self.places.get_mut(index)
    }

    /// The key's place, or else the oldest.
    #[inline]
    fn place_for(&mut self, key: &Key) -> &mut Place {
        if let Some(index) = self.find(key) {
            return &mut self.places[index];
        }
        if self.places.is_empty() {
            self.places.resize(PLACES, Place::default());
            self.pointers.resize(POINTERS, Pointer::default());
        }
        let (index, (slot, check)) = (self.next, pointer_of(key));
        self.next = (index + 1) % PLACES;
        self.pointers[slot] = Pointer { place: index as u16, check };
        let place = &mut self.places[index];
        (place.digest, place.contended_until) = (key.digest(), Timestamp::ZERO);
        place
    }

    #[inline]
    fn find(&self, key: &Key) -> Option<usize> {
        let (slot, check) = pointer_of(key);
        let index = self.pointers.get(slot).filter(|pointer| pointer.check == check)?.place.into();
        self.places.get(index).filter(|place: &&Place| place.digest == key.digest()).map(|_| index)
    }
}

/// Where the key's pointer is, and its check.
#[inline]
fn pointer_of(key: &Key) -> (usize, u16) {
    (key.digest() as usize % POINTERS, (key.digest() >> 48) as u16)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::consensus::copy::{Entry, Kind};
    use crate::consensus::version::Version;

    const NOW: Timestamp = Timestamp(1_800_000_000_000_000_000);

    fn note(recent: &mut RecentCopies, key: &Key, nonce: u32, value: &[u8]) -> u32 {
        let entry = Entry { kind: Kind::Value, ..Entry::default() };
        let copy = Copy::plain(Version::plain(NOW, nonce), entry, 3);
        let (header, fingerprint) = (copy.header(), copy.version.fingerprint());
        let item = [header.as_bytes(), value];
        recent.note(key, Sighting { generation: 1, cas: None, fingerprint, item, at: NOW });
        fingerprint
    }

    #[test]
    fn a_write_is_recalled_with_its_own_answer_and_not_for_long() {
        let (mut recent, key) = (RecentCopies::default(), Key::new(b"key").unwrap());
        let (first, second) = (note(&mut recent, &key, 1, b"a"), note(&mut recent, &key, 2, b"b"));
        recent.note_cas(&key, first, 10);
        assert!(recent.recall(&key, NOW).is_none());
        recent.note_cas(&key, second, 11);
        let recalled = recent.recall(&key, NOW).unwrap();
        assert_eq!((recalled.cas, &recalled.copy.entry.value[..]), (11, &b"b"[..]));
        assert!(recent.recall(&key, NOW + RECALLED_FOR).is_none());
        let large = note(&mut recent, &key, 3, &[0; LARGEST_ITEM]);
        recent.note_cas(&key, large, 12);
        assert!(recent.recall(&key, NOW).is_none());
    }

    #[test]
    fn no_number_of_keys_takes_more_than_the_limit() {
        let mut recent = RecentCopies::default();
        for number in 0..40_000_usize {
            let key = Key::new(format!("{number:0250}").as_bytes()).unwrap();
            note(&mut recent, &key, 1, &[0; 2000][..number % 2000]);
        }
        let bytes = recent.places.iter().map(|place| size_of::<Place>() + place.bytes.capacity());
        assert!((1 << 20..6 << 20).contains(&bytes.sum::<usize>()));
    }
}
