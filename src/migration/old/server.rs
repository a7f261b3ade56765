//! One old server, as one thread reaches it.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{LocalBoxFuture, join};
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

use super::command::{Command, Dialect, Steps, translate};
use super::connection::Connection;
use crate::node::{Address, Dialer, Endpoint, NodeError, Stream, is_at_least};
use crate::protocol::{Failure, Item, Key, Op, Reply, Ttl};

pub const UNREACHABLE: Failure = Failure::Server("the old server is not reachable");
pub const LOST: Failure = Failure::Server("the old server failed and the outcome is unknown");
const PROBE: &str = "gets memquorum:probe";
/// Earlier releases spell `ms` and its answers differently.
const FIRST_WITH_META_WRITES: [u32; 3] = [1, 6, 13];
/// How often a counter may come and go between an `incr` and the `add` that follows it.
const MAX_RACES: usize = 8;

pub struct OldServer {
    pub name: String,
    address: Address,
    pub dialer: OldDialer,
    /// How long it may take to connect, and to answer.
    timeout: Duration,
    /// Where its name last led.
    endpoint: RefCell<Option<Endpoint>>,
    /// Held while connecting, so that callers share one attempt and keep their order.
    link: Mutex<Link>,
    /// Why a connection last failed.
    last_error: Rc<RefCell<Option<String>>>,
}

enum Link {
    Untried,
    Open(Session),
    Failed(Instant),
}

/// A connection, and what the other end takes.
#[derive(Clone)]
pub struct Session {
    connection: Connection,
    pub dialect: Dialect,
}

impl OldServer {
    pub fn new(address: Address, dialer: OldDialer, timeout: Duration) -> Self {
        let (name, link) = (address.to_string(), Mutex::new(Link::Untried));
        let (endpoint, last_error) = Default::default();
        Self { name, address, dialer, timeout, endpoint, link, last_error }
    }

    /// Whether it answers a read. The error is for an operator.
    pub async fn probe(&self) -> Result<Dialect, String> {
        if let Ok(session) = self.session().await {
            match session.ask(Command::bare(PROBE)).await {
                Reply::Failed(LOST) => {}
                Reply::Failed(failure) => return Err(failure.text().into()),
                _ => return Ok(session.dialect),
            }
        }
        Err(self.last_error.borrow().clone().unwrap_or_else(|| NodeError::Closed.to_string()))
    }

    /// Known once it has been reached.
    pub fn endpoint(&self) -> Option<Endpoint> {
        self.endpoint.borrow().clone()
    }

    pub async fn session(&self) -> Result<Session, Failure> {
        let asked_at = Instant::now();
        let mut link = self.link.lock().await;
        match &*link {
            Link::Open(session) if session.connection.is_open() => return Ok(session.clone()),
            Link::Failed(at) if *at >= asked_at => return Err(UNREACHABLE),
            _ => {}
        }
        let opened = timeout(self.timeout, self.open()).await;
        match opened.unwrap_or(Err(NodeError::Timeout(self.timeout))) {
            Ok(session) => {
                *link = Link::Open(session.clone());
                self.last_error.take();
                Ok(session)
            }
            Err(error) => {
                *link = Link::Failed(Instant::now());
                self.last_error.replace(Some(error.to_string()));
                Err(UNREACHABLE)
            }
        }
    }

    pub async fn run(&self, key: &Key, op: &Op) -> Reply {
        match self.session().await {
            Ok(session) => session.run(key, op).await,
            Err(failure) => Reply::Failed(failure),
        }
    }

    /// On a connection of its own, since twemproxy closes one that asks for this.
    pub async fn flush(&self, delay: Ttl) -> Reply {
        let Ok(Ok(connection)) = timeout(self.timeout, self.connect()).await else {
            return Reply::Failed(UNREACHABLE);
        };
        let line = if delay.0 > 0 { &format!("flush_all {}", delay.0) } else { "flush_all" };
        connection.ask(Command::bare(line)).await.unwrap_or(Reply::Failed(LOST))
    }

    async fn open(&self) -> Result<Session, NodeError> {
        let connection = self.connect().await?;
        if connection.ask(Command::bare("mn")).await == Some(Reply::Done) {
            let dialect = match connection.ask(Command::bare("version")).await {
                Some(Reply::Stats(fields))
                    if fields.iter().all(|(_, v)| is_at_least(v, FIRST_WITH_META_WRITES)) =>
                {
                    Dialect::Meta
                }
                _ => Dialect::MetaReads,
            };
            return Ok(Session { connection, dialect });
        }
        // A proxy may have closed the connection, or be about to. So may a server that is
        // stopping, which the next command shows.
        let connection = self.connect().await?;
        match connection.ask(Command::bare(PROBE)).await {
            Some(_) => Ok(Session { connection, dialect: Dialect::Classic }),
            None => Err(self.last_error.take().map_or(NodeError::Closed, NodeError::OutOfStep)),
        }
    }

    /// Asks DNS only when the last address fails, so that an outage of DNS does no harm.
    async fn connect(&self) -> Result<Connection, NodeError> {
        let known = self.endpoint();
        let stream = match &known {
            Some(known) => timeout(self.timeout / 2, self.dialer.connect(known)).await.ok(),
            None => None,
        };
        let stream = match stream {
            Some(Ok(stream)) => stream,
            _ => self.resolve_and_connect().await.map_err(NodeError::Connect)?,
        };
        let last_error = self.last_error.clone();
        let failed = move |error: NodeError| drop(last_error.replace(Some(error.to_string())));
        Ok(Connection::start(stream, self.timeout, failed))
    }

    async fn resolve_and_connect(&self) -> io::Result<Box<dyn Stream>> {
        let mut outcome = Err(io::Error::other("its name has no address"));
        for endpoint in self.dialer.resolve(&self.address).await? {
            outcome = self.dialer.connect(&endpoint).await;
            if outcome.is_ok() {
                self.endpoint.replace(Some(endpoint));
                break;
            }
        }
        outcome
    }
}

impl Session {
    pub async fn ask(&self, command: Command) -> Reply {
        self.connection.ask(command).await.unwrap_or(Reply::Failed(LOST))
    }

    /// Whether the operation is one command, so that others on its key may follow it at once.
    pub fn takes_one_step(&self, key: &Key, op: &Op) -> bool {
        matches!(translate(key, op, self.dialect), Ok(Steps::One(_)))
    }

    /// Gives the reply that the nodes would give, but with the server's own tokens.
    pub async fn run(&self, key: &Key, op: &Op) -> Reply {
        let reply = match translate(key, op, self.dialect) {
            Ok(steps) => self.take(steps).await,
            Err(failure) => return Reply::Failed(failure),
        };
        match (op, reply) {
            (_, reply @ Reply::Failed(_)) => reply,
            (Op::Oversized, _) => Reply::Failed(Failure::TooLarge),
            (Op::Delete(_), Reply::Stored { .. }) => Reply::Deleted,
            (Op::Store(store), Reply::Stored { token, size: 0 }) => {
                Reply::Stored { token, size: store.value.len() }
            }
            (_, reply) => reply,
        }
    }

    async fn take(&self, steps: Steps) -> Reply {
        match steps {
            Steps::One(command) => self.ask(command).await,
            Steps::TouchAndRead(touch, read) => {
                // The read comes first, since the new TTL may be past.
                match join(self.ask(read.clone()), self.ask(touch)).await {
                    (hit @ Reply::Item(_), Reply::Done) => hit,
                    (_, Reply::Done) => self.ask(read).await,
                    (_, untouched) => untouched,
                }
            }
            Steps::CountOrCreate(count, create, initial) => {
                for _ in 0..MAX_RACES {
                    match self.ask(count.clone()).await {
                        Reply::NotFound => {}
                        reply => return reply,
                    }
                    match self.ask(create.clone()).await {
                        Reply::NotStored => {}
                        Reply::Stored { .. } => {
                            let value = initial.to_string().into();
                            return Reply::Item(Item { value, ..Item::default() });
                        }
                        reply => return reply,
                    }
                }
                Reply::NotStored
            }
        }
    }
}

/// Makes connections as they are made to old servers.
#[derive(Clone)]
pub struct OldDialer {
    pub dialer: Arc<dyn Dialer>,
    pub with_tls: bool,
}

impl Dialer for OldDialer {
    fn resolve<'a>(
        &'a self,
        address: &'a Address,
    ) -> LocalBoxFuture<'a, io::Result<Vec<Endpoint>>> {
        self.dialer.resolve(address)
    }

    fn connect<'a>(
        &'a self,
        endpoint: &'a Endpoint,
    ) -> LocalBoxFuture<'a, io::Result<Box<dyn Stream>>> {
        self.dialer.connect_old(endpoint, self.with_tls)
    }
}
