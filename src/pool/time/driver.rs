//! The I/O of keeping time: watching the nodes' clocks tick, and reading and renewing their marks.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::time::{Instant, sleep, sleep_until};
use tracing::debug;

use super::clocks::{Clocks, NodeTime};
use super::keeper::{Evidence, Precision};
use super::tick::{Tick, TickMark};
use crate::consensus::quorum::majority_of;
use crate::node::{Command, Condition, Link, Want, Write};
use crate::pool::keys::Mark;
use crate::pool::marks::node_marks::found;
use crate::pool::membership::prober::stats;
use crate::pool::membership::state::ClusterState;
use crate::timing::{CLOCKS_AGREE, NODE_TICK, NODE_TIME_MARGIN};

/// The first reachable nodes by name keep the time. With three, two sidecars still share two after
/// a fault.
const CLOCK_NODES: usize = 3;
/// The pause between two settings of the time, once that is exact.
const SET_EVERY: Duration = Duration::from_secs(3);
/// A node is asked for its time this often while its tick is due, which is how well that is seen.
const TICK_POLL: Duration = Duration::from_millis(2);
const LONGEST_TICK: Duration = Duration::from_millis(1200);
const HOST_POLL: Duration = Duration::from_millis(500);
/// Once no sidecar has run for this long, the next starts the cluster's time afresh.
const MARK_TTL: Duration = Duration::from_secs(60);
/// How many ticks are waited for, if a stall blurs them.
const MOST_TICKS: usize = 3;

pub struct Timekeeper {
    state: Rc<ClusterState>,
    precision: Cell<Precision>,
    /// By the nodes' names. The next tick comes a whole number of seconds after it.
    last_ticks: RefCell<BTreeMap<String, Tick>>,
}

/// A node whose clock has just ticked.
struct Watched {
    link: Rc<Link>,
    tick: Tick,
}

/// Its mark.
struct Reading<'a> {
    node: &'a Watched,
    cas: Option<u64>,
    mark: Option<TickMark>,
}

impl Timekeeper {
    pub fn new(state: Rc<ClusterState>) -> Self {
        Self { state, precision: Cell::new(Precision::Unset), last_ticks: RefCell::default() }
    }

    /// Until then it is set before nodes are taken in, so that nothing is dated by the host's clock.
    pub fn is_set(&self) -> bool {
        self.precision.get() > Precision::Unset
    }

    pub async fn run(&self) {
        let (mut set_at, mut last_offset) = (Instant::now(), 0.0);
        loop {
            sleep(HOST_POLL).await;
            // After a suspend it is the monotonic clock that is wrong, as only the nodes can show.
            let offset = self.state.publish_clock().offset_seconds;
            let jump = (offset - std::mem::replace(&mut last_offset, offset)).abs();
            let is_due = set_at.elapsed() >= SET_EVERY
                || jump > CLOCKS_AGREE.as_secs_f64()
                || self.precision.get() < Precision::Exact;
            if is_due && self.state.roster().has_connection() {
                let links = self.state.roster().open_links();
                self.set_time(links).await;
                set_at = Instant::now();
            }
        }
    }

    /// Takes up to a second, or three after stalls. `links` are by the nodes' names.
    pub async fn set_time(&self, links: BTreeMap<String, Rc<Link>>) {
        self.last_ticks.borrow_mut().retain(|name, _| links.contains_key(name));
        let unwatched = links.len().saturating_sub(CLOCK_NODES);
        let watches =
            links.into_iter().take(CLOCK_NODES).map(|(name, link)| self.watch(name, link));
        let nodes: Vec<Watched> = join_all(watches).await.into_iter().flatten().collect();
        let mut readings = read_marks(&nodes).await;
        // The nodes that it does not reach may have the time, and a mark of its own would mislead.
        let has_majority =
            readings.len() + unwatched >= majority_of(self.state.roster().nodes.len());
        let may_found = has_majority || !self.state.shared().view().settings.require_majority;
        if !self.is_set() && !may_found && readings.iter().all(|it| it.mark.is_none()) {
            return self.set_by(&readings);
        }
        // Sidecars that start a cluster together race for its marks. None of them overwrites one
        // before it has read them all, so they choose the same time.
        if !self.is_set() && readings.iter().any(|reading| reading.cas.is_none()) {
            self.set_by(&readings);
            self.precision.set(Precision::Unset);
            let missing = readings.iter().filter(|reading| reading.cas.is_none());
            join_all(missing.map(|reading| self.renew(reading))).await;
            readings = read_marks(&nodes).await;
        }
        self.set_by(&readings);
        if !readings.is_empty() {
            self.precision.set(self.precision.get().max(Precision::Rough));
        }
        join_all(readings.iter().map(|reading| self.renew(reading))).await;
    }

    async fn watch(&self, name: String, link: Rc<Link>) -> Option<Watched> {
        let last = self.last_ticks.borrow().get(&name).map(|tick| tick.before.asked - TICK_POLL);
        if let Some(last) = last {
            sleep_until(last + Duration::from_secs(last.elapsed().as_secs()) + NODE_TICK).await;
        }
        let tick = sharp_tick(&link).await?;
        self.state.edit_unpublished(|roster| {
            if let Some(record) = roster.nodes.get_mut(&name) {
                record.time = Some(tick.after);
            }
        });
        self.last_ticks.borrow_mut().insert(name, tick);
        Some(Watched { link, tick })
    }

    fn set_by(&self, readings: &[Reading]) {
        let (clock, roster) = (&self.state.shared().clock(), self.state.roster());
        let (instant, host) = clock.host.sample();
        let marks = readings.iter().filter_map(|it| it.node.tick.read(it.mark?, instant));
        let evidence = Evidence {
            own: clock.at(instant),
            precision: self.precision.get(),
            host,
            clocks: Clocks::new(&roster.node_times(), host, instant),
            nodes: roster.nodes.len().min(CLOCK_NODES),
            marks: marks.collect(),
        };
        let (time, precision) = evidence.time();
        let step = time.distance(evidence.own);
        debug!(time = time.0, ?step, ?precision, marks = ?evidence.marks, "setting the time");
        self.precision.set(precision);
        clock.set(instant, time, evidence.clocks.confirm(time, NODE_TIME_MARGIN));
    }

    /// Leaves a mark alone if it agrees with this sidecar's time, and a new one would be no sharper.
    async fn renew(&self, Reading { node, cas, mark }: &Reading<'_>) {
        let instant = Instant::now();
        let (tick, time) = (node.tick, self.state.shared().clock().at(instant));
        let is_good = |mark: TickMark| {
            !tick.improves_on(mark)
                && tick.read(mark, instant).is_some_and(|bounds| bounds.contains(&time))
        };
        if mark.is_some_and(is_good) {
            return;
        }
        let body = Bytes::from(tick.mark(time, instant).encode());
        let write = Write::mark(Condition::as_seen(*cas), MARK_TTL.into(), &body);
        node.link.ask(Command::Set(&Mark::Tick.key(), write)).await;
    }
}

/// If none of the next few is sharp, the last has to do.
async fn sharp_tick(link: &Link) -> Option<Tick> {
    for _ in 1..MOST_TICKS {
        let tick = next_tick(link).await?;
        if tick.is_sharp() {
            return Some(tick);
        }
    }
    next_tick(link).await
}

async fn next_tick(link: &Link) -> Option<Tick> {
    let ask = async || {
        let asked = Instant::now();
        NodeTime::new(&*stats(link.ask(Command::Stats).await)?, asked)
    };
    let mut before = ask().await?;
    let deadline = before.answered + LONGEST_TICK;
    while before.asked < deadline {
        sleep_until(before.asked + TICK_POLL).await;
        let after = ask().await?;
        if after.time != before.time {
            return Some(Tick { before, after });
        }
        before = after;
    }
    None
}

async fn read_marks(nodes: &[Watched]) -> Vec<Reading<'_>> {
    join_all(nodes.iter().map(read_mark)).await.into_iter().flatten().collect()
}

async fn read_mark(node: &Watched) -> Option<Reading<'_>> {
    let item =
        found(node.link.ask(Command::Get(&Mark::Tick.key(), Want::Everything)).await).ok()?;
    let mark = item.as_ref().and_then(|item| TickMark::decode(&item.value));
    Some(Reading { node, cas: item.map(|item| item.cas), mark })
}
