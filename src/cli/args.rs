//! Flags and subcommands, and how flags override the config file.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{Parser, Subcommand, value_parser};

use crate::config::{
    self, Admin, Config, DEFAULT_POOL, Draft, Listen, LogFormat, LogLevel, SourceTable,
};
use crate::node::Address;
use crate::protocol::Key;

const EXAMPLES: &str = "\
Examples:
  memquorum                                  Try it on three embedded nodes
  memquorum --node a --node b --node c:11311 Replicate to three memcached nodes
  memquorum --node a --node b --witness c    The same safety for the memory of two
  memquorum --config memquorum.toml          Take every setting from a file
  memquorum -c memquorum.toml --replace      Take the place of the running sidecar
  memquorum check-config memquorum.toml      Check that file and print the settings
  memquorum status                           List the nodes of a running sidecar
  memquorum status --wait 10m                Wait until every node is up
  memquorum inspect session:42               Show each replica's copy of a key
  memquorum -c FILE migrate take-over        Have the nodes take over from the old servers
  memquorum -c FILE forget a b               Go on without two nodes that are gone for good

Signals:
  SIGHUP reloads the config file. SIGTERM and SIGINT drain and exit.

Exit codes:
  0 success, 1 could not start or reach the sidecar, a command failed, or --wait ran out,
  2 bad flag or config file";

#[derive(Parser)]
#[command(version, about, after_help = EXAMPLES)]
// Or a bare --require-majority would take the subcommand after it for its value.
#[command(subcommand_precedence_over_arg = true)]
pub struct Args {
    #[command(subcommand)]
    pub command: Option<Command>,
    /// Take over the sockets and the clients of the sidecar that has the same listen address
    #[arg(long)]
    pub replace: bool,
    #[command(flatten)]
    pub flags: Flags,
}

#[derive(clap::Args)]
pub struct Flags {
    /// The config file; the other flags override it
    #[arg(short, long, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// A memcached node, in place of the file's sources; repeat it for each
    #[arg(short, long, value_name = "HOST[:PORT]", value_delimiter = ',')]
    node: Vec<Address>,
    /// One more node, which votes but stores no values
    #[arg(long, value_name = "HOST[:PORT]", value_delimiter = ',')]
    witness: Vec<Address>,
    /// Refuse requests that reach no majority of a key's replicas; two copies need a choice [default: true]
    #[arg(long, value_name = "true|false", num_args = 0..=1, default_missing_value = "true")]
    #[arg(hide_possible_values = true)]
    require_majority: Option<bool>,
    /// Where clients connect: HOST:PORT or unix:PATH; may be repeated [default: localhost:11211]
    #[arg(short, long, value_name = "ADDRESS")]
    listen: Vec<Listen>,
    /// The address of the status page and the metrics [default: 127.0.0.1:11280]
    #[arg(long, global = true, alias = "admin", value_name = "ADDRESS")]
    #[arg(value_parser = Admin::address)]
    admin_listen: Option<Address>,
    /// Threads that serve clients [default: the cores available, at most 4]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=Config::MAX_THREADS.into()))]
    threads: Option<u16>,
    /// This host's zone, whose nodes are preferred for values
    #[arg(long, value_parser = config::name)]
    zone: Option<String>,
    /// How log lines are written to standard error [default: text]
    #[arg(long, value_name = "FORMAT", ignore_case = true)]
    log_format: Option<LogFormat>,
    /// The least severe lines to log [default: info]
    #[arg(long, value_name = "LEVEL", ignore_case = true)]
    log_level: Option<LogLevel>,
}

#[derive(Subcommand)]
pub enum Command {
    /// Check a config file and print the effective settings, without touching the network
    CheckConfig {
        /// The file, unless --config gives it
        file: Option<PathBuf>,
    },
    /// List the nodes of a running sidecar
    Status {
        /// Exit with 1 unless the sidecar is ready to serve
        #[arg(long)]
        check: bool,
        /// Wait until every node is up, such as for 10m, and exit with 1 if that time passes first
        #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
        wait: Option<Duration>,
        /// Print JSON instead of a table
        #[arg(long)]
        json: bool,
    },
    /// Show each replica's copy of a key, without its value
    ///
    /// If the sidecar asks for a login, put user:password in MEMQUORUM_LOGIN.
    Inspect {
        #[arg(value_parser = OsStringValueParser::new().try_map(key))]
        key: Key,
        /// Print JSON instead of a table
        #[arg(long)]
        json: bool,
    },
    /// Switch every sidecar between the old servers of a migration and the nodes
    Migrate {
        #[command(subcommand)]
        step: super::migrate::Step,
        /// Only this pool [default: one after another]
        #[arg(long, global = true, value_name = "NAME")]
        pool: Option<String>,
    },
    /// Do without removed nodes that are gone for good; keys that only they held are lost
    Forget {
        /// Their names, as the warning in `memquorum status` gives them
        #[arg(required = true, value_name = "NODE", value_parser = config::name)]
        nodes: Vec<String>,
        /// The pool that they were in
        #[arg(long, value_name = "NAME", default_value = DEFAULT_POOL)]
        pool: String,
    },
    /// Print the completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Print the manual page, in roff
    Man,
}

fn key(text: OsString) -> Result<Key, &'static str> {
    Key::new(text.as_bytes()).ok_or("a key has 1 to 250 bytes")
}

impl Flags {
    /// Reads the file anew and lays the flags over it.
    pub fn config(&self) -> Result<Config, config::Error> {
        let mut draft = self.read_file()?;
        let config = &mut draft.config;
        let choice = &mut config.replication.require_majority;
        *choice = self.require_majority.or(*choice);
        if !self.node.is_empty() {
            config.sources = vec![SourceTable::of_nodes(&self.node, false)];
        }
        if !self.witness.is_empty() {
            config.sources.push(SourceTable::of_nodes(&self.witness, true));
        }
        if !self.listen.is_empty() {
            config.listen.clone_from(&self.listen);
        }
        config.admin.listen = self.admin_listen.as_ref().unwrap_or(&config.admin.listen).clone();
        config.threads = self.threads.map_or(config.threads, usize::from);
        config.zone = self.zone.clone().or(config.zone.take());
        config.log.format = self.log_format.unwrap_or(config.log.format);
        config.log.level = self.log_level.unwrap_or(config.log.level);
        draft.finish()
    }

    /// Reads no file if the flag is given: whoever asks may have no right to its TLS key.
    pub fn admin_address(&self) -> Result<Address, config::Error> {
        self.admin_listen.clone().map_or_else(|| Ok(self.read_file()?.config.admin.listen), Ok)
    }

    fn read_file(&self) -> Result<Draft, config::Error> {
        Ok(self.config.as_deref().map(Draft::load).transpose()?.unwrap_or_default())
    }
}
