//! Keeping each node's address current.

use std::io;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use tokio::task::spawn_local;
use tokio::time::{Instant, timeout};
use tracing::info;

use super::lookup::LookupResult;
use super::node_record::Reachability;
use super::roster::Roster;
use super::state::ClusterState;
use crate::node::{Address, Endpoint};

/// A lookup that takes longer is reported as failing, and still awaited.
const SLOW_LOOKUP: Duration = Duration::from_secs(2);

pub struct NameResolver {
    state: Rc<ClusterState>,
}

impl NameResolver {
    pub fn new(state: Rc<ClusterState>) -> Self {
        Self { state }
    }

    /// Each lookup is a task of its own, and a node has one at a time. So a resolver that hangs
    /// holds up no other node, and its threads do not pile up.
    pub async fn run(self: &Rc<Self>) {
        loop {
            let next = self.state.edit_unpublished(|roster| self.start_due_lookups(roster));
            self.state.wait_for_lookup_work(next).await;
        }
    }

    /// Returns when the next lookup is due.
    fn start_due_lookups(self: &Rc<Self>, roster: &mut Roster) -> Option<Instant> {
        let (now, interval) = (Instant::now(), roster.settings.discovery_interval);
        let later = roster.nodes.values_mut().filter_map(|record| {
            let due = record.lookup.due(!record.is_up(), interval, now)?;
            if due > now {
                return Some(due);
            }
            record.lookup.start(now);
            let (name, address) = (record.member.name.clone(), record.member.address.clone());
            let this = self.clone();
            spawn_local(async move { this.look_up(&name, &address).await });
            None
        });
        later.min()
    }

    async fn look_up(&self, name: &str, address: &Address) {
        let host = &address.host;
        let result = |answer: io::Result<Vec<Endpoint>>| match answer {
            Ok(endpoints) if endpoints.is_empty() => {
                LookupResult::Failed(format!("{host} has no address"))
            }
            Ok(endpoints) => LookupResult::Found(endpoints),
            Err(error) => LookupResult::Failed(format!("cannot resolve {host}: {error}")),
        };
        let mut lookup = pin!(self.state.shared().dialer().resolve(address));
        let answer = match timeout(SLOW_LOOKUP, &mut lookup).await {
            Ok(answer) => answer,
            Err(_) => {
                let why = format!("{host} did not resolve within {SLOW_LOOKUP:?}");
                self.record_lookup(name, address, LookupResult::Slow(why));
                lookup.await
            }
        };
        self.record_lookup(name, address, result(answer));
    }

    fn record_lookup(&self, node: &str, address: &Address, result: LookupResult) {
        let is_news = self.state.edit_unpublished(|roster| {
            let record =
                roster.nodes.get_mut(node).filter(|record| record.member.address == *address);
            let record = record?;
            let was_failing = record.lookup.error().is_some();
            record.lookup.record(result);
            match (record.lookup.error(), record.lookup.has_address()) {
                (Some(why), false) => record.reachability = Reachability::Down(why.into()),
                (Some(why), true) if !was_failing => info!(node, "{why}; its last address stays"),
                (None, _) if was_failing => info!(node, "its name resolves again"),
                _ => {}
            }
            let is_failing = record.lookup.error().is_some();
            let has_moved = !record.moved
                && record.last_socket().is_some_and(|socket| !record.lookup.leads_to(socket));
            if has_moved {
                info!(node, "its name has moved to another address");
                roster.follow_move(node, self.state.shared().clock().now());
            }
            Some(has_moved || is_failing || was_failing)
        });
        // The node has left, or has been given another address, since the lookup began.
        let Some(is_news) = is_news else { return };
        if is_news {
            self.state.publish();
        }
        self.state.wake_resolver_and_admission();
    }
}
