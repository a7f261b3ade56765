//! Polls the sources, and merges their lists into the members of the cluster.

mod config_endpoint;
mod dns;
#[cfg(feature = "elasticache")]
mod elasticache;
mod listing;
mod merge;

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::{sleep, timeout};
use tracing::warn;

pub use listing::SourceStatus;

use crate::config::Source;
use crate::node::{Dialer, Member};
use listing::Listing;

const POLL_TIMEOUT: Duration = Duration::from_secs(10);
/// A source that has never given a list is asked again after this, then ever more slowly.
const FIRST_RETRY: Duration = Duration::from_millis(250);

/// A source that has to be asked.
trait Poll {
    /// An error tells an operator what is wrong, and what to do where that is known.
    async fn members(&mut self) -> Result<Vec<Member>, String>;
}

pub struct Discovery {
    dialer: Arc<dyn Dialer>,
    publish: Box<dyn Fn(Vec<Member>)>,
    listings: RefCell<Vec<Listing>>,
    pollers: RefCell<Vec<JoinHandle<()>>>,
    /// `None` until `open`.
    published: RefCell<Option<Vec<Member>>>,
    answered: Notify,
}

impl Discovery {
    /// `publish` is given the merged list by `open`, and then whenever it changes.
    pub fn new(dialer: Arc<dyn Dialer>, publish: impl Fn(Vec<Member>) + 'static) -> Rc<Self> {
        let (listings, pollers, published, answered) = Default::default();
        Rc::new(Self { dialer, publish: Box::new(publish), listings, pollers, published, answered })
    }

    /// Takes static lists at once, and starts polling the other sources.
    pub fn configure(self: &Rc<Self>, sources: &[Source], interval: Duration) {
        self.listings.replace(listing::succeed(self.listings.take(), sources));
        let pollers = sources.iter().enumerate().filter_map(|(index, source)| {
            let poller = Poller { discovery: Rc::downgrade(self), index, interval };
            Some(match source.clone() {
                Source::Static(_) => return None,
                Source::Dns(name, family) => spawn_local(poller.run(dns::Dns::new(name, family))),
                Source::ConfigEndpoint(address) => spawn_local(
                    poller.run(config_endpoint::ConfigEndpoint::new(address, self.dialer.clone())),
                ),
                #[cfg(feature = "elasticache")]
                Source::ElastiCache(cluster) => {
                    spawn_local(poller.run(elasticache::Api::new(cluster)))
                }
                // The config file is refused before it comes to this.
                #[cfg(not(feature = "elasticache"))]
                Source::ElastiCache(_) => return None,
            })
        });
        self.pollers.replace(pollers.collect()).iter().for_each(JoinHandle::abort);
        self.refresh();
    }

    /// Publishes the first list. A part of the list would be taken for the ring, so it waits for
    /// the rest, but no longer than `patience`. A second call does nothing.
    pub async fn open(&self, patience: Duration) {
        if self.published.borrow().is_some() {
            return;
        }
        let all_answered = async {
            while listing::is_partial(&self.listings.borrow()) {
                self.answered.notified().await;
            }
        };
        if timeout(patience, all_answered).await.is_err() {
            for listing in self.listings.borrow().iter().filter(|listing| listing.is_awaited()) {
                warn!(
                    source = listing.source.to_string(),
                    "no answer yet; starting without this source"
                );
            }
        }
        self.announce(self.merged());
    }

    pub fn nodes(&self) -> usize {
        self.published.borrow().as_ref().map_or(0, Vec::len)
    }

    pub fn status(&self) -> Vec<SourceStatus> {
        listing::statuses(&self.listings.borrow())
    }

    fn merged(&self) -> Vec<Member> {
        merge::merge(self.listings.borrow().iter().flat_map(|listing| &listing.members))
    }

    fn refresh(&self) {
        self.answered.notify_one();
        let members = self.merged();
        if self.published.borrow().as_ref().is_some_and(|published| *published != members) {
            self.announce(members);
        }
    }

    fn announce(&self, members: Vec<Member>) {
        self.published.replace(Some(members.clone()));
        (self.publish)(members);
    }
}

/// Keeps one listing current, in a task of its own so that a slow source holds up no other.
struct Poller {
    discovery: Weak<Discovery>,
    index: usize,
    interval: Duration,
}

impl Poller {
    async fn run(self, mut source: impl Poll) {
        let mut pause = FIRST_RETRY / 2;
        loop {
            let answer = timeout(POLL_TIMEOUT, source.members()).await;
            let answer = answer.unwrap_or_else(|_| Err(format!("no answer in {POLL_TIMEOUT:?}")));
            let Some(discovery) = self.discovery.upgrade() else { return };
            let has_listed = discovery.listings.borrow_mut()[self.index].record(answer);
            discovery.refresh();
            drop(discovery);
            pause = if has_listed { self.interval } else { self.interval.min(pause * 2) };
            // Sidecars that were started together must not go on asking together.
            sleep(pause.mul_f64(rand::random_range(0.9..1.1))).await;
        }
    }
}
