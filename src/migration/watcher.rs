//! The background jobs of a migration, on the supervisor's thread.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join_all, join3};
use tokio::time::{Instant, sleep};
use tracing::{info, warn};

use super::copier::copy_keys;
use super::gate::{Gate, NO_STATE};
use super::invalidation::are_records_whole;
use super::old::{Dialect, OldServers};
use super::report::Summary;
use super::shared::{Findings, Reading, Shared};
use super::state::{Side, State};
use super::{permit, signs};
use crate::pool::Pool;
use crate::pool::engine::Engine;
use crate::pool::keys::Mark;
use crate::protocol::{Reply, Token};
use crate::sync::lock;
use crate::timing::{MIGRATION_POLL, SWITCH_PUT_OFF_AFTER, SWITCH_PUT_OFF_BY, SWITCH_WAIT};

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// From the last look that found imports possible until those under way are surely over.
const IMPORTS_END_WITHIN: Duration = Duration::from_secs(3);
/// Requests are waiting meanwhile.
const POLL_WHILE_SWITCHING: Duration = Duration::from_millis(10);
/// For a sidecar without the table, while others may be importing keys.
const CHECK_FOR_FIRST_WRITE: Duration = Duration::from_millis(100);

/// Never returns. `writes` counts the requests to change a key that this sidecar has served.
pub async fn watch(engine: Engine, shared: Arc<Shared>, pool: &Pool, writes: impl Fn() -> u64) {
    pool.started().await;
    let gate = Gate::new(engine, shared);
    let copying = copy_keys(&gate, async || pool.stopping().await);
    join3(follow_mark(&gate), look_around(&gate, writes), copying).await;
}

/// A switch that has been announced.
#[derive(Clone, Copy)]
struct Announcement {
    serial: Option<u64>,
    /// Every sidecar could see it by then.
    since: Instant,
    /// That of the mark, and since when it has been the same.
    token: (Option<Token>, Instant),
}

/// Keeps the latest reading fresh. Any sidecar completes a switch, so none depends on its maker.
async fn follow_mark(gate: &Gate) {
    let mut announced: Option<Announcement> = None;
    loop {
        let Some(old) = gate.old_servers() else {
            let changed = gate.engine.context.shared.next_view();
            gate.shared.forget();
            changed.await;
            continue;
        };
        let Some(reading) = gate.read().await.ok().filter(|reading| reading.state.is_switching())
        else {
            sleep(MIGRATION_POLL).await;
            continue;
        };
        let (serial, token) = (reading.state.announced, (reading.token, Instant::now()));
        let known = match announced.filter(|known| known.serial == serial) {
            Some(known) if known.token.0 == reading.token => known,
            Some(known) => Announcement { token, ..known },
            None => {
                if reading.state.era.side() == Side::OldServers {
                    permit::withdraw(&old, reading.state.era.next()).await;
                }
                Announcement { serial, since: Instant::now(), token }
            }
        };
        announced = Some(known);
        let (waited, quiet) = (known.since.elapsed(), known.token.1.elapsed());
        let is_busy = gate.shared.has_requests_under_way();
        if let Some(next) = after_waiting(&reading.state, waited, quiet, is_busy) {
            // If this fails, the next reading shows how things stand.
            let _ = gate.replace(&reading, next).await;
        }
        sleep(POLL_WHILE_SWITCHING).await;
    }
}

/// `quiet` is how long the mark has not changed. A request that outlasts its era gets an error, so
/// a sidecar that has one under way puts the switch off, by storing the mark again.
fn after_waiting(state: &State, waited: Duration, quiet: Duration, is_busy: bool) -> Option<State> {
    if is_busy {
        (waited >= SWITCH_PUT_OFF_AFTER && quiet >= MIGRATION_POLL).then(|| state.clone())
    } else {
        (waited >= SWITCH_WAIT && quiet >= SWITCH_PUT_OFF_BY).then(|| state.switched())
    }
}

/// Whether sidecars with the table may be importing keys.
#[derive(Clone, Copy)]
enum Imports {
    Possible,
    Over,
    /// The nodes could not say.
    Unknown,
}

impl Imports {
    fn under(state: &State) -> Self {
        let is_possible = state.era.side() == Side::Nodes && !state.is_bypassed;
        if is_possible { Self::Possible } else { Self::Over }
    }
}

/// Renews the findings, and logs what has changed.
async fn look_around(gate: &Gate, writes: impl Fn() -> u64) {
    let (mut logged, mut mirrored_writes) = (Summary::default(), writes());
    let mut importing_at: Option<Instant> = None;
    loop {
        let view_changed = gate.engine.context.shared.next_view();
        let old = gate.old_servers();
        let (findings, imports) = match &old {
            Some(old) => {
                mirrored_writes = writes();
                look_with_table(gate, old).await
            }
            None => look_without_table(gate, writes() > mirrored_writes).await,
        };
        let may_import = match imports {
            Imports::Possible => true,
            Imports::Over => false,
            Imports::Unknown => gate.shared.may_others_import(),
        };
        if may_import {
            importing_at = Some(Instant::now());
        }
        let is_recent = |at: Instant| at.elapsed() < IMPORTS_END_WITHIN;
        gate.shared.set_may_others_import(importing_at.is_some_and(is_recent));
        gate.shared.has_looked.cancel();
        {
            let mut known = lock(&gate.shared.findings);
            *known = Findings { copy_error: known.copy_error.take(), ..findings };
        }
        let summary = gate.shared.summary(&gate.engine.context.peers().view.settings);
        log_changes(&logged, &summary);
        logged = summary;
        // The first write without the table must be told of while its tombstone lasts.
        let awaits_first_write = old.is_none() && may_import && writes() == mirrored_writes;
        let first_write = async {
            while writes() == mirrored_writes {
                sleep(CHECK_FOR_FIRST_WRITE).await;
            }
        };
        let table_changed = async {
            view_changed.await;
            loop {
                let view_changed = gate.engine.context.shared.next_view();
                if gate.old_servers().is_some() != old.is_some() {
                    return;
                }
                view_changed.await;
            }
        };
        tokio::select! {
            biased;
            () = sleep(LOOK_EVERY) => {}
            () = table_changed => {}
            () = first_write, if awaits_first_write => {}
        }
    }
}

async fn look_with_table(gate: &Gate, old: &OldServers) -> (Findings, Imports) {
    let reading = gate.read().await;
    let mut findings =
        Findings { lacks_state: matches!(reading, Err(NO_STATE)), ..Findings::default() };
    let state = reading.ok().map(|reading| reading.state);
    if let Some(state) = state.as_ref().filter(|state| state.era.side() == Side::OldServers) {
        let is_open = async || {
            let is_same = |now: Reading| now.state.era == state.era && !now.state.is_switching();
            gate.read().await.is_ok_and(|now| now.token.is_some() && is_same(now))
        };
        permit::grant(old, state.era, is_open).await;
        findings.is_split = signs::show_forwarding(&gate.engine, &old.settings).await;
    } else if let Some(state) = &state {
        if permit::read(old).await.is_ok_and(|named| named != Some(state.era)) {
            permit::withdraw(old, state.era).await;
        }
        // A node's count is gone if it restarts. If this fails, the next look tries again.
        let _ = are_records_whole(gate, old, state).await;
    }
    let known = state.clone().unwrap_or_default();
    let probes = old.in_use(&known).map(async |server| (server, server.probe().await));
    for (server, probe) in join_all(probes).await {
        match probe {
            Ok(Dialect::Classic) => findings.without_ttls.push(server.name.clone()),
            Ok(_) => {}
            Err(why) => drop(findings.errors.insert(server.name.clone(), why)),
        }
    }
    (findings, state.as_deref().map_or(Imports::Unknown, Imports::under))
}

/// This sidecar serves from the nodes alone, which matters if others are in a migration.
async fn look_without_table(gate: &Gate, has_written: bool) -> (Findings, Imports) {
    let mark = gate.engine.fetch(Mark::Migration.key()).await;
    let state = if let Reply::Item(mark) = &mark { State::decode(&mark.value) } else { None };
    let mut findings = Findings::default();
    let imports = match mark {
        Reply::Failed(_) => Imports::Unknown,
        _ => state.as_ref().map_or(Imports::Over, Imports::under),
    };
    match state {
        Some(state) if state.era.side() == Side::OldServers => {
            findings.is_split = signs::show_bypassing(&gate.engine).await;
        }
        Some(state) if has_written && !state.is_bypassed => {
            if gate.change(state.era, State::bypassed).await.is_ok() {
                info!("the migration is over: this sidecar writes to the nodes alone");
            }
            gate.shared.forget();
        }
        _ => {}
    }
    (findings, imports)
}

fn log_changes(last: &Summary, next: &Summary) {
    let state = |summary: &Summary| summary.status.as_ref().map(|s| s.state);
    if let Some(state) = state(next).filter(|_| state(next) != state(last)) {
        info!(state = state.name(), "the migration is in a new state");
    }
    for warning in next.warnings.iter().filter(|warning| !last.warnings.contains(warning)) {
        warn!("{warning}");
    }
}
