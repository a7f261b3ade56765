//! The random parts of commands, drawn from few enough values that they collide.

use std::time::{SystemTime, UNIX_EPOCH};

use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use super::peer::{Cas, TTL_STEP};

pub struct Dice {
    rng: SmallRng,
    seed: u64,
    /// Whether the reference is memcached 1.6.45 or later.
    pub recent: bool,
}

impl Dice {
    pub fn new(seed: u64, recent: bool) -> Self {
        Self { rng: SmallRng::seed_from_u64(seed), seed, recent }
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices.choose(&mut self.rng).unwrap().clone()
    }

    pub fn one_in(&mut self, times: u32) -> bool {
        self.rng.random_ratio(1, times)
    }

    pub fn shuffle<T>(&mut self, items: &mut [T]) {
        items.shuffle(&mut self.rng);
    }

    pub fn key(&mut self) -> String {
        match self.rng.random_range(0..8) {
            0 => format!("{:0250}", self.seed),
            n => format!("{}:{}", ["a", "b", "%20\u{e9}"][n % 3], self.seed),
        }
    }

    /// A key that only the binary protocol and base64 can carry.
    pub fn raw_key(&mut self) -> String {
        format!("{} \r\nflush_all\r\n\0", self.seed)
    }

    pub fn value(&mut self) -> String {
        match self.rng.random_range(0..400) {
            0 => "x".repeat(20_000),
            1..200 => self.number().to_string(),
            // Older releases take a counter of 2^63 or more for negative if there is a minus sign
            // anywhere behind it, even one left in that memory by an earlier item.
            200..225 if self.recent => "-1".to_owned(),
            _ => self.pick(&["", "word", "a\r\nEND\r\n", "7 ", " 7", "7x", "007"]).to_owned(),
        }
    }

    pub fn number(&mut self) -> u64 {
        self.pick(&[0, 1, 1, 2, 9, 10, 1000, 1 << 63, u64::MAX])
    }

    pub fn flags(&mut self) -> u32 {
        self.pick(&[0, 0, 1, 77, u32::MAX])
    }

    /// An expiry that outlasts the test: never, relative or absolute.
    pub fn lasting_ttl(&mut self) -> i64 {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as i64;
        self.pick(&[0, 0, TTL_STEP, 2 * TTL_STEP, 30 * 24 * 3600, now + 3 * TTL_STEP])
    }

    /// Now and then one that is past, spelled as a negative number or as a time in 1970.
    pub fn ttl(&mut self) -> i64 {
        if self.one_in(10) { self.pick(&[-1, 30 * 24 * 3600 + 1]) } else { self.lasting_ttl() }
    }

    pub fn cas(&mut self) -> Cas {
        let ago = self.pick(&[0, 0, 0, 1, 2]);
        self.pick(&[
            Cas::Seen(ago),
            Cas::Seen(ago),
            Cas::Seen(ago),
            Cas::Is(0),
            Cas::Is(1),
            Cas::Is(u64::MAX),
        ])
    }
}
