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

/// How well a sidecar knows the cluster's time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Precision {
    /// It has only its host's clock to go by.
    Unset,
    /// It has seen the nodes' ticks only over slow links.
    Rough,
    Exact,
}

/// What a sidecar knows of the time at one instant.
pub struct Evidence {
    pub own: Timestamp,
    pub precision: Precision,
    pub host: Timestamp,
    pub clocks: Clocks,
    /// How many nodes keep the time, and what the marks say on those whose ticks it has seen.
    pub nodes: usize,
    pub marks: Vec<Bounds>,
}

impl Evidence {
    pub fn time(&self) -> (Timestamp, Precision) {
        let own = self.time_without_marks();
        let marks = Vec::from_iter(self.marks.iter().map(|mark| self.undo_skip(mark)));
        let agreed = |needed| most_agreed(&marks, needed).filter(|it| self.is_sound(middle(it)));
        if self.precision < Precision::Exact
            && let Some(bounds) = agreed(1).filter(is_narrow)
        {
            return (middle(&bounds), Precision::Exact);
        }
        // A node that has stalled ticks at another moment afterwards, which makes its mark wrong.
        // So a sidecar that has a time gives it up only for marks that agree with each other.
        let needed = if self.precision == Precision::Unset { 1 } else { majority_of(self.nodes) };
        let is_allowed = marks.iter().filter(|bounds| bounds.contains(&own)).count() >= needed;
        match agreed(needed) {
            Some(bounds) if !is_allowed => (middle(&bounds), precision_of(&bounds)),
            Some(_) => (own, self.precision.max(Precision::Rough)),
            None => (own, self.precision),
        }
    }

    fn time_without_marks(&self) -> Timestamp {
        let own = Some(self.own).filter(|_| self.precision > Precision::Unset);
        let is_host_sound = !self.clocks.refute(self.host, Duration::ZERO);
        match own.filter(|&own| self.is_sound(own)) {
            Some(own) if is_host_sound => self.host.clamp(own - SLEW, own + SLEW),
            Some(own) => own,
            None if is_host_sound => self.host,
            None => self.clocks.estimate().or(own).unwrap_or(self.host),
        }
    }

    fn is_sound(&self, time: Timestamp) -> bool {
        !self.clocks.refute(time, NODE_TIME_MARGIN)
    }

    /// A node's ticks fall behind until its clock skips a second, about every 20 minutes. Its mark
    /// is then exactly a second ahead of the sidecar's own time, or of another node's mark.
    fn undo_skip(&self, mark: &Bounds) -> Bounds {
        let earlier = *mark.start() - NODE_TICK..=*mark.end() - NODE_TICK;
        let overlaps =
            |other: &Bounds| other.start() <= earlier.end() && earlier.start() <= other.end();
        let fits = match self.precision {
            Precision::Exact => earlier.contains(&self.own),
            _ => self.marks.iter().any(|other| is_narrow(other) && overlaps(other)),
        };
        if fits && is_narrow(mark) { earlier } else { mark.clone() }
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

/// Whether its middle is within [`CLOCK_SKEW`] of all that it allows.
fn is_narrow(bounds: &Bounds) -> bool {
    width(bounds) <= CLOCK_SKEW * 2
}

fn precision_of(bounds: &Bounds) -> Precision {
    if is_narrow(bounds) { Precision::Exact } else { Precision::Rough }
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
