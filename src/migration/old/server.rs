//! One old server, as one thread reaches it.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

use super::command::{Command, Dialect};
use super::connection::Connection;
use super::session::{LOST, Session};
use crate::node::{Address, Dialer, DumpError, Endpoint, NodeError, Stream, read_stats};
use crate::protocol::{Failure, Key, Op, Reply, Ttl};

pub const UNREACHABLE: Failure = Failure::Server("the old server is not reachable");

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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OldServerKind {
    /// One memcached that tells TTLs. Only that can be kept the same as the nodes.
    Memcached,
    /// One memcached that does not.
    EarlyMemcached,
    /// Or anything else that does not show that it holds the keys itself.
    Proxy,
}

/// What the `stats` of a memcached say, where that holds the keys itself.
pub struct OwnStats {
    pub time: u64,
    pub items: u64,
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
            match session.probe().await {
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
            Link::Open(session) if session.is_open() => return Ok(session.clone()),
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

    /// `None` for a proxy.
    pub async fn own_stats(&self) -> Result<Option<OwnStats>, DumpError> {
        let endpoint = self.endpoint().ok_or(NodeError::Closed)?;
        let (mut time, mut items, mut is_memcached, mut is_proxy) = (None, 0, false, false);
        let read_stat = |name: &str, value: &str| match name {
            "time" => time = value.parse().ok(),
            "curr_items" => items = value.parse().unwrap_or(0),
            "libevent" => is_memcached = true,
            _ => is_proxy |= name.starts_with("proxy_"),
        };
        match read_stats(&self.dialer, &endpoint, read_stat).await {
            // twemproxy closes the connection.
            Ok(()) | Err(DumpError::Node(NodeError::Closed | NodeError::Io(_))) => {}
            Err(error) => return Err(error),
        }
        Ok(time.filter(|_| is_memcached && !is_proxy).map(|time| OwnStats { time, items }))
    }

    /// The error tells an operator why it does not answer.
    pub async fn kind(&self) -> Result<OldServerKind, String> {
        Ok(match (self.probe().await?, self.own_stats().await) {
            (Dialect::Classic, Ok(Some(_))) => OldServerKind::EarlyMemcached,
            (_, Ok(Some(_))) => OldServerKind::Memcached,
            _ => OldServerKind::Proxy,
        })
    }

    async fn open(&self) -> Result<Session, NodeError> {
        if let Some(session) = Session::try_meta(self.connect().await?).await {
            return Ok(session);
        }
        let session = Session::classic(self.connect().await?).await;
        session
            .ok_or_else(|| self.last_error.take().map_or(NodeError::Closed, NodeError::OutOfStep))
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
