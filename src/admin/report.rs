//! The document at `/status`.

use serde::{Deserialize, Serialize};

use super::Admin;
use crate::config::DEFAULT_POOL;
use crate::discovery::SourceStatus;
use crate::metrics::{Command, Event, Outcome, Totals};
use crate::status::{ClusterStatus, HotKey};

const EMBEDDED_WARNING: &str = "no nodes are configured, so embedded nodes hold the data: no other \
                                sidecar shares it, and it dies with this process; name real nodes \
                                with --node or --config, and restart";

#[derive(Debug, Serialize, Deserialize)]
pub struct Report {
    /// With the daemon's own readiness and warnings worked in.
    #[serde(flatten)]
    pub cluster: ClusterStatus,
    pub sources: Vec<SourceStatus>,
    /// No nodes are configured, so the data is in this process.
    pub embedded: bool,
    pub traffic: Traffic,
    /// Why the last reload was refused.
    pub reload_error: Option<String>,
    pub serve_keys: bool,
    /// Whether `/hot-keys` has the names that `hot_keys` lacks.
    #[serde(default)]
    pub show_key_names: bool,
    #[serde(default)]
    pub hot_keys: Vec<HotKey>,
    pub uptime_seconds: f64,
    pub version: String,
}

/// Totals since the start, but for `connections`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Traffic {
    pub connections: u64,
    pub requests: u64,
    pub errors: u64,
    pub get_hits: u64,
    pub get_misses: u64,
    #[serde(default)]
    pub refused_values: u64,
}

impl Admin {
    pub(super) fn status(&self) -> Report {
        let hot_keys = self.sidecar.hot_keys(|key| self.key_hash(key));
        Report { hot_keys, ..self.report(&self.sidecar.totals()) }
    }

    /// All but the hot keys, which the metrics do not show.
    pub(super) fn report(&self, totals: &Totals) -> Report {
        let mut cluster = self.sidecar.status();
        let sources = self.sources.status();
        let reload_error = self.reload_error.borrow().clone();
        cluster.ready &= self.serving.get();
        cluster.warnings.extend(self.sources.has_embedded_nodes().then(|| EMBEDDED_WARNING.into()));
        cluster.warnings.extend(sources.iter().filter_map(|source| {
            let SourceStatus { name, pool, error, .. } = source;
            let of_pool =
                if pool == DEFAULT_POOL { String::new() } else { format!("pool {pool}: ") };
            error.as_ref().map(|error| format!("{of_pool}source {name}: {error}"))
        }));
        cluster.warnings.extend(reload_error.iter().map(|why| format!("the reload failed: {why}")));
        let commands = || Command::ALL.iter().map(|&command| totals.command(command));
        Report {
            cluster,
            sources,
            embedded: self.sources.has_embedded_nodes(),
            traffic: Traffic {
                connections: totals.open_connections(),
                requests: commands().map(|command| command.requests()).sum(),
                errors: commands().map(|command| command.ended(Outcome::Error)).sum(),
                get_hits: totals.command(Command::Get).ended(Outcome::Hit),
                get_misses: totals.command(Command::Get).ended(Outcome::Miss),
                refused_values: totals.event(Event::ValueTooLarge)
                    + totals.event(Event::ValueWithoutRoom),
            },
            reload_error,
            serve_keys: self.settings.borrow().serve_keys,
            show_key_names: self.settings.borrow().shows_key_names(),
            hot_keys: Vec::new(),
            uptime_seconds: self.started.elapsed().as_millis() as f64 / 1e3,
            version: env!("CARGO_PKG_VERSION").into(),
        }
    }
}
