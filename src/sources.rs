//! How each pool of a real sidecar finds and dials its nodes.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use crate::clock::Clock;
use crate::config::{Config, PoolConfig, Source};
use crate::discovery::{Discovery, SourceStatus};
use crate::embedded;
use crate::node::{Dialer, Security, TcpDialer};
use crate::routing::PoolSetup;
use crate::sidecar::Sidecar;

pub const EMBEDDED_NODES: usize = 3;
const EMBEDDED_BYTES_EACH: usize = 32 << 20;

pub struct Sources {
    pub sidecar: Sidecar,
    /// What stands in for the default pool's sources where its nodes are embedded.
    embedded: Option<Source>,
    pools: RefCell<Vec<PoolSources>>,
}

#[derive(Clone)]
struct PoolSources {
    name: String,
    dialer: Arc<TcpDialer>,
    discovery: Rc<Discovery>,
}

impl Sources {
    /// Makes the sidecar, and starts to poll the sources.
    pub fn start(config: &Config) -> io::Result<Self> {
        let dialers = dialers(config, &[])?;
        let mut setups = setups(config, &dialers);
        let mut embedded = None;
        if let Some(default) = setups.first_mut().filter(|_| config.has_embedded_nodes()) {
            let nodes = embedded::Nodes::new(EMBEDDED_NODES, EMBEDDED_BYTES_EACH);
            embedded = Some(Source::Static(nodes.members()));
            default.dialer = Arc::new(nodes);
        }
        let sidecar = Sidecar::new(setups, Clock::System, rand::random());
        let sources = Self { sidecar, embedded, pools: RefCell::default() };
        sources.poll(config, dialers);
        Ok(sources)
    }

    /// After an error nothing has changed. New pools still have to be [opened](Self::open).
    pub fn reconfigure(&self, config: &Config) -> io::Result<()> {
        let dialers = dialers(config, &self.pools.borrow())?;
        self.sidecar.reconfigure(setups(config, &dialers));
        self.poll(config, dialers);
        Ok(())
    }

    fn poll(&self, config: &Config, dialers: Vec<Arc<TcpDialer>>) {
        let last = self.pools.take();
        let pool =
            |(PoolConfig { sources, settings, .. }, dialer): (&PoolConfig, Arc<TcpDialer>)| {
                let name = settings.name.clone();
                let known =
                    last.iter().find(|pool| pool.name == name).map(|it| it.discovery.clone());
                let discovery = known.unwrap_or_else(|| {
                    let (sidecar, name) = (self.sidecar.clone(), name.clone());
                    Discovery::new(dialer.clone(), move |members| {
                        sidecar.set_members(&name, members)
                    })
                });
                let embedded = self.embedded.as_ref().filter(|_| sources.is_empty());
                let sources = embedded.map_or(&sources[..], std::slice::from_ref);
                discovery.configure(sources, settings.discovery_interval);
                PoolSources { name, dialer, discovery }
            };
        self.pools.replace(config.pools.iter().zip(dialers).map(pool).collect());
    }

    /// Gives each pool its first list of nodes. See [`Discovery::open`].
    pub async fn open(&self, patience: Duration) {
        let pools = self.pools.borrow().clone();
        join_all(pools.iter().map(|pool| pool.discovery.open(patience))).await;
    }

    pub fn nodes(&self) -> usize {
        self.pools.borrow().iter().map(|pool| pool.discovery.nodes()).sum()
    }

    pub fn has_embedded_nodes(&self) -> bool {
        self.embedded.is_some()
    }

    pub fn status(&self) -> Vec<SourceStatus> {
        let of_pool = |pool: &PoolSources| {
            let name = pool.name.clone();
            pool.discovery
                .status()
                .into_iter()
                .map(move |it| SourceStatus { pool: name.clone(), ..it })
        };
        self.pools.borrow().iter().flat_map(of_pool).collect()
    }
}

/// One for each pool. Those that are `known` are changed only once all the files have been read.
fn dialers(config: &Config, known: &[PoolSources]) -> io::Result<Vec<Arc<TcpDialer>>> {
    let load = |pool: &PoolConfig| Security::load(pool.tls.as_ref(), pool.auth.as_ref());
    let securities = config.pools.iter().map(load).collect::<io::Result<Vec<_>>>()?;
    let dialer = |(pool, security): (&PoolConfig, &Arc<Security>)| {
        let known = known.iter().find(|known| known.name == pool.settings.name);
        let dialer = known.map(|known| known.dialer.clone()).unwrap_or_default();
        // The old servers of a migration are described at the top of the file.
        dialer.configure(security.clone(), securities[0].clone());
        dialer
    };
    Ok(config.pools.iter().zip(&securities).map(dialer).collect())
}

fn setups(config: &Config, dialers: &[Arc<TcpDialer>]) -> Vec<PoolSetup> {
    let setup = |(pool, dialer): (&PoolConfig, &Arc<TcpDialer>)| PoolSetup {
        settings: pool.settings.clone(),
        dialer: dialer.clone() as Arc<dyn Dialer>,
    };
    config.pools.iter().zip(dialers).map(setup).collect()
}
