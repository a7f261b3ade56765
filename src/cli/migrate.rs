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

pub async fn run(config: &Config, step: Step) -> Result<(), Failure> {
    let (to, force, side) = match step {
        Step::TakeOver { force } => (Switch::TakeOver, force, "the nodes"),
        Step::Back { force } => (Switch::Back, force, "the old servers"),
    };
    if config.engine.migration.is_none() {
        return Err(Failure::NoMigration);
    }
    let sidecar = sidecar::start(config).await?;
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
