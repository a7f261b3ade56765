//! Which side answers, as one thread learns it from the `migration` mark.
//!
//! A request starts in an era, and is answered only if that era has lasted until it was done. So no
//! two requests are ever answered by different sides at the same time, even through a sidecar that
//! was frozen during a switch.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashMap;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};
use tracing::warn;

use super::evictions::Evictions;
use super::old::OldServers;
use super::permit;
use super::shared::{Reading, Shared};
use super::state::{Era, Side, State};
use crate::consensus::transaction::UNKNOWN;
use crate::consensus::update::Update;
use crate::pool::engine::Engine;
use crate::pool::keys::Mark;
use crate::protocol::{Failure, Mode, Op, Reply, Store, Token, Ttl};
use crate::timing::{
    ERA_LASTS, GIVE_UP_AFTER, MIGRATION_MARK_AWAITED, MIGRATION_MARK_FRESH, SWITCH_WAIT,
};

pub const SWITCHED: Failure =
    Failure::Server("the migration switched sides and the outcome is unknown");
const SWITCHING: Failure = Failure::Server("the migration is slow to switch sides");
pub const OTHER_SERVERS: Failure = Failure::Server(
    "the nodes have taken over from other old servers than those in migration.from",
);
const UNSETTLED: Failure = Failure::Server("the migration's mark cannot be read or changed");
pub const NO_STATE: Failure = Failure::Server(
    "the nodes have no migration state, and the first old server is not reachable to tell it",
);
/// How often a request that is held looks at the latest reading.
const HELD_POLL: Duration = Duration::from_millis(5);

pub struct Gate {
    pub engine: Engine,
    pub shared: Arc<Shared>,
    old: RefCell<Option<Rc<OldServers>>>,
    /// When a request on this thread last gave up on each old server, by name.
    pub given_up: RefCell<HashMap<String, Instant>>,
    pub evictions: Evictions,
    /// Held while the mark is read, so that requests share a reading. It keeps the last failure,
    /// with when that reading began.
    reader: Mutex<Option<(Instant, Failure)>>,
}

impl Gate {
    pub fn new(engine: Engine, shared: Arc<Shared>) -> Self {
        Self {
            engine,
            shared,
            old: RefCell::default(),
            given_up: RefCell::default(),
            evictions: Evictions::default(),
            reader: Mutex::default(),
        }
    }

    /// `None` without the table.
    pub fn old_servers(&self) -> Option<Rc<OldServers>> {
        let (context, mut old) = (&self.engine.context, self.old.borrow_mut());
        let settings = context.peers().view.settings.clone();
        let Some(migration) = &settings.migration else {
            *old = None;
            return None;
        };
        old.take_if(|old| !old.are_for(migration, settings.timeout));
        let new = || Rc::new(OldServers::new(migration, settings.timeout, context.shared.dialer()));
        Some(old.get_or_insert_with(new).clone())
    }

    /// Waits until a request may start, and returns the reading that lets it.
    pub async fn enter(&self) -> Result<Reading, Failure> {
        let arrived = Instant::now();
        loop {
            let reading = self.fresh().await?;
            if self.old_servers().is_some_and(|old| reading.state.is_for_others(&old.settings)) {
                return Err(OTHER_SERVERS);
            }
            if !reading.state.is_switching() {
                return Ok(reading);
            }
            if arrived.elapsed() >= GIVE_UP_AFTER {
                return Err(SWITCHING);
            }
            sleep(HELD_POLL).await;
        }
    }

    /// A recent reading, for a request that started in `era`.
    pub async fn fresh_in(&self, era: Era) -> Result<Reading, Failure> {
        Some(self.fresh().await?).filter(|reading| reading.state.era == era).ok_or(SWITCHED)
    }

    /// Makes sure that the era has lasted until now.
    pub async fn confirm(&self, era: Era) -> Result<(), Failure> {
        let is_lasting =
            |last: &Reading| !last.state.is_switching() && last.asked.elapsed() < ERA_LASTS;
        let reading = match self.shared.latest().filter(is_lasting) {
            Some(reading) => reading,
            None => self.read().await.map_err(|_| SWITCHED)?,
        };
        if reading.state.era == era { Ok(()) } else { Err(SWITCHED) }
    }

    async fn fresh(&self) -> Result<Reading, Failure> {
        match self.shared.latest().filter(|last| last.asked.elapsed() < MIGRATION_MARK_FRESH) {
            Some(reading) => Ok(reading),
            None => self.read().await,
        }
    }

    /// A reading that is asked for after this call.
    pub async fn read(&self) -> Result<Reading, Failure> {
        let called = Instant::now();
        let mut last_failure = self.reader.lock().await;
        if let Some(reading) = self.shared.latest().filter(|last| last.asked > called) {
            return Ok(reading);
        }
        if let Some((_, failure)) = last_failure.filter(|&(began, _)| began > called) {
            return Err(failure);
        }
        let began = Instant::now();
        let reading = match self.read_mark().await {
            Err(failure) => self.read_without_mark().await.ok_or(failure),
            reading => reading,
        };
        *last_failure = reading.as_ref().err().map(|&failure| (began, failure));
        reading
    }

    /// Puts the mark back if the nodes have lost it, or begins a migration.
    async fn read_mark(&self) -> Result<Reading, Failure> {
        let began = Instant::now();
        while began.elapsed() < GIVE_UP_AFTER {
            let (remembered, asked) = (self.shared.stored(), Instant::now());
            let (state, cas) = match self.engine.fetch(Mark::Migration.key()).await {
                Reply::Item(mark) => {
                    let state = State::decode(&mark.value).ok_or(UNSETTLED)?;
                    match remembered.filter(|last| last.state.serial > state.serial) {
                        Some(later) => (later.state, Some(mark.token)),
                        None => return Ok(self.learn(state.into(), asked, Some(mark.token))),
                    }
                }
                Reply::Failed(failure) => return Err(failure),
                _ => match remembered {
                    // No switch can have taken effect since.
                    Some(last) if last.asked.elapsed() < SWITCH_WAIT => (last.state, None),
                    last if began.elapsed() >= MIGRATION_MARK_AWAITED => {
                        (self.in_place_of_mark(last).await?, None)
                    }
                    _ => {
                        sleep(HELD_POLL * 4).await;
                        continue;
                    }
                },
            };
            if let Some(reading) = self.store(state, cas).await? {
                return Ok(reading);
            }
        }
        Err(UNSETTLED)
    }

    /// The state to go on with, when no other sidecar has put the mark back. Without the permit, a
    /// migration that has yet to begin looks the same as a take-over whose mark was evicted.
    async fn in_place_of_mark(&self, remembered: Option<Reading>) -> Result<Arc<State>, Failure> {
        let known = remembered.as_ref().map(|last| last.state.clone()).unwrap_or_default();
        let Some(old) = self.old_servers() else { return Ok(known) };
        match permit::read(&old).await {
            Ok(Some(era)) if known.has_missed_take_over(era) => {
                warn!(
                    "the nodes have lost the migration's state, and an old server shows that they \
                     had taken over, so they answer and every old server is stale; to forward \
                     instead, run `memquorum migrate back --force`, which empties the old servers"
                );
                let now = self.engine.context.now();
                Ok(State::after_lost_take_over(era, &old.settings, now).into())
            }
            Err(_) if remembered.is_none() => Err(NO_STATE),
            _ => Ok(known),
        }
    }

    /// The mark's replicas are all out of reach, which need not stop every other key.
    async fn read_without_mark(&self) -> Option<Reading> {
        let (asked, peers) = (Instant::now(), self.engine.context.peers());
        let old = self.old_servers()?;
        let known = self.shared.stored().map(|last| last.state.era).unwrap_or_default();
        if let Some(era) = permit::granted_era(&old).await.filter(|&era| era >= known) {
            return Some(self.learn(State { era, ..State::default() }.into(), asked, None));
        }
        // Past one fault the nodes keep serving, unless they are told not to.
        let may_go_on = !peers.view.settings.require_majority && peers.all_open().next().is_some();
        let state = self.shared.stored()?.state;
        (may_go_on && state.era.side() == Side::Nodes && !state.is_switching())
            .then(|| self.learn(state, asked, None))
    }

    /// Changes the mark within an era. `change` gives `None` if nothing is left to do.
    pub async fn change(
        &self,
        era: Era,
        change: impl Fn(&State) -> Option<State>,
    ) -> Result<(), Failure> {
        let began = Instant::now();
        while began.elapsed() < GIVE_UP_AFTER {
            let reading = self.read().await?;
            if reading.state.era != era {
                return Err(SWITCHED);
            }
            let Some(next) = change(&reading.state) else { return Ok(()) };
            if self.replace(&reading, next).await?.is_some() {
                return Ok(());
            }
        }
        Err(UNSETTLED)
    }

    /// `None` if the mark has changed since that reading, or if that is not known.
    pub async fn replace(&self, last: &Reading, next: State) -> Result<Option<Reading>, Failure> {
        let next = State { serial: last.state.serial.saturating_add(1), ..next };
        self.store(next.into(), Some(last.token.ok_or(UNSETTLED)?)).await
    }

    async fn store(
        &self,
        state: Arc<State>,
        cas: Option<Token>,
    ) -> Result<Option<Reading>, Failure> {
        let (asked, mode) = (Instant::now(), if cas.is_some() { Mode::Set } else { Mode::Add });
        let store = Store { cas, ..Store::new(mode, state.encode(), 0, Ttl::FOREVER) };
        match self.engine.apply(Mark::Migration.key(), Update::Client(Op::Store(store))).await {
            Reply::Stored { token, .. } => Ok(Some(self.learn(state, asked, Some(token)))),
            Reply::Failed(failure) if failure != UNKNOWN => Err(failure),
            _ => Ok(None),
        }
    }

    fn learn(&self, state: Arc<State>, asked: Instant, token: Option<Token>) -> Reading {
        let reading = Reading { state, asked, token };
        self.shared.learn(&reading);
        reading
    }
}
