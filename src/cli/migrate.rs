//! `migrate take-over` and `migrate back`.

use std::io;

use clap::Subcommand;

use super::{Failure, print, sidecar};
use crate::config::Config;
use crate::migration::{Switch, Switched};

#[derive(Clone, Copy, Subcommand)]
pub enum Step {
    /// Empty the nodes and have them answer, for every sidecar; the old servers follow each change
    TakeOver {
        /// Even if an old server does not answer or has a flush pending, or sidecars disagree
        #[arg(long)]
        force: bool,
    },
    /// Have the old servers answer again, for every sidecar, and empty the nodes
    Back {
        /// Even if an old server does not answer or may have missed changes; such a server is emptied
        #[arg(long)]
        force: bool,
    },
}

/// Stops at the first pool that refuses. Those that have switched say so if it is run again.
pub async fn run(config: &Config, step: Step, only: Option<String>) -> Result<(), Failure> {
    let (to, force, side) = match step {
        Step::TakeOver { force } => (Switch::TakeOver, force, "the nodes"),
        Step::Back { force } => (Switch::Back, force, "the old servers"),
    };
    if config.migration.is_none() {
        return Err(Failure::NoMigration);
    }
    let sources = sidecar::start(config).await?;
    let sidecar = &sources.sidecar;
    let pools =
        only.map_or(Ok(sidecar.pools()), |name| sidecar::pool(sidecar, &name).map(|it| vec![it]))?;
    for pool in pools {
        let of_pool =
            if config.pools.len() > 1 { format!("pool {}: ", pool.name) } else { String::new() };
        let switched = sidecar.switch(&pool, to, force).await;
        let outcome = match switched.map_err(|why| io::Error::other(format!("{of_pool}{why}")))? {
            Switched::Now => format!("{side} answer now, for every sidecar\n"),
            Switched::Already => format!("{side} answer already\n"),
            Switched::WithoutEmptying(servers) => format!(
                "{side} answer now, for every sidecar\nwarning: could not empty {}; unless you have \
                 done that, stale values will be served\n",
                servers.join(", ")
            ),
        };
        print(of_pool + &outcome)?;
    }
    Ok(())
}
