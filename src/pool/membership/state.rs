//! The state that the parts of the supervisor share, and the one place where it is published.

use std::cell::{Cell, Ref, RefCell};
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

use super::report::{Report, SweepReport};
use super::roster::Roster;
use crate::pool::handle::SupervisorHandle;
use crate::pool::shared::{Shared, Signal};
use crate::pool::time::ClockReport;
use crate::status::SweepStatus;
use crate::sync::lock;

pub struct ClusterState {
    shared: Arc<Shared>,
    handle: Arc<SupervisorHandle>,
    roster: RefCell<Roster>,
    sweep: RefCell<SweepReport>,
    /// What the last report said of the clock.
    clock_warning: Cell<Option<&'static str>>,
    /// Tells admission to read the roster again.
    admission_work: Notify,
    /// The same, for the resolver.
    lookup_work: Notify,
}

impl ClusterState {
    pub fn new(shared: Arc<Shared>, handle: Arc<SupervisorHandle>) -> Self {
        let mut roster = Roster::new(lock(&handle.settings).clone());
        roster.followed_routes.clone_from(&handle.earlier_routes);
        Self {
            shared,
            handle,
            roster: RefCell::new(roster),
            sweep: RefCell::default(),
            clock_warning: Cell::default(),
            admission_work: Notify::new(),
            lookup_work: Notify::new(),
        }
    }

    /// Takes in new members and settings, and the failures that links report.
    pub async fn run(&self) {
        loop {
            let members = lock(&self.handle.members).clone();
            self.update(|roster| {
                roster.settings = lock(&self.handle.settings).clone();
                if let Some(members) = &members {
                    roster.set_members(members, self.shared.clock().now());
                }
            });
            self.wake_resolver_and_admission();
            self.shared.signalled(Signal::NodesChanged).await;
        }
    }

    pub fn shared(&self) -> &Shared {
        &self.shared
    }

    pub fn stopping(&self) -> &CancellationToken {
        &self.handle.stopping
    }

    /// The name of another pool that uses the node at this address.
    pub fn neighbour_at(&self, socket: SocketAddr) -> Option<String> {
        let neighbours = lock(&self.handle.neighbours);
        let mut views = neighbours.iter().filter_map(Weak::upgrade).map(|shared| shared.view());
        let view = views.find(|view| {
            view.nodes.iter().flat_map(|node| &node.route).any(|it| it.endpoint.socket == socket)
        })?;
        Some(view.settings.name.clone())
    }

    /// Not to be held across an await.
    pub fn roster(&self) -> Ref<'_, Roster> {
        self.roster.borrow()
    }

    /// Changes the roster, and tells the workers and the operator what follows from that.
    pub fn update<T>(&self, change: impl FnOnce(&mut Roster) -> T) -> T {
        let (roster, now) = (&mut *self.roster.borrow_mut(), self.shared.clock().now());
        roster.notice_failures(now);
        let result = change(roster);
        let horizon = self.shared.clock().horizon(now);
        let floor = self.shared.flush_news().get().flushes.within(horizon).floor(now);
        roster.pull_back_dates(now, horizon);
        roster.enforce_claims(now);
        let last = self.shared.view();
        roster.follow_listing(&last);
        roster.maintain_ledger(floor, now);
        let view = roster.view(&last, floor);
        let clock = self.clock_report(roster);
        self.clock_warning.set(clock.warning);
        let report = Report::new(roster, &view, &self.sweep.borrow(), clock, now);
        lock(&self.handle.report).replace(report, roster.settings.log_name());
        if view != *last {
            if view.rings != last.rings {
                self.shared.signal(Signal::LedgerChanged);
            }
            self.shared.publish(view);
            self.wake_resolver_and_admission();
        }
        if roster.has_tried_every_node() {
            self.handle.started.cancel();
        }
        result
    }

    /// Changes the roster and tells nobody. It is for bookkeeping that no view depends on, and for
    /// changes that the caller goes on to [`publish`](Self::publish).
    pub fn edit_unpublished<T>(&self, change: impl FnOnce(&mut Roster) -> T) -> T {
        change(&mut self.roster.borrow_mut())
    }

    /// An [`update`](Self::update) with no change of its own.
    pub fn publish(&self) {
        self.update(|_| ());
    }

    /// Publishes if there is news of the clock.
    pub fn publish_clock(&self) -> ClockReport {
        let report = self.clock_report(&self.roster());
        if report.warning != self.clock_warning.get() {
            self.publish();
        }
        report
    }

    fn clock_report(&self, roster: &Roster) -> ClockReport {
        let clock = &self.shared.clock();
        let (instant, host) = clock.host.sample();
        ClockReport::new(clock.at(instant), host, roster.has_connection() && !clock.is_confirmed())
    }

    /// Shows the progress of the running sweep at once.
    pub fn show_sweep(&self, status: &SweepStatus) {
        self.sweep.borrow_mut().running = Some(status.clone());
        lock(&self.handle.report).set_sweep(status.clone());
    }

    /// From the next update on, the report shows no sweep, and these reasons why it fell short.
    pub fn end_sweep(&self, warnings: Vec<String>) {
        self.sweep.replace(SweepReport { running: None, warnings });
    }

    pub fn wake_resolver_and_admission(&self) {
        self.lookup_work.notify_one();
        self.admission_work.notify_one();
    }

    pub async fn wait_for_lookup_work(&self, deadline: Option<Instant>) {
        wait_for(&self.lookup_work, deadline).await;
    }

    pub async fn wait_for_admission_work(&self, deadline: Option<Instant>) {
        wait_for(&self.admission_work, deadline).await;
    }

    /// Waits for a view after the one with this `serial`, but no longer than `longest`.
    pub async fn wait_for_new_view(&self, serial: u64, longest: Duration) {
        let changed = self.shared.next_view();
        if self.shared.serial() == serial {
            let _ = timeout(longest, changed).await;
        }
    }
}

/// Waits to be notified, but not past the deadline if there is one.
async fn wait_for(notify: &Notify, deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => drop(timeout_at(deadline, notify.notified()).await),
        None => notify.notified().await,
    }
}
