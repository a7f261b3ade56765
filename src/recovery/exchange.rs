//! Reading the marks on the nodes, and giving each node the facts that it lacks.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::task::spawn_local;
use tokio::time::{Instant, timeout};

use super::contents::Contents;
use super::debtors::Debtors;
use super::flush::merge_flush_mark;
use super::ledger::Ledger;
use super::marks::{Coverage, Delivery, Marks, read_marks, write_ledger};
use super::node_record::Connection;
use super::prober::{Prober, stats};
use super::roster::Roster;
use super::state::ClusterState;
use crate::node::{Command, Link, Options};
use crate::replication::Context;
use crate::timing::{CLAIM_RENEWAL, LEDGER_POLL};

/// Every fact is written to every node, so a few of them tell all.
const NODES_PER_POLL: usize = 5;

/// A reading of one node's marks that is about to be made.
struct NodePoll {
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
        loop {
            let interval = self.state.roster().settings.health_interval.min(LEDGER_POLL);
            let urgent = timeout(interval, self.state.board().read_marks.notified()).await.is_ok();
            self.poll(if urgent { Coverage::All } else { Coverage::Sample }).await;
            self.debtors.renew_own_marks();
            self.state.edit_unpublished(announce_moves);
            self.gossip().await;
        }
    }

    /// Reads the nodes' marks, and publishes what follows from them. A sample always includes the
    /// nodes that are due a health check or are being filled.
    pub async fn poll(&self, coverage: Coverage) {
        let board = self.state.board();
        let started = board.clock.now();
        let polls = self.choose_polls(coverage).into_iter().map(|poll| self.poll_node(poll));
        let answered = join_all(polls).await.iter().any(Option::is_some);
        self.state.publish();
        if answered {
            board.set_marks_read_at(started);
        }
    }

    fn choose_polls(&self, coverage: Coverage) -> Vec<NodePoll> {
        let (roster, view) = (self.state.roster(), self.state.board().view());
        let connections: Vec<_> = roster.connections().collect();
        let first = self.context.random::<u32>() as usize % connections.len().max(1);
        let is_filling = |generation| {
            let mut filling = view.nodes.iter().filter(|node| node.trust.whole_since.is_none());
            filling.any(|node| node.route.as_ref().is_some_and(|r| r.generation == generation))
        };
        let polls = connections.iter().enumerate().filter_map(|(index, connection)| {
            let generation = connection.route.generation;
            let with_health_check = coverage == Coverage::All
                || connection.probed_at.elapsed() >= roster.settings.health_interval;
            let drawn = (index + first) % connections.len() < NODES_PER_POLL;
            (with_health_check || drawn || is_filling(generation)).then(|| NodePoll {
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
        let NodePoll { generation, link, last, with_health_check } = poll;
        let flushes_before = self
            .state
            .roster()
            .connections()
            .find(|c| c.route.generation == generation)?
            .contents
            .flushes;
        let mut health = None;
        if with_health_check {
            let (started, latency) = (Instant::now(), self.prober.ping(&link).await?);
            let (general, settings) = (link.ask(Command::Stats), link.ask(Command::Settings));
            health = stats(general.await).zip(stats(settings.await)).map(|(general, settings)| {
                let (contents, options) = (Contents::new(&general), Options::new(&settings));
                HealthCheck { started, latency, contents, options }
            });
        }
        let (known, was_filled) = (last.ledger.clone(), last.filled);
        let mut marks = read_marks(&link, Some(last), self.state.board().clock.now()).await.ok()?;
        // A link never outlives its node's process. With no flush, the mark was only evicted.
        if let (Some(filled), None) = (was_filled, marks.filled) {
            let flushes = Contents::new(&*stats(link.ask(Command::Stats).await)?).flushes;
            if flushes.is_some() && flushes == flushes_before {
                filled.write(&link).await;
                marks.filled = was_filled;
            }
        }
        self.state.edit_unpublished(|roster| {
            if !Rc::ptr_eq(&known, &marks.ledger) {
                roster.ledger.merge(&marks.ledger);
            }
            roster.flushes = roster.flushes.merge(marks.flushes);
            let connection = roster.connection_mut(generation)?;
            connection.marks = marks;
            if let Some(HealthCheck { started, latency, contents, options }) = health {
                (connection.probed_at, connection.latency) = (started, latency);
                (connection.contents, connection.options) = (contents, options);
            }
            Some(())
        })
    }

    /// Gives each node what it lacked when it was last read. One node that has the whole ledger
    /// now is enough to confirm its delivery.
    pub async fn gossip(&self) -> Delivery {
        let writes: Vec<_> = {
            let roster = self.state.roster();
            let (ledger, flushes) = (Rc::new(roster.ledger.clone()), roster.flushes);
            let whole = Bytes::from(ledger.encode());
            let writes = roster.connections().map(|connection| {
                let (link, marks) = (connection.link().clone(), connection.marks.clone());
                let (generation, ledger, whole) =
                    (connection.route.generation, ledger.clone(), whole.clone());
                async move {
                    let delivery = write_ledger(&link, &marks, &ledger, &whole).await;
                    if marks.flushes.merge(flushes) != marks.flushes {
                        merge_flush_mark(&link, flushes).await;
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
            write_ledger(&link, &Marks::default(), &note, &Bytes::from(note.encode())).await
        });
    }
}
