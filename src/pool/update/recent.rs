//! What the replicas of a worker's latest keys held, so that an update need not read them first.
//!
//! It is only a guess. An update acts on it with writes that are conditional on the CAS values.

use std::time::Duration;

use bytes::Bytes;
use hashbrown::HashTable;
use smallvec::SmallVec;

use crate::clock::Timestamp;
use crate::consensus::copy::{Copy, is_arbiters};
use crate::consensus::transaction::{Guess, LARGEST_OFFER, Recalled};
use crate::node::Found;
use crate::protocol::Key;

/// With the next limit, a worker keeps about 4 MiB. A new key replaces the oldest.
const PLACES: usize = 1 << 14;
const LOG_BYTES: usize = 2 << 20;
/// A wrong guess costs a round trip, and the older a guess is, the likelier that is.
const RECALLED_FOR: Duration = Duration::from_secs(30);
/// For this long after another writer was met on a key, updates of it read first.
const CONTENTION_REMEMBERED: Duration = Duration::from_secs(10);
/// A node that has no room for an offer drops the key's item. For this long after that, no update
/// makes a guess.
const REFUSAL_REMEMBERED: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct RecentCopies {
    /// Filled in turn, which costs a stream of new keys far less than places at random would.
    places: Vec<Place>,
    next: usize,
    /// The indexes of the places, by their keys' digests.
    indexes: HashTable<u16>,
    /// Each key, followed by its arbiter's item. It is written over from the start when it is full.
    log: Vec<u8>,
    /// How much has ever been written to it, or passed over at its end.
    logged: usize,
    /// Until then there are no guesses.
    paused_until: Timestamp,
    /// Once these could have filled every place, plain writes are not kept until the next update.
    writes_since_guess: usize,
}

/// A place, for as long as it has one version.
#[derive(Clone, Copy)]
pub struct PlaceId {
    index: u16,
    fingerprint: u32,
}

#[derive(Default)]
struct Place {
    digest: u64,
    fingerprint: u32,
    size: u32,
    /// The arbiter, and what `logged` was when its item went into the log.
    arbiter: Option<(u64, usize)>,
    holders: SmallVec<[(u64, u64); 3]>,
    is_own: bool,
    at: Timestamp,
    contended_until: Timestamp,
}

/// Replicas are named by the generations of their routes.
impl RecentCopies {
    /// Takes a plain write as it goes out, in two parts. `None` if it would be of no use.
    #[inline]
    pub fn note_write(
        &mut self,
        key: &Key,
        fingerprint: u32,
        item: [&[u8]; 2],
        arbiter: u64,
        now: Timestamp,
    ) -> Option<PlaceId> {
        if self.writes_since_guess == PLACES {
            return None;
        }
        self.writes_since_guess += 1;
        self.keep(key, fingerprint, item, arbiter, now)
    }

    /// `None` if the item is too large.
    fn keep(
        &mut self,
        key: &Key,
        fingerprint: u32,
        item: [&[u8]; 2],
        arbiter: u64,
        now: Timestamp,
    ) -> Option<PlaceId> {
        let size = item[0].len() + item[1].len();
        if size > LARGEST_OFFER && self.find(key).is_none() {
            return None;
        }
        let place = self.place_for(key, fingerprint, size, now);
        self.log(place, key, item, arbiter).then_some(place)
    }

    /// Takes a replica's answer to that write.
    #[inline]
    pub fn note_holder(&mut self, id: PlaceId, replica: u64, cas: u64) {
        let place = &mut self.places[usize::from(id.index)];
        if place.fingerprint == id.fingerprint {
            place.is_own |= place.holders.is_empty();
            place.add_holder(replica, cas);
        }
    }

    /// Takes a replica's answer to a read, with its value or its size.
    pub fn note_read(&mut self, key: &Key, replica: u64, item: &Found, now: Timestamp) {
        let id = self.place_for(key, item.flags, item.value.len().max(item.size as usize), now);
        self.places[usize::from(id.index)].add_holder(replica, item.cas);
        if is_arbiters(item) {
            self.log(id, key, [&item.value, &[]], replica);
        }
    }

    /// Takes what an update has left.
    pub fn note(&mut self, key: &Key, recalled: &Recalled, now: Timestamp) {
        let Recalled { arbiter, holders, copy, is_own } = recalled;
        let (header, fingerprint) = (copy.header(), copy.version.fingerprint());
        let item = [header.as_bytes(), &copy.entry.value];
        if let Some(id) = self.keep(key, fingerprint, item, *arbiter, now) {
            let place = &mut self.places[usize::from(id.index)];
            place.holders.clone_from(holders);
            place.is_own = *is_own;
        }
    }

    pub fn note_contention(&mut self, key: &Key, now: Timestamp) {
        if let Some(index) = self.find(key) {
            self.places[index].contended_until = now + CONTENTION_REMEMBERED;
        }
    }

    pub fn note_refusal(&mut self, now: Timestamp) {
        self.paused_until = now + REFUSAL_REMEMBERED;
    }

    pub fn guess(&mut self, key: &Key, now: Timestamp) -> Guess {
        self.writes_since_guess = 0;
        let index = self.find(key).filter(|&index| self.places[index].arbiter.is_some());
        if now < self.paused_until || index.is_some_and(|it| now < self.places[it].contended_until)
        {
            return Guess::None;
        }
        let recalled = index.and_then(|index| self.recall(index, key, now));
        recalled.map_or(Guess::Unseen, |recalled| Guess::Recalled(Box::new(recalled)))
    }

    fn recall(&mut self, index: usize, key: &Key, now: Timestamp) -> Option<Recalled> {
        let place = &mut self.places[index];
        let (arbiter, start) = place.arbiter?;
        if self.logged - start > LOG_BYTES || now.distance(place.at) >= RECALLED_FOR {
            return None;
        }
        let item = self.log.get(start % LOG_BYTES..)?.strip_prefix(key.as_bytes())?;
        let item = Bytes::copy_from_slice(item.get(..place.size as usize)?);
        Some(Recalled {
            arbiter,
            holders: place.holders.clone(),
            copy: Copy::decode_own(place.fingerprint, item)?,
            is_own: std::mem::take(&mut place.is_own),
        })
    }

    /// Keeps the arbiter's item, and tells whether it was small enough.
    #[inline]
    fn log(&mut self, id: PlaceId, key: &Key, [head, tail]: [&[u8]; 2], arbiter: u64) -> bool {
        let length = key.as_bytes().len() + head.len() + tail.len();
        if head.len() + tail.len() > LARGEST_OFFER {
            return false;
        }
        if self.logged % LOG_BYTES + length > LOG_BYTES {
            self.logged = self.logged.next_multiple_of(LOG_BYTES);
        }
        self.places[usize::from(id.index)].arbiter = Some((arbiter, self.logged));
        for part in [key.as_bytes(), head, tail] {
            self.log[self.logged % LOG_BYTES..][..part.len()].copy_from_slice(part);
            self.logged += part.len();
        }
        true
    }

    /// The key's place, or else the oldest. It keeps what it had only if that was the same copy.
    #[inline]
    fn place_for(&mut self, key: &Key, fingerprint: u32, size: usize, now: Timestamp) -> PlaceId {
        let index = self.find(key).unwrap_or_else(|| self.take_oldest(key));
        let (place, size) = (&mut self.places[index], size as u32);
        if (place.fingerprint, place.size) != (fingerprint, size) {
            (place.fingerprint, place.size) = (fingerprint, size);
            (place.arbiter, place.is_own) = (None, false);
            place.holders.clear();
        }
        place.at = now;
        PlaceId { index: index as u16, fingerprint }
    }

    #[inline]
    fn take_oldest(&mut self, key: &Key) -> usize {
        // A thread that serves no clients never gets here.
        if self.log.is_empty() {
            (self.indexes, self.log) = (HashTable::with_capacity(2 * PLACES), vec![0; LOG_BYTES]);
        }
        let (index, place) = (self.next, Place { digest: key.digest(), ..Place::default() });
        self.next = (index + 1) % PLACES;
        match self.places.get_mut(index) {
            Some(oldest) => {
                let digest = std::mem::replace(oldest, place).digest;
                if let Ok(entry) = self.indexes.find_entry(digest, |&it| usize::from(it) == index) {
                    entry.remove();
                }
            }
            None => self.places.push(place),
        }
        let digest_of = |&index: &u16| self.places[usize::from(index)].digest;
        self.indexes.insert_unique(key.digest(), index as u16, digest_of);
        index
    }

    #[inline]
    fn find(&self, key: &Key) -> Option<usize> {
        let is_its = |&index: &u16| self.places[usize::from(index)].digest == key.digest();
        self.indexes.find(key.digest(), is_its).map(|&index| index.into())
    }
}

impl Place {
    #[inline]
    fn add_holder(&mut self, replica: u64, cas: u64) {
        match self.holders.iter_mut().find(|(known, _)| *known == replica) {
            Some((_, known)) => *known = cas,
            None => self.holders.push((replica, cas)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::consensus::copy::{Entry, Kind};
    use crate::consensus::version::Version;

    const NOW: Timestamp = Timestamp(1_800_000_000_000_000_000);

    fn write(recent: &mut RecentCopies, key: &Key, nonce: u32, value: &[u8]) -> Option<PlaceId> {
        let entry = Entry { kind: Kind::Value, ..Entry::default() };
        let copy = Copy::plain(Version::plain(NOW, nonce), entry, 3);
        let (header, fingerprint) = (copy.header(), copy.version.fingerprint());
        recent.note_write(key, fingerprint, [header.as_bytes(), value], 1, NOW)
    }

    fn recall(recent: &mut RecentCopies, key: &Key, now: Timestamp) -> Option<Box<Recalled>> {
        if let Guess::Recalled(recalled) = recent.guess(key, now) { Some(recalled) } else { None }
    }

    #[test]
    fn a_write_is_recalled_with_its_own_answers_and_not_for_long() {
        let (mut recent, key) = (RecentCopies::default(), Key::new(b"key").unwrap());
        let first = write(&mut recent, &key, 1, b"a").unwrap();
        let second = write(&mut recent, &key, 2, b"b").unwrap();
        recent.note_holder(first, 1, 10);
        recent.note_holder(second, 2, 11);
        let recalled = recall(&mut recent, &key, NOW).unwrap();
        assert_eq!(recalled.holders[..], [(2, 11)]);
        assert_eq!(recalled.copy.entry.value, "b");
        assert!(recall(&mut recent, &key, NOW + RECALLED_FOR).is_none());
        assert!(write(&mut recent, &key, 3, &[0; LARGEST_OFFER]).is_none());
        assert!(recall(&mut recent, &key, NOW).is_none());
    }

    #[test]
    fn only_one_update_may_act_as_the_writer_of_a_version() {
        let (mut recent, key) = (RecentCopies::default(), Key::new(b"key").unwrap());
        let place = write(&mut recent, &key, 1, b"a").unwrap();
        recent.note_holder(place, 1, 10);
        assert!(recall(&mut recent, &key, NOW).unwrap().is_own);
        recent.note_holder(place, 2, 11);
        assert!(!recall(&mut recent, &key, NOW).unwrap().is_own);
    }

    #[test]
    fn a_worker_that_has_no_updates_stops_keeping_writes_until_it_has_one() {
        let (mut recent, key) = (RecentCopies::default(), Key::new(b"key").unwrap());
        let kept = (0..2 * PLACES).filter_map(|_| write(&mut recent, &key, 1, b"a")).count();
        assert_eq!(kept, PLACES);
        recent.guess(&key, NOW);
        assert!(write(&mut recent, &key, 2, b"b").is_some());
    }

    #[test]
    fn a_key_is_recalled_with_its_own_value_or_not_at_all_however_many_follow_it() {
        let mut recent = RecentCopies::default();
        let key = |number: usize| Key::new(format!("{number:0100}").as_bytes()).unwrap();
        let value = |number: usize| vec![number as u8; number % 900];
        for number in 0..40_000 {
            recent.guess(&key(number), NOW);
            write(&mut recent, &key(number), 1, &value(number));
        }
        let is_recalled = |&number: &usize| {
            let recalled = recall(&mut recent, &key(number), NOW);
            recalled.inspect(|it| assert_eq!(it.copy.entry.value, value(number))).is_some()
        };
        assert!((3000..4000).contains(&(0..40_000).filter(is_recalled).count()));
        assert!(recent.places.capacity() * size_of::<Place>() + recent.log.len() < 4 << 20);
    }
}
