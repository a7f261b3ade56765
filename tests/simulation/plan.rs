//! What a seed decides before the run begins.

use std::time::Duration;

use memquorum::config::{Replicas, Settings};
use rand::prelude::*;

use crate::random::Random;

/// Members and spares.
pub const NODES: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Story {
    Calm,
    Faults,
    RollingRestart,
    Resizes,
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub story: Story,
    pub sidecars: usize,
    pub members: usize,
    pub replicas: Replicas,
    pub require_majority: bool,
    pub crawler: bool,
    pub flushes: bool,
    pub skew: Duration,
    pub tombstone_ttl: Duration,
    pub health_interval: Duration,
}

impl Plan {
    pub fn new(random: &mut Random) -> Self {
        let story = match random.random_range(0..10) {
            0 => Story::Calm,
            1 => Story::RollingRestart,
            2 | 3 => Story::Resizes,
            _ => Story::Faults,
        };
        let (members, replicas) = match random.random_range(0..10) {
            0 => (random.random_range(4..=5), Replicas::All),
            draw if draw < 3 || story == Story::Resizes && draw < 8 => {
                (random.random_range(3..=5), Replicas::Count(3))
            }
            _ => (3, Replicas::All),
        };
        Self {
            story,
            sidecars: random.random_range(2..=4),
            members,
            replicas,
            require_majority: false,
            crawler: story != Story::Faults || random.random_ratio(5, 6),
            flushes: random.random_ratio(1, 3),
            skew: Duration::from_micros(random.random_range(100..5000)),
            tombstone_ttl: Duration::from_secs(random.random_range(4..=5)),
            health_interval: Duration::from_millis(*[1000, 5000].choose(random).unwrap()),
        }
    }

    pub fn settings(&self) -> Settings {
        let Self { replicas, require_majority, tombstone_ttl, health_interval, .. } = *self;
        Settings {
            replicas,
            require_majority,
            tombstone_ttl,
            health_interval,
            ..Settings::default()
        }
    }
}
