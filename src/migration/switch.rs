//! An operator's switch from one side to the other.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use super::canaries::Canaries;
use super::evictions;
use super::gate::{Gate, OTHER_SERVERS, SWITCHED};
use super::invalidation::delete_changed_keys;
use super::mirror::mirror_every_key;
use super::old::{OldServer, OldServerKind, OldServers};
use super::shared::{Reading, Shared};
use super::state::{Era, ListId, Side, State};
use super::{permit, signs};
use crate::clock::Timestamp;
use crate::consensus::transaction::NO_NODE;
use crate::pool::engine::Engine;
use crate::pool::flush::announce::{Flush, FlushOrder};
use crate::protocol::{Failure, Reply, Ttl};
use crate::timing::LONGEST_FLUSH_LEAD;

const POLL: Duration = Duration::from_millis(20);
/// For the nodes to confirm this host's clock, and again for the switch to take effect.
const LONGEST_WAIT: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Switch {
    TakeOver,
    Back,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Switched {
    Now,
    Already,
    /// It was forced, and these stale servers could not be emptied.
    WithoutEmptying(Vec<String>),
}

#[derive(Debug, thiserror::Error)]
pub enum SwitchError {
    #[error("the config file has no [migration] table")]
    NoTable,
    #[error("cannot use the nodes: {}; `memquorum status` shows their states", .0.text())]
    Nodes(Failure),
    #[error("the nodes do not confirm this host's clock; put it right, or use another host")]
    Clock,
    #[error(
        "a sidecar has no [migration] table, or other old servers in it; give it the same table, \
         or add --force"
    )]
    Split,
    #[error("{}; use the sidecars' config file", OTHER_SERVERS.text())]
    OtherServers,
    #[error(
        "a delayed flush_all takes effect on the old servers in {0} seconds, and the nodes would \
         miss it; wait for that, or add --force"
    )]
    FlushDue(u64),
    #[error(
        "the old server {0} does not answer ({1}), so its keys would be lost; add --force to take \
         over all the same"
    )]
    Unreachable(String, String),
    #[error(
        "cannot store items through the proxy {0} ({why}), so going back would have to be forced; \
         bring up every server behind it, or add --force to take over all the same",
        why = .1.text()
    )]
    CanariesNotStored(String, Failure),
    #[error(
        "the old server {0} does not answer ({1}), so requests for its keys would fail; add \
         --force to go back all the same"
    )]
    NothingToGoBackTo(String, String),
    #[error(
        "{0} missed changes, and would serve stale values; add --force to empty them and go back \
         cold. Behind a proxy that takes no flush_all, empty them yourself first"
    )]
    Stale(String),
    #[error(
        "cannot delete the keys that have changed from the old servers ({}), so they might serve \
         stale values; add --force to empty them and go back cold. Behind a proxy that takes no \
         flush_all, empty them yourself first",
        .0.text()
    )]
    Uncleared(Failure),
    #[error(
        "the proxy {0} does not find all the items that the take-over stored through it, so a \
         server behind it may be down, and would serve stale values when it returns; try again \
         when all are up. If they are, one has restarted or evicted those items: empty every \
         server behind the proxy, and add --force to go back cold"
    )]
    CanaryMissing(String),
    #[error(
        "a flush_all since the take-over may have missed a server behind the proxy {0}, which \
         would serve stale values; see that every server behind it is up or will start empty, and \
         add --force"
    )]
    FlushedThroughProxy(String),
    #[error(
        "a flush_all has not reached the old servers, which would serve the flushed keys; send it \
         again, or add --force to empty them and go back cold"
    )]
    FlushUnfinished,
    #[error(
        "cannot give the old servers the keys that were written during a flush_all ({}); add \
         --force to go back without those",
        .0.text()
    )]
    Unmirrored(Failure),
    #[error(
        "the switch was called off, since an old server has just missed a change, or a client has \
         sent flush_all; try again"
    )]
    CalledOff,
    #[error("the switch is announced but slow to take effect; see `memquorum status`")]
    Slow,
    #[error(
        "the old servers answer now, but the nodes still hold values that will go stale ({0}); \
         run this command again"
    )]
    NodesNotEmptied(Box<SwitchError>),
}

impl From<Failure> for SwitchError {
    fn from(failure: Failure) -> Self {
        if failure == OTHER_SERVERS { Self::OtherServers } else { Self::Nodes(failure) }
    }
}

pub async fn switch(
    engine: Engine,
    shared: Arc<Shared>,
    to: Switch,
    force: bool,
) -> Result<Switched, SwitchError> {
    let gate = Gate::new(engine, shared);
    let old = gate.old_servers().ok_or(SwitchError::NoTable)?;
    let Reading { state, token, .. } = gate.enter().await?;
    let (switched, era) = match (to, state.era.side()) {
        (Switch::TakeOver, Side::Nodes) | (Switch::Back, Side::OldServers) => {
            (Switched::Already, state.era)
        }
        _ if token.is_none() => return Err(NO_NODE.into()),
        (Switch::TakeOver, _) => {
            let survey = Survey::of(&old).await;
            if !force {
                check_take_over(&gate, &old, &state, &survey).await?;
            }
            let canaries = Canaries(gate.engine.context.now().0);
            for proxy in survey.proxies() {
                if let Err(failure) = canaries.store_behind(proxy, &old.settings.to).await
                    && !force
                {
                    return Err(SwitchError::CanariesNotStored(proxy.name.clone(), failure));
                }
            }
            empty_nodes(&gate, state.era).await?;
            let invalidation = match survey.can_mirror() {
                true => None,
                false => Some(evictions::ask_nodes(&gate.engine.context.peers(), None).await),
            };
            let state = State { invalidation, canaries, ..State::clone(&state) };
            (Switched::Now, end_era(&gate, &old, &state, force).await?)
        }
        (Switch::Back, _) => (
            prepare_back(&gate, &old, &state, force).await?,
            end_era(&gate, &old, &state, force).await?,
        ),
    };
    if era.side() == Side::OldServers && era != Era::default() {
        permit::remove_earlier(&old, era).await;
        // A sidecar that lost the table would serve what the nodes still hold.
        empty_nodes(&gate, era).await.map_err(|why| SwitchError::NodesNotEmptied(why.into()))?;
    }
    Ok(switched)
}

/// Announces the switch, and waits until some sidecar's watcher has begun the next era.
async fn end_era(
    gate: &Gate,
    old: &OldServers,
    checked: &State,
    is_forced: bool,
) -> Result<Era, SwitchError> {
    let announce = |now: &State| {
        let is_as_checked = (&now.stale, now.is_bypassed, now.flush_due)
            == (&checked.stale, checked.is_bypassed, checked.flush_due)
            && (is_forced
                || now.flush_passed_on == checked.flush_passed_on
                    && !now.has_unfinished_flush(last_flush(gate)));
        let announced = now.announcing_switch(ListId::of(&old.settings));
        let announced = State {
            invalidation: checked.invalidation.clone(),
            canaries: checked.canaries,
            ..announced
        };
        (is_as_checked && !now.is_switching()).then_some(announced)
    };
    match gate.change(checked.era, announce).await {
        Ok(()) | Err(SWITCHED) => {}
        Err(failure) => return Err(failure.into()),
    }
    let began = Instant::now();
    while began.elapsed() < LONGEST_WAIT {
        match gate.read().await.map(|reading| reading.state) {
            Ok(now) if now.era != checked.era => return Ok(now.era),
            Ok(now) if !now.is_switching() => return Err(SwitchError::CalledOff),
            _ => sleep(POLL).await,
        }
    }
    Err(SwitchError::Slow)
}

async fn check_take_over(
    gate: &Gate,
    old: &OldServers,
    state: &State,
    survey: &Survey<'_>,
) -> Result<(), SwitchError> {
    if let Some((name, why)) = survey.unreachable() {
        return Err(SwitchError::Unreachable(name, why));
    }
    if signs::is_split(&gate.engine, &old.settings).await {
        return Err(SwitchError::Split);
    }
    match state.flush_due.checked_sub(gate.engine.context.now().as_secs()) {
        Some(seconds) => Err(SwitchError::FlushDue(seconds + 1)),
        None => Ok(()),
    }
}

/// For an era in which the old servers answer. What the nodes hold is then from an earlier one.
async fn empty_nodes(gate: &Gate, era: Era) -> Result<(), SwitchError> {
    let (context, began) = (&gate.engine.context, Instant::now());
    while !context.shared.clock().is_confirmed() {
        if began.elapsed() >= LONGEST_WAIT {
            return Err(SwitchError::Clock);
        }
        sleep(POLL).await;
    }
    // The flush is dated while the era is sure to last, so it cannot take what follows a take-over
    // that somebody else has begun.
    let state = gate.read().await?.state;
    let order = FlushOrder { delay: Ttl::FOREVER, round_trip: context.peers().usual_round_trip() };
    if state.era == era
        && !state.is_switching()
        && gate.confirm(era).await.is_ok()
        && let Reply::Failed(failure) = Flush::date(context, order)?.finish().await
    {
        return Err(failure.into());
    }
    Ok(())
}

async fn prepare_back(
    gate: &Gate,
    old: &OldServers,
    state: &State,
    force: bool,
) -> Result<Switched, SwitchError> {
    let mut stale: Vec<_> = old.iter().filter(|server| state.is_stale(&server.name)).collect();
    if !force && !stale.is_empty() {
        let names: Vec<&str> = stale.iter().map(|server| &*server.name).collect();
        return Err(SwitchError::Stale(names.join(", ")));
    }
    if state.has_unfinished_flush(last_flush(gate)) {
        if !force {
            return Err(SwitchError::FlushUnfinished);
        }
        stale = old.iter().collect();
    }
    let survey = Survey::of(old).await;
    if !force && let Some((name, why)) = survey.unreachable() {
        return Err(SwitchError::NothingToGoBackTo(name, why));
    }
    if !state.is_mirrored()
        && stale.len() < old.ids().len()
        && let Err(why) = clear_behind_proxies(gate, old, state, &survey.proxies()).await
    {
        if !force {
            return Err(why);
        }
        stale = old.iter().collect();
    }
    if state.is_mirrored()
        && state.is_flushed
        && stale.is_empty()
        && let Err(why) = mirror_every_key(gate, old, state).await
        && !force
    {
        return Err(SwitchError::Unmirrored(why));
    }
    // Nothing is stored on these servers, so they stay empty.
    let flushes = stale.iter().map(async |server| {
        (server.flush(Ttl::FOREVER).await != Reply::Done).then(|| server.name.clone())
    });
    let unemptied: Vec<String> = join_all(flushes).await.into_iter().flatten().collect();
    Ok(if unemptied.is_empty() { Switched::Now } else { Switched::WithoutEmptying(unemptied) })
}

/// The date of the last flush of the nodes, or of one that is about to take effect.
fn last_flush(gate: &Gate) -> Timestamp {
    let context = &gate.engine.context;
    context.flushes().floor(context.now() + LONGEST_FLUSH_LEAD)
}

/// Succeeds only if no server behind these proxies can be left with a key that has changed.
async fn clear_behind_proxies(
    gate: &Gate,
    old: &OldServers,
    state: &State,
    proxies: &[&OldServer],
) -> Result<(), SwitchError> {
    let Some(first) = proxies.first() else { return Ok(()) };
    // That has removed the change records, and the canaries.
    if state.is_flushed {
        return Err(SwitchError::FlushedThroughProxy(first.name.clone()));
    }
    let deleting = delete_changed_keys(gate, old, state);
    match state.canaries.watch_during(proxies, &old.settings.to, deleting).await {
        (_, Some(proxy)) => Err(SwitchError::CanaryMissing(proxy.name.clone())),
        (deleted, None) => deleted.map_err(SwitchError::Uncleared),
    }
}

/// What each old server has turned out to be, or why it does not answer.
struct Survey<'a>(Vec<(&'a OldServer, Result<OldServerKind, String>)>);

impl<'a> Survey<'a> {
    async fn of(old: &'a OldServers) -> Self {
        Self(join_all(old.iter().map(async |server| (server, server.kind().await))).await)
    }

    /// The name of the first that does not answer, and why.
    fn unreachable(&self) -> Option<(String, String)> {
        self.0.iter().find_map(|(server, kind)| Some((server.name.clone(), kind.clone().err()?)))
    }

    fn can_mirror(&self) -> bool {
        self.0.iter().all(|(_, kind)| *kind == Ok(OldServerKind::Memcached))
    }

    /// A server that does not answer may be one too.
    fn proxies(&self) -> Vec<&'a OldServer> {
        let proxies =
            self.0.iter().filter(|(_, kind)| matches!(kind, Ok(OldServerKind::Proxy) | Err(_)));
        proxies.map(|(server, _)| *server).collect()
    }
}
