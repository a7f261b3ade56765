//! Asking a node whether it can serve: when it is taken in, and after errors of unknown cause.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};
use tracing::warn;

use super::contents::Contents;
use super::evictions::EvictionWatch;
use super::health::is_supported;
use super::node_record::{Connection, ControlLink, Handshake};
use super::state::ClusterState;
use crate::consensus::view::Route;
use crate::node::{
    Answer, Command, Condition, Endpoint, Link, Options, Server, Stats, UNKNOWN_ERROR, Want, Write,
};
use crate::pool::context::Context;
use crate::pool::keys::Mark;
use crate::pool::marks::node_marks::read_marks;
use crate::pool::node::Node;
use crate::pool::shared::Signal;
use crate::pool::time::NodeTime;
use crate::protocol::Ttl;

const OLDEST: &str = "1.6.13";
const WANTS_SASL: &str = "it asks for SASL, which only the binary protocol has; start memcached \
    with -Y in place of -S";
const SASL_AWAITED: Duration = Duration::from_millis(200);
/// A node is marked down for its errors when it fails this many probes in a row, each of a new key.
const PROBES_TO_MARK_DOWN: usize = 3;
/// However many errors clients provoke, they start probes no more often than this.
const EXAMINE_EVERY: Duration = Duration::from_millis(100);
const LOG_EVERY: Duration = Duration::from_secs(60);

pub struct Prober {
    state: Rc<ClusterState>,
    context: Rc<Context>,
    /// Of the newest route to any node.
    last_generation: Cell<u64>,
}

impl Prober {
    pub fn new(state: Rc<ClusterState>, context: Rc<Context>) -> Self {
        Self { state, context, last_generation: Cell::new(0) }
    }

    /// Connects to a node and reads all that is needed to use it, or says why it cannot be used.
    pub async fn handshake(
        &self,
        node: &Arc<Node>,
        endpoint: Endpoint,
    ) -> Result<Handshake, String> {
        let generation = self.last_generation.get() + 1;
        self.last_generation.set(generation);
        let mut route = Route { endpoint, generation, server: Server::default() };
        let control = self.open_link(node, &route);
        let link = &**control.link();
        let failure = || {
            let reason = node.failure(generation).or_else(|| link.last_refusal());
            reason.unwrap_or_else(|| "it is not a memcached".into())
        };

        let deadline = Instant::now() + self.state.roster().settings.timeout;
        let Some(version) = stats(link.ask(Command::Version).await) else {
            // A node that was silent has used up the time, and one that hung up has not.
            let asking = self.context.shared.dialer().wants_sasl(&route.endpoint);
            let wants_sasl =
                Instant::now() < deadline && timeout(SASL_AWAITED, asking).await == Ok(true);
            return Err(if wants_sasl { WANTS_SASL.into() } else { failure() });
        };
        let version = version.text("version").unwrap_or_default().to_owned();
        if !is_supported(&version) {
            return Err(format!("memcached {version} is too old; upgrade it to {OLDEST} or later"));
        }
        let latency = self.probe(link).await.ok_or_else(failure)?;
        let settings = link.ask(Command::Settings);
        let marks = read_marks(link, None).await.map_err(|_| failure())?;
        // After the marks, so that a flush that took one has been counted.
        let (asked, general) = (Instant::now(), link.ask(Command::Stats));
        let settings = stats(settings.await).ok_or_else(failure)?;
        let general = stats(general.await).ok_or_else(failure)?;
        if settings.text("cas_enabled") == Some("no") {
            return Err("it runs without CAS; start memcached without -C".into());
        }
        route.server = Server::new(&general, &settings);
        link.set_server(route.server);
        let (options, contents) = (Options::new(&settings), Contents::new(&general, &settings));
        let probed_at = Instant::now();
        let evictions = EvictionWatch::new(contents.evictions);
        let connection =
            Connection { route, control, marks, options, contents, evictions, latency, probed_at };
        Ok(Handshake { connection, version, time: NodeTime::new(&general, asked) })
    }

    /// Reads, writes and deletes a key that does not exist, under conditions that cannot hold.
    /// Returns how long that took, if the node did not fail or give an error of unknown cause.
    async fn probe(&self, link: &Link) -> Option<Duration> {
        let (key, nothing) = (Mark::Probe(self.context.random()).key(), Bytes::new());
        let started = Instant::now();
        let write = Write::mark(Condition::Unchanged(1), Ttl::FOREVER, &nothing);
        let commands = [
            Command::Get(&key, Want::Flags),
            Command::Set(&key, write),
            Command::Delete(&key, None),
        ];
        for answer in commands.map(|command| link.ask(command)) {
            match answer.await {
                Answer::No => {}
                Answer::Refused(failure) if failure != UNKNOWN_ERROR => {}
                _ => return None,
            }
        }
        Some(started.elapsed())
    }

    /// Reads a key that does not exist, and returns how long the miss took.
    pub async fn ping(&self, link: &Link) -> Option<Duration> {
        let (key, started) = (Mark::Probe(self.context.random()).key(), Instant::now());
        (link.ask(Command::Get(&key, Want::Flags)).await == Answer::No).then(|| started.elapsed())
    }

    /// An error of unknown cause may be about one key or one moment, and only fails its request.
    /// This tells such errors from those of a node that can serve nobody.
    pub async fn run(&self) {
        let mut logged_at: Option<Instant> = None;
        loop {
            self.context.shared.signalled(Signal::NodeErred).await;
            let suspects: Vec<_> = (self.state.roster().nodes.values())
                .filter_map(|record| {
                    let (error, connection) = (record.node.take_error()?, record.connection()?);
                    if logged_at.is_none_or(|at| at.elapsed() >= LOG_EVERY) {
                        logged_at = Some(Instant::now());
                        warn!(node = record.node.name, "a command failed: {error}");
                    }
                    Some((
                        record.node.clone(),
                        connection.route.generation,
                        connection.link().clone(),
                    ))
                })
                .collect();
            join_all(
                suspects
                    .iter()
                    .map(|(node, generation, link)| self.examine(node, *generation, link)),
            )
            .await;
            sleep(EXAMINE_EVERY).await;
        }
    }

    async fn examine(&self, node: &Node, generation: u64, link: &Link) {
        for _ in 0..PROBES_TO_MARK_DOWN {
            if self.probe(link).await.is_some() {
                return;
            }
        }
        if let Some(refusal) = link.last_refusal() {
            self.context.shared.report_failure(node, generation, refusal);
        }
    }

    fn open_link(&self, node: &Arc<Node>, route: &Route) -> ControlLink {
        let link = Rc::new(Link::default());
        let (own, shared, node, route) =
            (link.clone(), self.context.shared.clone(), node.clone(), route.clone());
        tokio::task::spawn_local(async move { shared.run_link(&own, &node, &route, None).await });
        ControlLink::new(link)
    }
}

pub fn stats(answer: Answer) -> Option<Box<Stats>> {
    if let Answer::Stats(stats) = answer { Some(stats) } else { None }
}
