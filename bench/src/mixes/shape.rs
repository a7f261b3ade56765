//! The traffic of five of Twitter's cache clusters.
//!
//! The sizes, commonest TTL, Zipf alpha and mix of each are rounded from the table that Twitter
//! published with its cache traces: Juncheng Yang, Yao Yue and K. V. Rashmi, OSDI 2020;
//! <https://github.com/twitter/cache-trace>, `stat/2020Mar.md`, CC-BY 4.0. The numbers of keys are
//! our own.

use std::net::SocketAddr;

use crate::rig::Client;

/// So many of the most popular keys exist at the start.
const FILLED: u64 = 50_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verb {
    Get,
    Set,
    Add,
    /// A `gets`, and then a `cas` if that hits.
    Cas,
    /// An `incr`, and then an `add` if that misses.
    Incr,
    Delete,
}

/// `incr` fails on a value that is no number, so counters are keys of their own.
#[derive(Clone, Copy)]
pub enum Kind {
    Value,
    Counter,
}

pub struct Shape {
    pub name: &'static str,
    key_len: usize,
    value_len: usize,
    pub ttl: i64,
    pub zipf_alpha: f64,
    pub weights: &'static [(Verb, u32)],
    /// More than `FILLED` where an `add` should be able to find a new key.
    pub keys: u64,
}

pub const SHAPES: [Shape; 5] = [
    Shape {
        name: "cluster14",
        key_len: 96,
        value_len: 414,
        ttl: 86_400,
        zipf_alpha: 1.30,
        weights: &[(Verb::Get, 65), (Verb::Delete, 22), (Verb::Set, 13)],
        keys: FILLED,
    },
    Shape {
        name: "cluster21",
        key_len: 25,
        value_len: 1,
        ttl: 7920,
        zipf_alpha: 0.05,
        weights: &[(Verb::Add, 100)],
        keys: 100_000_000,
    },
    Shape {
        name: "cluster23",
        key_len: 35,
        value_len: 224,
        ttl: 120,
        zipf_alpha: 0.27,
        weights: &[(Verb::Set, 31), (Verb::Get, 36), (Verb::Incr, 30), (Verb::Delete, 2)],
        keys: FILLED,
    },
    Shape {
        name: "cluster40",
        key_len: 44,
        value_len: 155,
        ttl: 28_800,
        zipf_alpha: 0.86,
        weights: &[(Verb::Set, 50), (Verb::Get, 50)],
        keys: FILLED,
    },
    Shape {
        name: "cluster52",
        key_len: 20,
        value_len: 273,
        ttl: 86_400,
        zipf_alpha: 1.21,
        weights: &[(Verb::Get, 91), (Verb::Add, 4), (Verb::Cas, 2)],
        keys: 1_000_000,
    },
];

impl Shape {
    pub fn weight(&self, verb: Verb) -> u32 {
        self.weights.iter().find(|(known, _)| *known == verb).map_or(0, |&(_, weight)| weight)
    }

    /// The most popular key has rank 1.
    pub fn key(&self, kind: Kind, rank: u64) -> String {
        let prefix = match kind {
            Kind::Value => 'v',
            Kind::Counter => 'c',
        };
        format!("{prefix}{rank:0digits$}", digits = self.key_len - 1)
    }

    pub fn value(&self, kind: Kind) -> String {
        match kind {
            Kind::Value => "v".repeat(self.value_len),
            Kind::Counter => "1".into(),
        }
    }

    pub fn fill(&self, address: SocketAddr) {
        let mut client = Client::connect(address);
        let mut fill = |kind| {
            let items = (1..=FILLED).map(|rank| (self.key(kind, rank), Some(self.value(kind))));
            client.write_all(&items.collect(), 0, self.ttl);
        };
        fill(Kind::Value);
        if self.weight(Verb::Incr) > 0 {
            fill(Kind::Counter);
        }
    }
}
