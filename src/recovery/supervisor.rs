//! The loops that watch the nodes, and what they share.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

use super::Report;
use super::check::Pacer;
use super::roster::Roster;
use crate::cluster::{Board, DebtId};
use crate::config::Settings;
use crate::node::Member;
use crate::replication::Engine;
use crate::status::SweepStatus;
use crate::sync::lock;

/// Where the rest of the process leaves orders for the supervisor, and finds its report.
#[derive(Default)]
pub struct Desk {
    pub members: Mutex<Option<Arc<[Member]>>>,
    pub settings: Mutex<Arc<Settings>>,
    pub report: Mutex<Report>,
    /// Set once each of the first members has been tried.
    pub started: CancellationToken,
}

pub struct Supervisor {
    pub(super) board: Arc<Board>,
    pub(super) desk: Arc<Desk>,
    /// Replays and sweeps go over links of their own.
    pub(super) engine: Engine,
    /// Never borrowed across an await.
    pub(super) roster: RefCell<Roster>,
    pub(super) last_generation: Cell<u64>,
    /// Tells the loop that takes nodes in to look at the roster again.
    pub(super) roster_changed: Notify,
    /// The same, for the loop that looks up names.
    pub(super) lookups_changed: Notify,
    /// Debts that no sidecar can pay by replaying.
    pub(super) abandoned: RefCell<BTreeSet<DebtId>>,
    pub(super) sweep: RefCell<Option<SweepStatus>>,
    /// Why the last sweep fell short.
    pub(super) sweep_warnings: RefCell<Vec<String>>,
    pub(super) pacer: Pacer,
}

impl Supervisor {
    pub fn new(engine: Engine, desk: Arc<Desk>) -> Self {
        let roster = Roster::new(lock(&desk.settings).clone());
        Self {
            board: engine.context.board.clone(),
            desk,
            engine,
            roster: RefCell::new(roster),
            last_generation: Cell::new(0),
            roster_changed: Notify::new(),
            lookups_changed: Notify::new(),
            abandoned: RefCell::default(),
            sweep: RefCell::default(),
            sweep_warnings: RefCell::default(),
            pacer: Pacer::default(),
        }
    }

    /// Never returns.
    pub async fn run(self) {
        let this = Rc::new(self);
        // Each is a task of its own, so that a busy sweep does not keep polling the others.
        let mut loops = tokio::task::JoinSet::new();
        macro_rules! start {
            ($($name:ident),*) => {$(
                let own = this.clone();
                loops.spawn_local(async move { own.$name().await });
            )*};
        }
        start!(
            follow_orders,
            look_up_names,
            admit_nodes,
            examine_suspects,
            exchange_marks,
            record_debts,
            replay_backlogs,
            run_sweeps
        );
        if let Some(Err(failure)) = loops.join_next().await
            && failure.is_panic()
        {
            std::panic::resume_unwind(failure.into_panic());
        }
    }

    async fn follow_orders(&self) {
        loop {
            let members = lock(&self.desk.members).clone();
            self.update(|roster| {
                roster.settings = lock(&self.desk.settings).clone();
                members.inspect(|members| roster.set_members(members, self.board.clock.now()));
            });
            self.wake_watchers();
            self.board.check_nodes.notified().await;
        }
    }

    /// Changes the roster, and tells the workers and the operator what follows from that.
    pub(super) fn update<T>(&self, change: impl FnOnce(&mut Roster) -> T) -> T {
        let (roster, now) = (&mut *self.roster.borrow_mut(), self.board.clock.now());
        roster.notice_failures();
        let result = change(roster);
        roster.enforce_claims(now);
        roster.tend_ledger(now);
        let last = self.board.view();
        let view = roster.view(&last, now);
        self.report(roster, &view, now);
        if view != *last {
            if view.rings != last.rings {
                self.board.write_ledger.notify_one();
            }
            self.board.publish(view);
            self.wake_watchers();
        }
        if roster.has_members && roster.members().all(|w| !matches!(w.contact, Err(None))) {
            self.desk.started.cancel();
        }
        result
    }

    pub(super) fn wake_watchers(&self) {
        self.lookups_changed.notify_one();
        self.roster_changed.notify_one();
    }

    /// Waits for a new view, or for so long.
    pub(super) async fn rest(&self, serial: u64, longest: Duration) {
        let changed = self.board.view_changed.notified();
        if self.board.serial() == serial {
            let _ = timeout(longest, changed).await;
        }
    }
}

/// Waits to be notified, but not past the deadline if there is one.
pub(super) async fn wait_for(notify: &Notify, deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => drop(timeout_at(deadline, notify.notified()).await),
        None => notify.notified().await,
    }
}
