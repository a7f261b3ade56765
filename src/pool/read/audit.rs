//! Keeping an eye on the replicas that a read did not need.
//!
//! After a hit, the worker also asks the other replicas for their fingerprints, unless it has lately
//! done so for that version. Nobody waits for these *audits*, so they are sent in batches. They count
//! as a use of the item, so a full node keeps what is being read even if reads prefer other nodes. A
//! replica that differs is repaired in the background.

use std::cell::{Cell, RefCell};
use std::hint::black_box;
use std::rc::{Rc, Weak};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::mpsc::Receiver;
use tokio::task::spawn_local;
use tokio::time::sleep;

use super::outline::{Outline, by_size, outline};
use crate::clock::Timestamp;
use crate::consensus::ring::RingIndex;
use crate::consensus::view::Joining;
use crate::node::{Answer, Command, Listener, Patience, Want};
use crate::pool::context::Context;
use crate::pool::peers::Peer;
use crate::pool::update::driver::reconcile;
use crate::protocol::Key;

/// A key that keeps being read is audited once in 2 to the power of this many nanoseconds. That is
/// about a minute while the nodes have room, and 4 seconds once one has had to evict.
const PERIOD_BITS: u32 = 36;
const PERIOD_BITS_WHEN_FULL: u32 = 32;
const BUCKETS: usize = 1 << 16;
/// A batch is sent this long after its first hit, or when it is full.
const BATCH_WAIT: Duration = Duration::from_millis(5);
const LARGEST_BATCH: usize = 256;
const LOOKUPS_AT_ONCE: usize = 64;
/// Past this, keys that differ are left for their next audit.
pub const MOST_SUSPECTS: usize = 4096;
/// Most differences are writes that are under way, and are over by then.
const REPAIR_AFTER: Duration = Duration::from_millis(10);
const REPAIRS_AT_ONCE: usize = 64;

/// A hit that some replicas were not asked about.
#[derive(Clone)]
pub struct Hit {
    pub key: Key,
    pub fingerprint: u32,
    /// The first three. Any more are asked again.
    pub asked: [RingIndex; 3],
}

pub struct Auditor {
    context: Rc<Context>,
    recent: RecentAudits,
    /// Those that have yet to be looked up in `recent`.
    hits: RefCell<Vec<Hit>>,
    due: RefCell<Vec<Hit>>,
    has_timer: Cell<bool>,
}

impl Auditor {
    pub fn new(context: Rc<Context>) -> Rc<Self> {
        Rc::new(Self {
            context,
            recent: RecentAudits::new(),
            hits: RefCell::default(),
            due: RefCell::default(),
            has_timer: Cell::new(false),
        })
    }

    #[inline]
    pub fn note(self: &Rc<Self>, hit: Hit) {
        self.hits.borrow_mut().push(hit);
        if self.hits.borrow().len() == LOOKUPS_AT_ONCE {
            self.send_if_due(LARGEST_BATCH);
        } else if !self.has_timer.replace(true) {
            let auditor = self.clone();
            spawn_local(async move {
                sleep(BATCH_WAIT).await;
                auditor.has_timer.set(false);
                auditor.send_if_due(1);
            });
        }
    }

    /// Looks the hits up, and sends the audits that are due if there are `at_least` so many.
    fn send_if_due(&self, at_least: usize) {
        let (mut hits, mut due) = (self.hits.borrow_mut(), self.due.borrow_mut());
        let (now, is_full) = (self.context.now(), self.context.peers().view.has_evicted);
        self.recent.fetch(hits.iter().map(|hit| &hit.key));
        let is_due = |hit: &&Hit| self.recent.take_turn(&hit.key, hit.fingerprint, now, is_full);
        due.extend(hits.iter().filter(is_due).cloned());
        hits.clear();
        if due.len() >= at_least {
            self.send(std::mem::take(&mut due));
        }
    }

    fn send(&self, hits: Vec<Hit>) {
        let peers = self.context.peers();
        let batch = Rc::new(Batch { context: self.context.clone(), hits });
        for (Hit { key, asked, .. }, id) in batch.hits.iter().zip(0..) {
            let replicas = peers.view.own_ring().ring.replicas(key).iter();
            let others = replicas.filter(|place| !asked.contains(place));
            for Peer { link, .. } in others.filter_map(|&place| peers.trusted(place)) {
                if !link.is_backed_up() {
                    link.send(
                        Command::Get(key, Want::Flags),
                        Some(batch.clone()),
                        id,
                        Patience::Wait,
                    );
                }
            }
        }
    }
}

/// Audits that have been sent. An answer's id is its hit's place.
struct Batch {
    context: Rc<Context>,
    hits: Vec<Hit>,
}

impl Listener for Batch {
    fn answered(self: Rc<Self>, id: u64, answer: Answer) {
        let Hit { key, fingerprint, .. } = &self.hits[id as usize];
        let differs = match answer {
            Answer::Done(found) => found.flags != *fingerprint,
            answer => answer == Answer::No,
        };
        if differs {
            self.context.repair_soon(key);
        }
    }
}

/// The versions that were audited lately, as tags of 16 bits. A full bucket costs an audit, and
/// equal tags rarely put one off.
struct RecentAudits(Box<[Cell<Bucket>]>);

/// The newest first.
type Bucket = [u16; 4];

impl RecentAudits {
    fn new() -> Self {
        Self(vec![Cell::default(); BUCKETS].into())
    }

    /// Brings the keys' buckets into the processor's cache. In so short a loop, the waits overlap.
    fn fetch<'a>(&self, keys: impl Iterator<Item = &'a Key>) {
        black_box(keys.fold(0, |all, key| all ^ self.cell(key).get()[0]));
    }

    /// Whether an audit is due, which then counts as made.
    fn take_turn(&self, key: &Key, fingerprint: u32, now: Timestamp, is_full: bool) -> bool {
        let bits = if is_full { PERIOD_BITS_WHEN_FULL } else { PERIOD_BITS };
        // Each key's periods begin at a moment of its own.
        let period = now.0.wrapping_add(key.digest()) >> bits;
        let tag = (period ^ u64::from(fingerprint)) as u16;
        let bucket @ [first, second, third, _] = self.cell(key).get();
        let is_due = !bucket.contains(&tag);
        if is_due {
            self.cell(key).set([tag, first, second, third]);
        }
        is_due
    }

    #[inline]
    fn cell(&self, key: &Key) -> &Cell<Bucket> {
        &self.0[key.digest() as usize % BUCKETS]
    }
}

/// Repairs the keys that are given to [`Context::repair_soon`], for as long as the context lasts.
pub async fn repair_suspects(context: Weak<Context>, mut suspects: Receiver<Key>) {
    while let Some(first) = suspects.recv().await {
        let mut keys = vec![first];
        sleep(REPAIR_AFTER).await;
        keys.extend(std::iter::from_fn(|| suspects.try_recv().ok()).take(MOST_SUSPECTS));
        keys.sort_unstable_by_key(Key::digest);
        keys.dedup();
        let Some(context) = context.upgrade() else { return };
        for keys in keys.chunks(REPAIRS_AT_ONCE) {
            let mut differing = outline(&context, keys).await;
            differing.retain(|(_, outline)| matches!(outline, Outline::Unsettled { .. }));
            for run in by_size(&differing) {
                join_all(run.iter().map(|(key, _)| reconcile(&context, key, Joining::Spare))).await;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(millis: u64) -> Timestamp {
        Timestamp::from_secs(1_800_000_000) + Duration::from_millis(millis)
    }

    #[test]
    fn a_key_is_audited_again_when_it_changes_or_a_period_has_passed() {
        for (is_full, span) in [(true, 42_950), (false, 687_195)] {
            let (recent, key) = (RecentAudits::new(), Key::new(b"key").unwrap());
            let is_due = |millis: &u64| recent.take_turn(&key, 7, at(*millis), is_full);
            assert_eq!((0..span).filter(is_due).count(), 11);
            assert!(recent.take_turn(&key, 0x7000, at(span), is_full));
        }
    }

    #[test]
    fn many_keys_that_are_read_in_turn_seldom_push_each_other_out() {
        let keys = Vec::from_iter((0..50_000).flat_map(|n| Key::new(format!("k{n}").as_bytes())));
        let recent = RecentAudits::new();
        let round = || keys.iter().filter(|key| recent.take_turn(key, 7, at(0), true)).count();
        assert!(round() > 49_990);
        assert!(round() < 500);
    }
}
