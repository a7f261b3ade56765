//! The command line.

mod args;
mod inspect;
mod manual;
mod migrate;
mod query;
mod sidecar;
mod status;
mod table;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use crate::{config, daemon};
use args::{Args, Command};

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error(transparent)]
    Config(#[from] config::Error),
    /// clap cannot check this, since it does not see a `--config` that precedes the subcommand.
    #[error("name the file to check, as in `memquorum check-config FILE`")]
    NoFile,
    #[error("there is no [migration] table; give the sidecars' config file with --config")]
    NoMigration,
    #[error("there are no real nodes; give the sidecars' config file with --config")]
    NoNodes,
    #[error("the config file has no pool called {0:?}")]
    NoPool(String),
    #[error(transparent)]
    Run(#[from] io::Error),
}

pub fn main() -> ExitCode {
    let Err(failure) = run(Args::parse()) else { return ExitCode::SUCCESS };
    if tracing::dispatcher::has_been_set() {
        tracing::error!("{failure}");
    } else {
        let _ = writeln!(io::stderr(), "error: {failure}");
    }
    match failure {
        Failure::Run(_) => ExitCode::FAILURE,
        // The code that clap uses for a bad flag.
        _ => ExitCode::from(2),
    }
}

fn run(Args { command, replace, mut flags }: Args) -> Result<(), Failure> {
    let runtime = daemon::runtime()?;
    let outcome = runtime.block_on(async {
        match command {
            None => {
                // Caught before anything slow, since until then a SIGHUP would kill the process.
                let signals = daemon::Signals::catch()?;
                daemon::run(flags.config()?, || flags.config(), replace, signals).await?;
            }
            Some(Command::CheckConfig { file }) => {
                flags.config = Some(file.or(flags.config).ok_or(Failure::NoFile)?);
                print(flags.config()?.to_string())?;
            }
            Some(Command::Status { check, wait, json }) => {
                let address = flags.admin_address()?;
                match wait {
                    Some(longest) => query::wait_until_up(&address, json, longest).await?,
                    None => query::status(&address, json, check).await?,
                }
            }
            Some(Command::Inspect { key, json }) => {
                query::inspect(&flags.admin_address()?, json, &key).await?
            }
            Some(Command::Migrate { step, pool }) => {
                migrate::run(&flags.config()?, step, pool).await?
            }
            Some(Command::Forget { nodes, pool }) => {
                let config = flags.config()?;
                if config.has_embedded_nodes() && pool == config::DEFAULT_POOL {
                    return Err(Failure::NoNodes);
                }
                let sources = sidecar::start(&config).await?;
                let pool = sidecar::pool(&sources.sidecar, &pool)?;
                sources.sidecar.forget(&pool, &nodes).await.map_err(io::Error::other)?;
                print("every sidecar now does without these nodes, and the keys will move\n")?;
            }
            Some(Command::Completions { shell }) => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Args::command(), "memquorum", &mut script);
                print(script)?;
            }
            Some(Command::Man) => print(manual::page(Args::command())?)?,
        }
        Ok(())
    });
    // A DNS lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

/// Writes to standard output; a reader that has seen enough, such as `head`, is no failure.
fn print(text: impl AsRef<[u8]>) -> io::Result<()> {
    match io::stdout().write_all(text.as_ref()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome,
    }
}
