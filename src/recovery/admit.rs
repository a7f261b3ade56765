//! Taking in nodes that are new or were down.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, timeout, timeout_at};

use tracing::warn;

use super::Supervisor;
use super::marks::read_marks;
use super::report::Contents;
use super::roster::{Contact, Monitor, NAME_SLACK, Watched};
use crate::cluster::{Node, Route, is_supported};
use crate::node::{Address, Answer, Command, Endpoint, Link, Want, pump};
use crate::replication::Mark;

const RESOLVE_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_ENDPOINTS: usize = 4;
const OLDEST: &str = "1.6.13";

impl Supervisor {
    /// Nodes that are due are tried together and taken in together. A stale node that came in
    /// alone would be believed until the others' ledgers had been read.
    pub(super) async fn admit_nodes(&self) {
        loop {
            let (due, next) = self.due_nodes();
            if due.is_empty() {
                let changed = self.roster_changed.notified();
                match next {
                    Some(next) => drop(timeout_at(next, changed).await),
                    None => changed.await,
                }
                continue;
            }
            let started = self.board.clock.now();
            let results =
                join_all(due.iter().map(|(node, address)| self.try_node(node, address))).await;
            let first_contact = self.update(|roster| {
                let had_none = roster.contacts().next().is_none();
                let interval = roster.settings.health_interval;
                for ((node, address), result) in due.iter().zip(results) {
                    let watched = roster.nodes.get_mut(&node.name);
                    let Some(watched) = watched.filter(|w| w.member.address == *address) else {
                        continue;
                    };
                    match result {
                        Ok((contact, version)) => {
                            roster.ledger.merge(&contact.marks.ledger);
                            if contact.marks.filled.is_none() {
                                roster.ledger.take_name(&node.name, started - NAME_SLACK);
                            }
                            roster.flushes = roster.flushes.merge(contact.marks.flushes);
                            watched.health.returned(Instant::now());
                            (watched.contact, watched.version) = (Ok(contact), Some(version));
                        }
                        Err(reason) => {
                            watched.health.still_down(Instant::now(), interval);
                            watched.contact = Err(Some(reason));
                        }
                    }
                }
                had_none && roster.contacts().next().is_some()
            });
            if first_contact {
                self.board.set_marks_read_at(started);
            }
            self.board.write_ledger.notify_one();
        }
    }

    /// The nodes to try now, and when the next of the others is due.
    fn due_nodes(&self) -> (Vec<(Arc<Node>, Address)>, Option<Instant>) {
        let (roster, now) = (self.roster.borrow(), Instant::now());
        let down = || roster.nodes.values().filter(|watched| watched.contact.is_err());
        let needed = down().count() * 2 >= roster.layout.copies;
        let next = down().map(|watched| watched.health.next_attempt(needed)).min();
        let is_due = |watched: &&Watched| {
            if needed { next <= Some(now) } else { watched.health.next_attempt(false) <= now }
        };
        (down().filter(is_due).map(|w| (w.node.clone(), w.member.address.clone())).collect(), next)
    }

    async fn try_node(
        &self,
        node: &Arc<Node>,
        address: &Address,
    ) -> Result<(Contact, String), String> {
        let endpoints = timeout(RESOLVE_TIMEOUT, self.board.dialer.resolve(address)).await;
        let endpoints = endpoints
            .map_err(|_| format!("{} did not resolve within {RESOLVE_TIMEOUT:?}", address.host))?
            .map_err(|error| format!("cannot resolve {}: {error}", address.host))?;
        let mut result = Err(format!("{} has no address", address.host));
        for endpoint in endpoints.into_iter().take(MAX_ENDPOINTS) {
            result = self.greet(node, endpoint).await;
            if result.is_ok() {
                break;
            }
        }
        result
    }

    async fn greet(
        &self,
        node: &Arc<Node>,
        endpoint: Endpoint,
    ) -> Result<(Contact, String), String> {
        let generation = self.last_generation.get() + 1;
        self.last_generation.set(generation);
        let route = Route { endpoint, generation };
        let link = self.monitor(node, &route);
        let failure = || node.failure(generation).unwrap_or_else(|| "it is not a memcached".into());

        let Answer::Stats(stats) = link.0.ask(Command::Version).await else {
            return Err(failure());
        };
        let version = stats.text("version").unwrap_or_default().to_owned();
        if !is_supported(&version) {
            return Err(format!("memcached {version} is too old; upgrade it to {OLDEST} or later"));
        }
        let latency = self.probe(&link.0).await.ok_or_else(failure)?;
        let (settings, stats) = (link.0.ask(Command::Settings), link.0.ask(Command::Stats));
        let marks = read_marks(&link.0, None, self.board.clock.now()).await.ok_or_else(failure)?;
        let Answer::Stats(settings) = settings.await else { return Err(failure()) };
        if settings.text("cas_enabled") == Some("no") {
            return Err("it runs without CAS; start memcached without -C".into());
        }
        if settings.text("evictions") == Some("off") {
            warn!(
                node = node.name,
                "it runs with -M; once it is full, updates fail and can lose their item"
            );
        }
        let flushable = settings.text("flush_enabled") != Some("no");
        let item_size = settings.number("item_size_max").and_then(|size| size.try_into().ok());
        let (contents, probed_at) = (Contents::from_answer(&stats.await), Instant::now());
        Ok((
            Contact { route, link, marks, item_size, flushable, contents, latency, probed_at },
            version,
        ))
    }

    /// Reads a key that does not exist, and returns how long the miss took.
    pub(super) async fn probe(&self, link: &Link) -> Option<Duration> {
        let (key, started) = (Mark::Probe(self.engine.random()).key(), Instant::now());
        (link.ask(Command::Get(&key, Want::Flags)).await == Answer::No).then(|| started.elapsed())
    }

    fn monitor(&self, node: &Arc<Node>, route: &Route) -> Monitor {
        let link = Rc::new(Link::default());
        let (own, board, node, route) =
            (link.clone(), self.board.clone(), node.clone(), route.clone());
        tokio::task::spawn_local(async move {
            let failed = |error| board.report_failure(&node, route.generation, &error);
            pump(&own, &*board.dialer, &route.endpoint, || board.view().timing(), || (), failed)
                .await;
        });
        Monitor(link)
    }
}
