//! Which time a sidecar goes by.

use std::time::Duration;

use super::clocks::Clocks;
use super::tick::Bounds;
use crate::clock::Timestamp;
use crate::consensus::quorum::majority_of;
use crate::timing::{CLOCK_SKEW, CLOCKS_AGREE, NODE_TICK, NODE_TIME_MARGIN};

/// How far a sidecar moves towards its host's clock each time. That keeps the cluster's time near
/// the true one, in steps too small to part the sidecars.
const SLEW: Duration = Duration::from_millis(1);

/// What a sidecar knows of the time at one instant.
pub struct Evidence {
    /// Its own time, unless that has yet to be set.
    pub own: Option<Timestamp>,
    pub host: Timestamp,
    pub clocks: Clocks,
    /// How many nodes keep the time, and what the marks say on those whose ticks it has seen.
    pub nodes: usize,
    pub marks: Vec<Bounds>,
}

impl Evidence {
    pub fn time(&self) -> Timestamp {
        let is_sound = |time: Timestamp| !self.clocks.refute(time, NODE_TIME_MARGIN);
        let is_host_sound = !self.clocks.refute(self.host, Duration::ZERO);
        let own = match self.own.filter(|&own| is_sound(own)) {
            Some(own) if is_host_sound => self.host.clamp(own - SLEW, own + SLEW),
            Some(own) => own,
            None if is_host_sound => self.host,
            None => self.clocks.estimate().or(self.own).unwrap_or(self.host),
        };
        // A node that has stalled ticks at another moment afterwards, which makes its mark wrong.
        // So a sidecar that has a time gives it up only for marks that agree with each other.
        let needed = if self.own.is_some() { majority_of(self.nodes) } else { 1 };
        let marks = Vec::from_iter(self.marks.iter().map(|mark| self.undo_skip(mark)));
        let allowing = marks.iter().filter(|bounds| bounds.contains(&own)).count();
        if self.own.is_some() && allowing >= needed {
            return own;
        }
        // New sidecars that each kept their host's time within wide bounds would differ.
        let is_close = |bounds: &Bounds| {
            bounds.contains(&own) && (width(bounds) <= CLOCK_SKEW || self.own.is_some())
        };
        match most_agreed(&marks, needed) {
            Some(bounds) if !is_close(&bounds) && is_sound(middle(&bounds)) => middle(&bounds),
            _ => own,
        }
    }

    /// A node's ticks fall behind until its clock skips a second, about every 20 minutes. Its mark
    /// is then exactly a second ahead of the sidecar's own time, or of another node's mark.
    fn undo_skip(&self, mark: &Bounds) -> Bounds {
        let earlier = *mark.start() - NODE_TICK..=*mark.end() - NODE_TICK;
        let is_exact = |bounds: &Bounds| width(bounds) <= CLOCKS_AGREE;
        let overlaps =
            |other: &Bounds| other.start() <= earlier.end() && earlier.start() <= other.end();
        let fits = match self.own {
            Some(own) => earlier.contains(&own),
            None => self.marks.iter().any(|other| is_exact(other) && overlaps(other)),
        };
        if fits && is_exact(mark) { earlier } else { mark.clone() }
    }
}

/// What the most marks have in common, if that is at least `needed`. Among equals it is the middle
/// one, so that all sidecars choose the same.
fn most_agreed(marks: &[Bounds], needed: usize) -> Option<Bounds> {
    let allowing = |time: Timestamp| marks.iter().filter(move |bounds| bounds.contains(&time));
    let mut starts: Vec<Timestamp> = marks.iter().map(|bounds| *bounds.start()).collect();
    starts.sort_unstable();
    let most = starts.iter().map(|&start| allowing(start).count()).max()?;
    starts.retain(|&start| allowing(start).count() == most);
    let start = *starts.get(starts.len() / 2).filter(|_| most >= needed)?;
    Some(start..=allowing(start).map(|bounds| *bounds.end()).min()?)
}

fn width(bounds: &Bounds) -> Duration {
    bounds.end().since(*bounds.start())
}

fn middle(bounds: &Bounds) -> Timestamp {
    *bounds.start() + width(bounds) / 2
}

#[derive(Clone, Copy, Debug, Default)]
pub struct ClockReport {
    /// How far the host's clock is ahead of the sidecar's time.
    pub offset_seconds: f64,
    /// It has no figures, so that it is logged once.
    pub warning: Option<&'static str>,
}

impl ClockReport {
    /// A time `is_disputed` if there are nodes, and too few of them confirm it.
    pub fn new(own: Timestamp, host: Timestamp, is_disputed: bool) -> Self {
        let warning = if own.distance(host) > CLOCKS_AGREE {
            Some(
                "this host's clock differs from the cluster's time, so the sidecar keeps time \
                 without it; check time synchronisation on every host and node",
            )
        } else {
            is_disputed.then_some(
                "this host's clock disagrees with the nodes', and too few of them agree to tell \
                 which is right; check time synchronisation here and on the nodes",
            )
        };
        let offset_seconds = host.since(own).as_secs_f64() - own.since(host).as_secs_f64();
        Self { offset_seconds, warning }
    }
}
