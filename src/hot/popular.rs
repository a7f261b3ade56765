//! The most requested keys, estimated from a sample in a table of fixed size.

use std::sync::Mutex;
use std::time::Duration;

use crate::clock::Timestamp;
use crate::protocol::Key;
use crate::status::HotKey;
use crate::sync::lock;

const TRACKED: usize = 128;
const SHOWN: usize = 20;
/// On average, one request in this many is counted.
const SAMPLE: u32 = 16;
const HALF_LIFE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Popular(Mutex<Table>);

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

impl Popular {
    /// Counts a sampled request, and returns how many to pass over before the next.
    pub fn count(&self, key: &Key, now: Timestamp, random: u32) -> u32 {
        let table = &mut *lock(&self.0);
        let halvings = now.since(table.halved_at).as_secs() / HALF_LIFE.as_secs();
        if halvings > 0 {
            table.halved_at = now;
            table.counts.retain_mut(|count| {
                count.own >>= halvings.min(63);
                count.inherited >>= halvings.min(63);
                count.own > 0
            });
        }
        let fresh = |inherited| Count { key: key.clone(), own: 1, inherited };
        if let Some(count) = table.counts.iter_mut().find(|count| count.key == *key) {
            count.own += 1;
        } else if table.counts.len() < TRACKED {
            table.counts.push(fresh(0));
        } else if let Some(least) = table.counts.iter_mut().min_by_key(|c| c.own + c.inherited) {
            *least = fresh(least.own + least.inherited);
        }
        random % (2 * SAMPLE - 1)
    }

    pub fn hottest(&self) -> Vec<HotKey> {
        let shown = |count: &Count| HotKey {
            key: count.key.as_bytes().escape_ascii().to_string(),
            requests: count.own * u64::from(SAMPLE),
        };
        let mut keys: Vec<HotKey> = lock(&self.0).counts.iter().map(shown).collect();
        keys.sort_by_key(|key| std::cmp::Reverse(key.requests));
        keys.truncate(SHOWN);
        keys
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hot_key_stands_out_among_many_cold_ones_until_it_cools() {
        let popular = Popular::default();
        let count = |name: String, now| popular.count(&Key::new(name.as_bytes()).unwrap(), now, 0);
        for i in 0..20_000 {
            count(
                if i > 5000 && i % 20 == 0 { "hot".into() } else { format!("cold:{i}") },
                Timestamp(0),
            );
        }
        assert_eq!(popular.hottest()[0].key, "hot");
        assert_eq!(lock(&popular.0).counts.len(), TRACKED);
        count("later".into(), Timestamp::from_secs(3600));
        assert_eq!(popular.hottest(), [HotKey { key: "later".into(), requests: SAMPLE.into() }]);
    }
}
