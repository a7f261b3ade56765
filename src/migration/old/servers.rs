//! All the old servers, and which of them has a key.
//!
//! How their clients hash keys is not known. So a key is used where it is found, and a new one goes
//! to its *home*: the server that every sidecar picks for it.

use std::collections::BTreeSet;
use std::ops::Index;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::timeout;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::command::{Command, Dialect, can_spell};
use super::server::{OldDialer, OldServer};
use super::session::{LOST, Session};
use crate::config::Migration;
use crate::migration::state::State;
use crate::node::Dialer;
use crate::protocol::{Delete, Item, Key, Mode, Op, Reply, Store, Token};

/// An old server has this many of the nodes' timeouts to answer. No other can stand in for it.
const TIMEOUTS: u32 = 3;
const PLACEHOLDER_VALUE: &str = "memquorum is writing this key";
const PLACEHOLDER_FLAGS: u32 = 0x6d71;
pub const PLACEHOLDER_TTL: Duration = Duration::from_secs(2);

/// A server's place among the old servers, which is the same in every sidecar.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ServerId(pub usize);

pub struct OldServers {
    pub settings: Migration,
    /// How long one of them may keep a request waiting.
    pub timeout: Duration,
    servers: Vec<OldServer>,
}

/// An item on an old server.
#[derive(Debug)]
pub struct Held {
    pub server: ServerId,
    pub dialect: Dialect,
    pub item: Item,
}

/// What the servers said of a key.
#[derive(Debug, Default)]
pub struct Search {
    /// The one that counts. A client that hashes by itself cannot have seen one at the key's home,
    /// so any other comes first.
    pub chosen: Option<Held>,
    pub duplicates: Vec<Held>,
    pub failed: Vec<ServerId>,
}

impl OldServers {
    pub fn new(settings: &Migration, node_timeout: Duration, dialer: &Arc<dyn Dialer>) -> Self {
        let dialer = OldDialer { dialer: dialer.clone(), with_tls: settings.tls };
        let (timeout, addresses) = (node_timeout * TIMEOUTS, BTreeSet::from_iter(&settings.from));
        let server = |address| OldServer::new(Clone::clone(address), dialer.clone(), timeout);
        Self {
            settings: settings.clone(),
            timeout,
            servers: addresses.into_iter().map(server).collect(),
        }
    }

    pub fn are_for(&self, settings: &Migration, node_timeout: Duration) -> bool {
        self.settings == *settings && self.timeout == node_timeout * TIMEOUTS
    }

    pub fn ids(&self) -> impl ExactSizeIterator<Item = ServerId> + use<> {
        (0..self.servers.len()).map(ServerId)
    }

    pub fn iter(&self) -> impl Iterator<Item = &OldServer> {
        self.servers.iter()
    }

    /// Those that have missed no change, and so are still read and written.
    pub fn in_use(&self, state: &State) -> impl Iterator<Item = &OldServer> {
        self.iter().filter(|server| !state.is_stale(&server.name))
    }

    pub fn home(&self, key: &Key) -> ServerId {
        let weight = |&id: &ServerId| xxh3_64_with_seed(self[id].name.as_bytes(), key.digest());
        self.ids().max_by_key(weight).unwrap_or(ServerId(0))
    }

    /// Asks these servers for the key. One that cannot spell it does not hold it.
    pub async fn search(
        &self,
        key: &Key,
        servers: impl IntoIterator<Item = ServerId>,
        limit: Duration,
    ) -> Search {
        self.search_with(Session::read, key, servers, limit).await
    }

    /// A search that leaves the items as it finds them, and learns no TTL.
    pub async fn locate(&self, key: &Key, servers: impl IntoIterator<Item = ServerId>) -> Search {
        self.search_with(Session::peek, key, servers, self.timeout).await
    }

    /// The same on one server, for the item's token.
    pub async fn locate_token(&self, key: &Key, server: ServerId) -> Search {
        self.search_with(Session::peek_at_token, key, [server], self.timeout).await
    }

    async fn search_with(
        &self,
        read: fn(&Session, &Key) -> Command,
        key: &Key,
        servers: impl IntoIterator<Item = ServerId>,
        limit: Duration,
    ) -> Search {
        let ask = async |server: ServerId| {
            let session = self[server].session().await.map_err(|_| server)?;
            let dialect = session.dialect;
            if !can_spell(key, dialect) {
                return Ok(None);
            }
            match session.ask(read(&session, key)).await {
                Reply::Item(item) => Ok(Some(Held { server, dialect, item })),
                Reply::NotFound => Ok(None),
                _ => Err(server),
            }
        };
        let ask = async |server| timeout(limit, ask(server)).await.unwrap_or(Err(server));
        let (mut held, mut failed) = (Vec::new(), Vec::new());
        for answer in join_all(servers.into_iter().map(ask)).await {
            match answer {
                Ok(item) => held.extend(item),
                Err(server) => failed.push(server),
            }
        }
        let home = self.home(key);
        held.sort_by_key(|held| held.server == home);
        let mut held = held.into_iter();
        Search { chosen: held.next(), duplicates: held.collect(), failed }
    }

    pub async fn run_within(&self, server: ServerId, key: &Key, op: &Op, limit: Duration) -> Reply {
        timeout(limit, self[server].run(key, op)).await.unwrap_or(Reply::Failed(LOST))
    }

    pub async fn remove(&self, key: &Key, held: &Held) -> Reply {
        self[held.server].run(key, &held.removal()).await
    }
}

impl Index<ServerId> for OldServers {
    type Output = OldServer;

    fn index(&self, id: ServerId) -> &OldServer {
        &self.servers[id.0]
    }
}

impl Held {
    /// A server that runs with `-C` gives every item the token 0, and can check none.
    pub fn token(&self) -> Option<Token> {
        Some(self.item.token).filter(|&token| token != Token(0))
    }

    /// Removes it, unless it has changed.
    pub fn removal(&self) -> Op {
        Op::Delete(Delete { cas: self.token(), ..Delete::default() })
    }
}

/// Adds an item that stands for no value. It gives a missing key a token to write against.
pub fn placeholder() -> Op {
    let (value, ttl) = (PLACEHOLDER_VALUE.into(), PLACEHOLDER_TTL.into());
    Op::Store(Store::new(Mode::Add, value, PLACEHOLDER_FLAGS, ttl))
}

pub fn is_placeholder(item: &Item) -> bool {
    item.flags == PLACEHOLDER_FLAGS && item.value == PLACEHOLDER_VALUE
}
