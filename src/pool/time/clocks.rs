//! What the clocks that a sidecar can read say of a time.

use std::ops::RangeInclusive;
use std::time::Duration;

use tokio::time::Instant;

use crate::clock::Timestamp;
use crate::node::Stats;
use crate::timing::{NODE_TIME_AHEAD, NODE_TIME_BEHIND};

/// The `time` in a node's `stats`, which it gave at some point between two instants.
#[derive(Clone, Copy, Debug)]
pub struct NodeTime {
    pub time: Timestamp,
    pub asked: Instant,
    pub answered: Instant,
}

impl NodeTime {
    pub fn new(stats: &Stats, asked: Instant) -> Option<Self> {
        let time = Timestamp::from_secs(stats.number("time")?);
        Some(Self { time, asked, answered: Instant::now() })
    }

    /// Where the true time lies at this instant, if the node's clock is sound.
    fn range(&self, at: Instant) -> RangeInclusive<Timestamp> {
        self.time - NODE_TIME_AHEAD + (at - self.answered)
            ..=self.time + NODE_TIME_BEHIND + (at - self.asked)
    }
}

/// The clocks at one instant, each as the range of times that it allows.
pub struct Clocks {
    nodes: Vec<RangeInclusive<Timestamp>>,
    host: RangeInclusive<Timestamp>,
}

impl Clocks {
    /// The host's clock is treated as no more precise than a node's.
    pub fn new(nodes: &[NodeTime], host: Timestamp, at: Instant) -> Self {
        let width = NODE_TIME_AHEAD + NODE_TIME_BEHIND;
        let nodes = nodes.iter().map(|node| node.range(at)).collect();
        Self { nodes, host: host - width..=host + width }
    }

    /// Whether a majority rules out all within `margin` of `time`.
    pub fn refute(&self, time: Timestamp, margin: Duration) -> bool {
        self.is_majority(|range| !allows(range, time, margin))
    }

    pub fn confirm(&self, time: Timestamp, margin: Duration) -> bool {
        self.is_majority(|range| allows(range, time, margin))
    }

    /// The latest time that a node has shown and a majority allows.
    pub fn estimate(&self) -> Option<Timestamp> {
        let shown = self.nodes.iter().map(|range| *range.start() + NODE_TIME_AHEAD);
        shown.filter(|&time| self.confirm(time, Duration::ZERO)).max()
    }

    /// One clock alone is never a majority. The host's only breaks a tie between nodes, since one
    /// of them may run on this host and have its time from the same clock.
    fn is_majority(&self, says: impl Fn(&RangeInclusive<Timestamp>) -> bool) -> bool {
        let nodes = self.nodes.iter().filter(|range| says(range)).count();
        let host = usize::from(says(&self.host));
        nodes + host >= 2 && 2 * nodes + host > self.nodes.len()
    }
}

fn allows(range: &RangeInclusive<Timestamp>, time: Timestamp, margin: Duration) -> bool {
    *range.start() <= time + margin && time - margin <= *range.end()
}
