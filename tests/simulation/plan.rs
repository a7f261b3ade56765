//! What a seed decides before the run begins.

use std::time::Duration;

use memquorum::config::{DEFAULT_POOL, Migration, Reads, Replicas, Settings, Writes};
use memquorum::embedded::Crawler;
use rand::prelude::*;

use crate::old_server::Abilities;
use crate::random::Random;
use crate::second_pool::{self, SecondPool};
use crate::socket::member;

/// Members and spares. Old servers have the numbers that follow.
pub const NODES: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Story {
    Calm,
    Faults,
    RollingRestart,
    Resizes,
    /// Several nodes fail at once, zones are cut off, and the cluster is resized meanwhile.
    OverlappingFaults,
    /// The sides of a migration are switched amid single faults.
    Migration,
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub story: Story,
    pub sidecars: usize,
    /// In each sidecar. Otherwise it has one or two, drawn when it starts.
    pub workers: Option<usize>,
    pub members: usize,
    pub witness: Option<usize>,
    pub second_pool: Option<SecondPool>,
    pub replicas: Replicas,
    pub require_majority: bool,
    pub reads: Reads,
    pub writes: Writes,
    /// Nodes evict, and refuse an item now and then.
    pub full_nodes: bool,
    /// The share of writes that a full node refuses.
    pub refusals: f64,
    /// One sidecar's clock goes wrong, again and again.
    pub wrong_clocks: bool,
    /// Or else one node's is far off.
    pub wrong_node_clock: bool,
    /// Sidecars are killed every few seconds.
    pub short_lives: bool,
    pub crawler: Crawler,
    pub flushes: bool,
    /// The most that the clocks of two sidecars' hosts differ.
    pub skew: Duration,
    pub health_interval: Duration,
    /// Empty without a migration.
    pub old_servers: Vec<Abilities>,
}

impl Plan {
    pub fn new(random: &mut Random) -> Self {
        let story = match random.random_range(0..12) {
            0 => Story::Calm,
            1 => Story::RollingRestart,
            2 | 3 => Story::Resizes,
            4..8 => Story::OverlappingFaults,
            _ => Story::Faults,
        };
        let (members, replicas) = match random.random_range(0..10) {
            0 => (random.random_range(4..=5), Replicas::All),
            draw if draw < 3 || story == Story::Resizes && draw < 8 => {
                (random.random_range(3..=5), Replicas::Count(3))
            }
            _ => (3, Replicas::All),
        };
        let wrong_clock = random.random_range(0..10);
        // Drawn from a copy, so that it has no effect on a scene, which chooses these for itself.
        let variant = Random::from_rng(&mut random.clone()).random_range(0..10);
        Self {
            story,
            witness: (variant < 2).then_some(2),
            second_pool: match variant {
                2 => Some(SecondPool::Replicated),
                3 => Some(SecondPool::PlainCache),
                _ => None,
            },
            sidecars: random.random_range(2..=4),
            workers: None,
            members,
            replicas,
            require_majority: story == Story::OverlappingFaults || random.random_ratio(3, 4),
            reads: match story != Story::OverlappingFaults && random.random_ratio(1, 8) {
                true => Reads::One,
                false => Reads::Majority,
            },
            full_nodes: random.random_ratio(1, 3),
            refusals: 0.003,
            wrong_clocks: wrong_clock < 2,
            wrong_node_clock: wrong_clock == 2,
            short_lives: random.random_ratio(1, 5),
            crawler: match random.random_range(0..12) {
                0..3 => Crawler::Off,
                3 => Crawler::Hidden,
                _ => Crawler::On,
            },
            flushes: random.random_ratio(1, 3),
            skew: Duration::from_millis(*[2, 50, 500, 5000].choose(random).unwrap()),
            health_interval: Duration::from_millis(*[1000, 5000].choose(random).unwrap()),
            writes: if random.random() { Writes::All } else { Writes::Majority },
            old_servers: Vec::new(),
        }
    }

    pub fn for_migration(random: &mut Random) -> Self {
        let plan = Self::new(random);
        let abilities = Abilities {
            tells_ttls: random.random_ratio(2, 3),
            lists_keys: random.random_ratio(2, 3),
            is_proxy: random.random_ratio(2, 5),
        };
        let old_servers = vec![abilities; random.random_range(1..=2)];
        Self { story: Story::Migration, old_servers, second_pool: None, ..plan }
    }

    /// How many nodes there are, with the spares and those of every pool.
    pub fn hosts(&self) -> usize {
        self.second_pool.map_or(NODES, |_| second_pool::NODES.end)
    }

    /// Then an item that is imported may outlast its TTL.
    pub fn assumes_ttls(&self) -> bool {
        self.old_servers.iter().any(|server| !server.tells_ttls)
    }

    pub fn settings(&self) -> Settings {
        let Self { replicas, require_majority, reads, health_interval, .. } = *self;
        let from: Vec<_> = (0..self.old_servers.len()).map(|i| member(NODES + i).address).collect();
        let assumed_ttl = Migration::DEFAULT_ASSUMED_TTL;
        let migration = Migration { to: DEFAULT_POOL.into(), from, tls: false, assumed_ttl };
        Settings {
            migration: Some(migration).filter(|migration| !migration.from.is_empty()),
            routes: self.second_pool.map(|_| SecondPool::routes()).unwrap_or_default(),
            replicas,
            require_majority,
            intended_copies: match replicas {
                Replicas::All => None,
                Replicas::Count(count) => Some(count),
            },
            reads,
            writes: self.writes,
            health_interval,
            ..Settings::default()
        }
    }
}
