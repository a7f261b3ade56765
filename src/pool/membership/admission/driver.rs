//! The I/O of admission.

use std::rc::Rc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::Instant;

use super::intake::{DialResult, Env, note_times, take_in_batch};
use super::machine::{Action, Admission, Dial};
use crate::node::NodeError;
use crate::pool::membership::node_record::Handshake;
use crate::pool::membership::prober::Prober;
use crate::pool::membership::state::ClusterState;
use crate::pool::shared::Signal;
use crate::pool::time::driver::Timekeeper;

pub struct Admitter {
    state: Rc<ClusterState>,
    prober: Rc<Prober>,
    timekeeper: Rc<Timekeeper>,
}

impl Admitter {
    pub fn new(state: Rc<ClusterState>, prober: Rc<Prober>, timekeeper: Rc<Timekeeper>) -> Self {
        Self { state, prober, timekeeper }
    }

    /// Nodes are dialed side by side, so one that is slow to answer keeps no other out.
    pub async fn run(&self) {
        let (mut admission, mut running) = (Admission::default(), FuturesUnordered::new());
        loop {
            let (view, now) = (self.state.shared().view(), Instant::now());
            match self.state.edit_unpublished(|roster| admission.step(roster, &view, now)) {
                Action::Conclude(batch) => self.conclude(batch).await,
                Action::Dial { dials, wake_at } => {
                    running.extend(dials.into_iter().map(|dial| self.dial(dial)));
                    tokio::select! {
                        biased;
                        Some(result) = running.next() => admission.dial_ended(result),
                        () = self.state.wait_for_admission_work(wake_at) => {}
                    }
                }
            }
        }
    }

    async fn dial(&self, Dial { node, endpoints, process }: Dial) -> DialResult {
        let started = Instant::now();
        let mut handshake = Err("it has no address".into());
        for endpoint in endpoints {
            handshake = self.prober.handshake(&node, endpoint).await;
            if handshake.is_ok() {
                break;
            }
        }
        let is_another = |found: &Handshake| {
            process.is_some() && found.connection.route.server.process != process
        };
        if handshake.as_ref().is_ok_and(is_another) {
            handshake = Err(NodeError::Restarted.to_string());
        }
        DialResult { node, started, handshake }
    }

    async fn conclude(&self, mut batch: Vec<DialResult>) {
        self.state.edit_unpublished(|roster| note_times(roster, &batch));
        if !self.timekeeper.is_set() {
            let mut links = self.state.roster().open_links();
            links.extend(batch.iter().filter_map(|DialResult { node, handshake, .. }| {
                Some((node.name.clone(), handshake.as_ref().ok()?.connection.link().clone()))
            }));
            self.timekeeper.set_time(links).await;
        }
        for DialResult { handshake, .. } in &mut batch {
            let socket = handshake.as_ref().ok().map(|it| it.connection.route.endpoint.socket);
            if let Some(pool) = socket.and_then(|socket| self.state.neighbour_at(socket)) {
                *handshake = Err(format!("it is in pool {pool}; give each pool its own nodes"));
            }
        }
        let shared = self.state.shared();
        for handshake in batch.iter().filter_map(|dial| dial.handshake.as_ref().ok()) {
            shared.learn_flushes(handshake.connection.marks.flushes);
        }
        let (view, now) = (shared.view(), shared.clock().now());
        let started = batch.iter().map(|dial| dial.started).min();
        let are_first_nodes = self.state.update(|roster| {
            let had_none = !roster.has_connection();
            take_in_batch(roster, batch, &Env { view: &view, now, instant: Instant::now() });
            had_none && roster.has_connection()
        });
        if let Some(started) = started.filter(|_| are_first_nodes) {
            shared.set_marks_read_at(shared.clock().at(started));
        }
        shared.signal(Signal::LedgerChanged);
    }
}
