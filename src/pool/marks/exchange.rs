//! Reading the marks on the nodes, and giving each node the facts that it lacks.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{OptionFuture, join, join_all, join3};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::task::spawn_local;
use tokio::time::{Instant, timeout_at};

use super::node_marks::{
    Coverage, Delivery, Marks, Unanswered, count_flushes, read_marks, write_filled, write_ledger,
};
use crate::clock::Timestamp;
use crate::consensus::filled::{FilledMark, Incarnation, Receipt};
use crate::consensus::ledger::Ledger;
use crate::node::{Command, Condition, Link, Options};
use crate::pool::context::Context;
use crate::pool::flush::announce::merge_flush_mark;
use crate::pool::keys::Mark;
use crate::pool::membership::contents::Contents;
use crate::pool::membership::node_record::Connection;
use crate::pool::membership::prober::{Prober, stats};
use crate::pool::membership::roster::Roster;
use crate::pool::membership::state::ClusterState;
use crate::pool::missed_writes::debtors::Debtors;
use crate::pool::shared::Signal;
use crate::pool::time::NodeTime;
use crate::timing::{CLAIM_RENEWAL, LEDGER_POLL, LEDGER_SPREAD};

/// Every fact is written to every node, so a few of them tell all.
const NODES_PER_POLL: usize = 5;

/// A reading of one node's marks that is about to be made.
struct NodePoll {
    name: String,
    generation: u64,
    link: Rc<Link>,
    last: Marks,
    with_health_check: bool,
}

/// What the periodic check of a node that is up has found.
struct HealthCheck {
    started: Instant,
    latency: Duration,
    contents: Contents,
    options: Options,
    time: Option<NodeTime>,
}

pub struct MarkExchange {
    state: Rc<ClusterState>,
    context: Rc<Context>,
    prober: Rc<Prober>,
    debtors: Rc<Debtors>,
}

impl MarkExchange {
    pub fn new(
        state: Rc<ClusterState>,
        context: Rc<Context>,
        prober: Rc<Prober>,
        debtors: Rc<Debtors>,
    ) -> Self {
        Self { state, context, prober, debtors }
    }

    pub async fn run(&self) {
        let mut polled_at = Instant::now();
        loop {
            let interval = self.state.roster().settings.health_interval.min(LEDGER_POLL);
            let urgent = timeout_at(
                polled_at + interval,
                self.state.shared().signalled(Signal::CheckWanted),
            )
            .await
            .is_ok();
            polled_at = Instant::now();
            self.poll(if urgent { Coverage::All } else { Coverage::Sample }).await;
            self.debtors.renew_own_marks();
            self.state.edit_unpublished(announce_moves);
            self.gossip().await;
        }
    }

    /// Reads the ledgers for requests that wait. Each node's is published as it comes, so that a
    /// slow node holds up none that can do without it.
    pub async fn serve_requests(&self) {
        let (mut running, mut busy) = (FuturesUnordered::new(), BTreeSet::new());
        loop {
            tokio::select! {
                biased;
                Some(generation) = running.next() => {
                    busy.remove(&generation);
                    self.state.publish();
                    self.renew_old_reading();
                }
                () = self.state.shared().signalled(Signal::LedgerWanted) => {
                    // After a pause, or a step of the time, the nodes must be checked too.
                    if self.is_reading_old() {
                        self.state.shared().signal(Signal::CheckWanted);
                    }
                    for poll in self.choose_polls(Coverage::All) {
                        let generation = poll.generation;
                        if busy.insert(generation) {
                            let poll = NodePoll { with_health_check: false, ..poll };
                            running.push(self.poll_node(poll).map(move |_| generation));
                        }
                    }
                }
            }
        }
    }

    fn is_reading_old(&self) -> bool {
        let shared = self.state.shared();
        shared.clock().now().since(shared.marks_read_at()) >= LEDGER_SPREAD
    }

    /// A full poll may be waiting out a long timeout, and requests must not wait with it.
    fn renew_old_reading(&self) {
        if self.is_reading_old()
            && let Some(at) = self.state.roster().majority_read_at()
        {
            let shared = self.state.shared();
            shared.set_marks_read_at(shared.clock().at(at));
        }
    }

    /// Reads the nodes' marks, and publishes what follows from them. A sample always includes the
    /// nodes that are due a health check or are being filled.
    pub async fn poll(&self, coverage: Coverage) {
        let shared = self.state.shared();
        let started = Instant::now();
        let polls = self.choose_polls(coverage).into_iter().map(|poll| self.poll_node(poll));
        let answered = join_all(polls).await.iter().any(Option::is_some);
        self.state.publish();
        if answered {
            shared.set_marks_read_at(shared.clock().at(started));
        }
    }

    fn choose_polls(&self, coverage: Coverage) -> Vec<NodePoll> {
        let (roster, view) = (self.state.roster(), self.state.shared().view());
        let connections: Vec<_> = (roster.nodes.iter())
            .filter_map(|(name, record)| Some((name, record.connection()?)))
            .collect();
        let first = self.context.random::<u32>() as usize % connections.len().max(1);
        let is_filling = |generation| {
            let mut filling = view.nodes.iter().filter(|node| !node.trust.is_filled);
            filling.any(|node| node.route.as_ref().is_some_and(|r| r.generation == generation))
        };
        let polls = connections.iter().enumerate().filter_map(|(index, &(name, connection))| {
            let generation = connection.route.generation;
            let with_health_check = coverage == Coverage::All
                || connection.probed_at.elapsed() >= roster.settings.health_interval;
            let drawn = (index + first) % connections.len() < NODES_PER_POLL;
            (with_health_check || drawn || is_filling(generation)).then(|| NodePoll {
                name: name.clone(),
                generation,
                link: connection.link().clone(),
                last: connection.marks.clone(),
                with_health_check,
            })
        });
        polls.collect()
    }

    /// `None` if the node did not answer, or has failed since.
    async fn poll_node(&self, poll: NodePoll) -> Option<()> {
        let NodePoll { name, generation, link, last, with_health_check } = poll;
        let known = last.ledger.clone();
        // In one round trip, and in this order.
        let health = OptionFuture::from(with_health_check.then(|| self.check_health(&link)));
        let (health, marks) = join(health, read_marks(&link, Some(last))).await;
        let (health, mut marks) = (health.flatten(), marks.ok()?);
        if let Some(cas) = marks.filled_cas
            && health.as_ref().is_some_and(|health| self.was_spared(&name, &link, health, cas))
        {
            link.ask(Command::Delete(&Mark::Filled.key(), Some(cas))).await;
            (marks.filled, marks.filled_cas) = (None, None);
        }
        if marks.filled.is_none() {
            marks.filled = self.restore_filled(&name, &link).await.ok()?;
        }
        self.state.edit_unpublished(|roster| {
            if !Rc::ptr_eq(&known, &marks.ledger) {
                roster.ledger.merge(&marks.ledger);
            }
            self.state.shared().learn_flushes(marks.flushes);
            let flushes = health.as_ref().and_then(|health| health.contents.flushes);
            if let (Some(incarnation), Some(cas), Some(mark)) =
                (Incarnation::new(link.server().process, flushes), marks.filled_cas, marks.filled)
            {
                let receipt = Receipt::after(roster.ledger.receipt(&name), incarnation, cas, mark);
                roster.ledger.record_receipt(&name, receipt);
            }
            let connection = roster.connection_mut(generation)?;
            connection.marks = marks;
            if let Some(HealthCheck { started, latency, contents, options, time }) = health {
                (connection.probed_at, connection.latency) = (started, latency);
                (connection.contents, connection.options) = (contents, options);
                self.watch_evictions(generation, connection);
                roster.record_mut(generation)?.time = time;
            }
            Some(())
        })
    }

    async fn check_health(&self, link: &Link) -> Option<HealthCheck> {
        let started = Instant::now();
        let ask = async |command| stats(link.ask(command).await);
        let (latency, general, settings) =
            join3(self.prober.ping(link), ask(Command::Stats), ask(Command::Settings)).await;
        let (general, settings) = general.zip(settings)?;
        Some(HealthCheck {
            started,
            latency: latency?,
            contents: Contents::new(&general, &settings),
            options: Options::new(&settings),
            time: NodeTime::new(&general, started),
        })
    }

    /// Learns how young the items are that a node evicts. Nothing waits for that.
    fn watch_evictions(&self, generation: u64, connection: &Connection) {
        let total = connection.contents.evictions;
        if !connection.evictions.is_due(total, Instant::now()) {
            return;
        }
        let (state, asked) = (self.state.clone(), connection.link().ask(Command::Items));
        spawn_local(async move {
            let items = stats(asked.await);
            state.edit_unpublished(|roster| {
                if let Some(connection) = roster.connection_mut(generation) {
                    connection.evictions.note(total, items.as_deref(), Instant::now());
                }
            });
        });
    }

    /// Whether the `filled` mark with this CAS value has outlived a flush of its node.
    fn was_spared(&self, name: &str, link: &Link, health: &HealthCheck, cas: u64) -> bool {
        let now = Incarnation::new(link.server().process, health.contents.flushes);
        let receipt = self.state.roster().ledger.receipt(name).filter(|_| health.options.flushable);
        receipt
            .zip(now)
            .is_some_and(|(receipt, now)| receipt.cas == cas && receipt.is_flushed_by(now))
    }

    /// Puts back a `filled` mark that has just been found missing, if it was only evicted.
    async fn restore_filled(
        &self,
        name: &str,
        link: &Link,
    ) -> Result<Option<FilledMark>, Unanswered> {
        let (receipt, process) = (self.state.roster().ledger.receipt(name), link.server().process);
        let Some(receipt) = receipt.filter(|r| Some(r.incarnation.process) == process) else {
            return Ok(None);
        };
        let flushes = count_flushes(link).await?;
        let mark = receipt.evicted_mark(Incarnation::new(process, flushes));
        if let Some(mark) = mark {
            write_filled(link, mark, Condition::Missing).await;
        }
        Ok(mark)
    }

    /// Gives each node what it lacked when it was last read. One node that has the whole ledger
    /// now is enough to confirm its delivery.
    pub async fn gossip(&self) -> Delivery {
        let ledger = self.state.roster().ledger.clone();
        self.deliver(ledger).await
    }

    /// The same, with facts that this sidecar may not be acting on yet.
    pub async fn deliver(&self, mut ledger: Ledger) -> Delivery {
        let writes: Vec<_> = {
            let roster = self.state.roster();
            let now = self.context.now();
            let horizon = self.context.shared.clock().horizon(now);
            ledger.pull_back_dates(now, horizon);
            let (ledger, flushes) = (Rc::new(ledger), self.context.flushes().within(horizon));
            let whole = Bytes::from(ledger.encode());
            let writes = roster.connections().map(|connection| {
                let (link, marks) = (connection.link().clone(), connection.marks.clone());
                let (generation, ledger, whole) =
                    (connection.route.generation, ledger.clone(), whole.clone());
                async move {
                    let delivery = write_ledger(&link, &marks, &ledger, &whole, horizon).await;
                    if marks.flushes.within(horizon).merge(flushes) != marks.flushes {
                        merge_flush_mark(&link, &self.context).await;
                    }
                    if delivery == Delivery::Confirmed {
                        self.note_delivered(generation, &marks, &ledger);
                    }
                    delivery
                }
            });
            writes.collect()
        };
        if join_all(writes).await.contains(&Delivery::Confirmed) {
            Delivery::Confirmed
        } else {
            Delivery::Unconfirmed
        }
    }

    /// Saves giving a node the same facts twice. The next reading shows what it really holds.
    fn note_delivered(&self, generation: u64, before: &Marks, ledger: &Ledger) {
        self.state.edit_unpublished(|roster| {
            if let Some(connection) = roster.connection_mut(generation)
                && connection.marks.has_same_ledger(before)
            {
                Rc::make_mut(&mut connection.marks.ledger).merge(ledger);
            }
        });
    }
}

/// Keeps this sidecar's claims fresh for as long as the machines that they replaced still answer,
/// and leaves them there too, for sidecars that reach no other.
fn announce_moves(roster: &mut Roster) {
    let ledger = &mut roster.ledger;
    for (name, record) in &mut roster.nodes {
        record.replaced.take_if(|replaced| replaced.can_be_forgotten());
        let machine = record.connection().and_then(Connection::machine);
        let (Some(replaced), Some(machine)) = (&mut record.replaced, machine) else { continue };
        let Some(last) = ledger.claim(name).filter(|c| c.machine.process == machine.process) else {
            continue;
        };
        if replaced.notified_at.is_some_and(|at| at.elapsed() < CLAIM_RENEWAL) {
            continue;
        }
        replaced.notified_at = Some(Instant::now());
        let (claim, mut note) = (last.renewed(), Ledger::default());
        ledger.record_claim(name, claim);
        note.record_claim(name, claim);
        let link = replaced.link().clone();
        spawn_local(async move {
            write_ledger(
                &link,
                &Marks::default(),
                &note,
                &Bytes::from(note.encode()),
                Timestamp::MAX,
            )
            .await
        });
    }
}
