//! `migrate take-over` and `migrate back`.
//!
//! The admin port has no authentication and changes nothing, so these go to the nodes themselves,
//! through a sidecar of their own that serves no clients.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use clap::Subcommand;
use tokio::task::spawn_local;
use tokio::time::timeout;

use super::{Failure, print};
use crate::clock::Clock;
use crate::config::Config;
use crate::discovery::Discovery;
use crate::migration::{Switch, Switched};
use crate::node::TcpDialer;
use crate::sidecar::Sidecar;

/// For the sources, and then again for the nodes.
const START_WAIT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Subcommand)]
pub enum Step {
    /// Empty the nodes and have them answer, for every sidecar; the old servers are kept current
    TakeOver {
        /// Even if an old server does not answer or has a flush pending, or sidecars disagree
        #[arg(long)]
        force: bool,
    },
    /// Have the old servers answer again, for every sidecar, and empty the nodes
    Back {
        /// Even if an old server does not answer or has missed changes; such a server is emptied
        #[arg(long)]
        force: bool,
    },
}

pub async fn run(config: &Config, step: Step) -> Result<(), Failure> {
    let (to, force, side) = match step {
        Step::TakeOver { force } => (Switch::TakeOver, force, "the nodes"),
        Step::Back { force } => (Switch::Back, force, "the old servers"),
    };
    if config.engine.migration.is_none() {
        return Err(Failure::NoMigration);
    }
    let sidecar = start_sidecar(config).await?;
    let outcome = match sidecar.switch(to, force).await.map_err(io::Error::other)? {
        Switched::Now => format!("{side} answer now, for every sidecar\n"),
        Switched::Already => format!("{side} answer already\n"),
        Switched::WithoutEmptying(servers) => format!(
            "{side} answer now, for every sidecar\nwarning: could not empty {}; unless you have \
             done that, stale values will be served\n",
            servers.join(", ")
        ),
    };
    Ok(print(outcome)?)
}

async fn start_sidecar(config: &Config) -> io::Result<Sidecar> {
    let dialer = Arc::new(TcpDialer::default());
    dialer.configure(config.tls.as_ref(), config.auth.as_ref())?;
    let sidecar =
        Sidecar::new(config.engine.clone(), dialer.clone(), Clock::System, rand::random());
    // It will not live long enough for a sweep or a copy.
    sidecar.begin_stop();
    let (supervised, told) = (sidecar.clone(), sidecar.clone());
    spawn_local(async move { supervised.supervise().await });
    let discovery = Discovery::new(dialer, move |members| told.set_members(members));
    discovery.configure(&config.sources, config.engine.discovery_interval);
    // With a part of the list it would look for the mark on the wrong nodes.
    if timeout(START_WAIT, discovery.open(START_WAIT * 2)).await.is_err() {
        return Err(io::Error::other("a source gives no list of nodes; see `memquorum status`"));
    }
    // If this runs out, the switch says what is wrong.
    let _ = timeout(START_WAIT, sidecar.started()).await;
    Ok(sidecar)
}
