//! What the operator is told of a migration.

use humantime::format_duration;

use super::shared::{Findings, Shared};
use super::state::{Listing, Side, State};
use crate::config::{Migration, Settings};
use crate::status::{MigrationState, MigrationStatus, OldServerStatus};
use crate::sync::lock;
use crate::timing::LEDGER_SPREAD;

const LACKS_TABLE: &str = "other sidecars are forwarding to old servers, but this one has no \
    [migration] table and serves from the nodes; give it the same table";
const OTHER_LACKS_TABLE: &str = "another sidecar has no [migration] table, or other old servers \
    in it, and so sees other data than this one; give every sidecar the same table";
const BYPASSED: &str = "a sidecar without the [migration] table has written to the nodes, so the \
    old servers are stale and are not read again; remove the table everywhere. To begin a new \
    migration instead, run `memquorum migrate back --force`, which empties them";
const OTHER_SERVERS: &str = "the nodes have taken over from other old servers than those in \
    migration.from, so requests fail; give this sidecar the same table as the others. To begin a \
    new migration instead, stop the sidecars and empty the nodes";
const UNREAD: &str = "neither the nodes nor the first old server can say which side of the \
    migration answers, so requests fail";

#[derive(Default)]
pub struct Summary {
    /// `None` without the table.
    pub status: Option<MigrationStatus>,
    pub warnings: Vec<String>,
    /// Whether requests can be served, where that does not depend on the nodes.
    pub is_ready: Option<bool>,
}

impl Shared {
    pub fn summary(&self, settings: &Settings) -> Summary {
        let findings = lock(&self.findings).clone();
        let Some(migration) = &settings.migration else {
            let warnings = findings.is_split.then(|| LACKS_TABLE.into()).into_iter().collect();
            return Summary { warnings, ..Summary::default() };
        };
        let latest = self.latest();
        let is_read = latest.as_ref().is_some_and(|last| last.asked.elapsed() < LEDGER_SPREAD);
        let state = latest.as_ref().map(|last| last.state.clone()).unwrap_or_default();
        let mut warnings = warnings(&state, migration, &findings);
        warnings.extend((latest.is_some() && !is_read).then(|| UNREAD.into()));
        let is_ready = match state.era.side() {
            Side::OldServers => Some(is_read && findings.errors.len() < migration.from.len()),
            Side::Nodes => (!is_read || state.is_for_others(migration)).then_some(false),
        };
        Summary { status: Some(status(&state, migration, &findings)), warnings, is_ready }
    }
}

fn status(state: &State, migration: &Migration, findings: &Findings) -> MigrationStatus {
    let server = |address: String| {
        let progress = state.progress(&address);
        let copied = progress.listing == Listing::Copied;
        // The server's count includes keys that had expired, and the sidecars' own.
        let estimate = if copied { 0 } else { progress.keys_total };
        OldServerStatus {
            stale: state.is_stale(&address),
            copied,
            keys_checked: progress.keys_checked,
            keys_total: estimate.max(progress.keys_checked),
            error: findings.errors.get(&address).cloned(),
            address,
        }
    };
    let servers: Vec<_> = migration.from.iter().map(ToString::to_string).map(server).collect();
    let is_copying = servers.iter().any(|server| state.has_keys_to_copy(&server.address));
    MigrationStatus {
        state: match state.era.side() {
            Side::OldServers => MigrationState::Forwarding,
            Side::Nodes if is_copying => MigrationState::Copying,
            Side::Nodes => MigrationState::Complete,
        },
        switching: state.is_switching(),
        old_servers: servers,
    }
}

fn warnings(state: &State, migration: &Migration, findings: &Findings) -> Vec<String> {
    if state.is_for_others(migration) {
        return vec![OTHER_SERVERS.into()];
    }
    if state.is_bypassed {
        return vec![BYPASSED.into()];
    }
    let mut warnings = Vec::new();
    warnings.extend(findings.is_split.then(|| OTHER_LACKS_TABLE.into()));
    warnings.extend(findings.copy_error.iter().map(|why| format!("cannot copy the keys of {why}")));
    for name in migration.from.iter().map(ToString::to_string) {
        let progress = state.progress(&name);
        let mut warn = |what: String| warnings.push(format!("the old server {name} {what}"));
        if state.is_stale(&name) {
            let loss = match progress.listing {
                Listing::Copied => "",
                _ => ", and its keys that were not yet copied are lost",
            };
            warn(format!("has missed a change, so it is stale and is not read again{loss}"));
            continue;
        }
        if let Some(why) = findings.errors.get(&name) {
            warn(format!("does not answer: {why}"));
        }
        if progress.listing == Listing::Refused && state.has_keys_to_copy(&name) {
            warn(format!(
                "does not list its keys, so each is copied only when it is used{}; keep the \
                 [migration] table until the others no longer matter",
                match findings.without_ttls.contains(&name) {
                    true => format!(", with a TTL of {}", format_duration(migration.assumed_ttl)),
                    false => String::new(),
                }
            ));
        }
        if progress.keys_too_large > 0 {
            let count = progress.keys_too_large;
            warn(format!("holds {count} values that are too large for the nodes; raise their -I"));
        }
    }
    warnings
}
