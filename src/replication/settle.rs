//! Reads that found a disagreement, and all updates.
//!
//! Each round looks at every replica and decides as one memcached would. A change is written to
//! the arbiter with the node's own CAS, which orders racing updates, and then to the others.
//! No answer is given until every reachable replica holds the version that it rests on.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::apply::{Draft, Update};
use super::copy::{Copy, Entry};
use super::engine::{NO_MAJORITY, NO_NODE};
use super::fate::{Fate, Trace};
use super::round::{Look, Round};
use super::survey::{Goal, Survey};
use super::version::Version;
use super::{Engine, Ticket};
use crate::cluster::NodeView;
use crate::protocol::{Failure, Fetch, Key, Op, Reply, Token};
use crate::timing::{GIVE_UP_AFTER, READ_VALIDITY};

const UNKNOWN: Failure = Failure::Server("a node failed and the outcome is unknown");
const CONTENDED: Failure = Failure::Server("the key is changing too fast to update");
/// Lost races that are retried at once, before retries start to wait.
const QUICK_RETRIES: u32 = 4;
const LONGEST_BACKOFF_MS: u32 = 8;

/// What bringing one key's replicas into line came to.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reconciled {
    pub changed: bool,
    /// Enough replicas answered for a stale copy to be told from a last one.
    pub conclusive: bool,
}

impl Engine {
    pub(super) async fn resolve(&self, key: &Key) -> Reply {
        let fetch = [Update::Client(Op::Fetch(Fetch::default()))];
        let look = Look { hedged: true, ..Look::default() };
        match Settling::new(self, key, &fetch, look).run().await {
            Ok(mut replies) => replies.pop().unwrap_or(Reply::NotFound),
            Err(failure) => Reply::Failed(failure),
        }
    }

    pub(super) async fn apply(&self, key: &Key, updates: &[Update]) -> Result<Vec<Reply>, Failure> {
        Settling::new(self, key, updates, Look::default()).run().await
    }

    /// Does what it can to make a plain write, or whatever followed it, last on every replica.
    pub(super) async fn secure(&self, key: &Key) {
        let mut settling = Settling::new(self, key, &[], Look::default());
        settling.wrote = true;
        // Its client has usually waited a timeout already.
        settling.look.waited = Some(self.peers().view.settings.timeout);
        let _ = settling.run().await;
    }

    /// Gives every reachable replica the winning copy, and removes copies that count for nothing.
    pub async fn reconcile(&self, key: &Key) -> Reconciled {
        let mut settling = Settling::new(self, key, &[], Look { quiet: true, ..Look::default() });
        let settled = settling.run().await.is_ok();
        Reconciled { conclusive: settled && settling.done.conclusive, ..settling.done }
    }
}

/// Replies, and the version that they hold good for.
struct Decision {
    replies: Vec<Reply>,
    trace: Trace,
    /// The version is our own write, so the replies cannot just be worked out again.
    binding: bool,
    /// Nothing can undo it any more.
    certain: bool,
    made_at: Instant,
}

enum Step {
    Finished,
    LookAgain,
    /// Another writer got there first.
    BackOff,
}

struct Settling<'a> {
    engine: &'a Engine,
    key: &'a Key,
    updates: &'a [Update],
    look: Look,
    /// The last is the one being carried through; those before it may yet turn up.
    decisions: Vec<Decision>,
    wrote: bool,
    /// Since when a plain write has been waited for.
    awaited: Option<(Version, Instant)>,
    done: Reconciled,
}

impl<'a> Settling<'a> {
    fn new(engine: &'a Engine, key: &'a Key, updates: &'a [Update], look: Look) -> Self {
        let done = Reconciled::default();
        Self {
            engine,
            key,
            updates,
            look,
            decisions: Vec::new(),
            wrote: false,
            awaited: None,
            done,
        }
    }

    async fn run(&mut self) -> Result<Vec<Reply>, Failure> {
        let (started, mut losses) = (Instant::now(), 0u32);
        let waited = self.look.waited.or((!self.updates.is_empty()).then_some(Duration::ZERO));
        let (mut lap, mut spent) = (started, Duration::ZERO);
        loop {
            self.look.waited = waited.map(|before| before + started.elapsed());
            let marks_read_at = self.engine.board.marks_read_at();
            let mut round = Round::look(self.engine, self.key, &self.look).await;
            let view = round.peers.view.clone();
            // Marks that are older than tombstones could hide that a replica is behind.
            let blind = round.survey.now.since(marks_read_at) + READ_VALIDITY > view.hold(true);
            let step = if blind && round.survey.would_revive() {
                self.engine.board.read_marks.notify_one();
                Ok(Step::BackOff)
            } else {
                self.step(&mut round).await
            };
            self.look.refusals.append(&mut round.refusals);
            // A sidecar that was paused has not been trying all that time.
            spent += lap.elapsed().min(READ_VALIDITY);
            lap = Instant::now();
            let outcome = match step {
                Ok(Step::Finished) => self.decisions.pop().map(|d| d.replies).ok_or(UNKNOWN),
                Err(failure) => Err(failure),
                Ok(_) if spent > GIVE_UP_AFTER + view.settings.timeout * 2 => {
                    Err(if self.wrote { UNKNOWN } else { CONTENDED })
                }
                Ok(Step::LookAgain) => continue,
                Ok(Step::BackOff) => {
                    losses += 1;
                    if let Some(excess) = losses.checked_sub(QUICK_RETRIES + 1) {
                        let longest = LONGEST_BACKOFF_MS.min(excess / 2 + 1);
                        let millis = self.engine.random::<u32>() % longest;
                        sleep(Duration::from_millis(millis.into()) + Duration::from_micros(1))
                            .await;
                    }
                    continue;
                }
            };
            if self.look.waited.is_some() && started.elapsed() >= view.settings.timeout {
                round.shun_lagging();
            }
            if outcome.is_ok() && !self.look.refusals.is_empty() {
                self.drop_refused_copies(&round).await;
            }
            let reached = !round.survey.seats.is_empty();
            if self.wrote
                && reached
                && !self.engine.note_missed(&view, &round.absent, Some(self.key))
            {
                self.engine.debts_recorded(&view, &round.absent).await;
            }
            return outcome;
        }
    }

    /// A node that refused the item is left out, and may still hold a stale copy. That copy goes
    /// if an update has just replaced it, or if the node is about to be trusted again.
    async fn drop_refused_copies(&mut self, round: &Round<'_>) {
        let updated = self.wrote && !self.updates.is_empty();
        let is_stale = |node: &usize| {
            let NodeView { node, trust, .. } = &round.peers.view.nodes[*node];
            self.look.refusals.iter().any(|(name, _)| *name == node.name)
                && (updated || self.done.conclusive && trust.behind_since.is_some())
        };
        let stale: Vec<usize> = round.absent.iter().copied().filter(is_stale).collect();
        self.done.conclusive &= round.peers.drop_copies(self.key, &stale).await;
    }

    async fn step(&mut self, round: &mut Round<'_>) -> Result<Step, Failure> {
        if let Some(step) = self.check_quorum(round)? {
            return Ok(step);
        }
        if !self.recall(round).await?
            && let Some(step) = self.decide(round).await?
        {
            return Ok(step);
        }
        // An answer that rests on such a tombstone takes over its writer's duties.
        let Survey { winner, now, .. } = &round.survey;
        self.wrote |= !self.updates.is_empty()
            && !round.absent.is_empty()
            && winner.as_ref().is_some_and(|winner| winner.entry.is_fresh_tombstone(*now));
        let mut fixes = round.survey.fixes(self.goal(round));
        if !fixes.is_empty() && round.survey.is_contested() && round.survey.winner.is_some() {
            // Finish choosing the arbiter, by having it write the winner again.
            let entry = round.survey.winner.as_ref().map(|winner| winner.entry.clone());
            if let Some(step) = self.ready_to_write(round) {
                return Ok(step);
            }
            let Some(trace @ Trace { taken: true, .. }) =
                round.advance(entry.unwrap_or_default()).await
            else {
                return Ok(Step::BackOff);
            };
            self.wrote = true;
            self.decisions.last_mut().into_iter().for_each(|decision| decision.trace = trace);
            fixes = round.survey.fixes(self.goal(round));
        }
        self.done.changed |= !fixes.is_empty();
        self.done.conclusive =
            round.absent.is_empty() || round.survey.seats.iter().any(|seat| seat.trust.is_full());
        Ok(if round.spread(&fixes, !self.wrote).await { Step::Finished } else { Step::LookAgain })
    }

    fn check_quorum(&mut self, round: &Round<'_>) -> Result<Option<Step>, Failure> {
        let (view, survey) = (&round.peers.view, &round.survey);
        let trusted = survey.seats.iter().filter(|seat| seat.trust.is_full()).count();
        let has_quorum = round.has_quorum();
        if round.interrupted && trusted < view.majority() {
            return Ok(Some(Step::BackOff));
        }
        if round.skipped > 0 && (trusted < view.majority() || !has_quorum || survey.is_contested())
        {
            self.look.hedged = false;
            return Ok(Some(Step::LookAgain));
        }
        // A ballot that is dated after the winner may have been started after a flush.
        let redated = survey.winner.is_some() && survey.top().time != survey.newest().ballot.time;
        // And a flush may have taken the tombstones that hid it.
        let emptied = survey.may_have_been_emptied();
        if (redated || emptied) && !std::mem::replace(&mut self.look.recheck_flushes, true) {
            return Ok(Some(Step::LookAgain));
        }
        // Nodes that are up and refuse to show their copies may hold what the others have evicted.
        if let Some(&(_, failure)) = round.refusals.last()
            && survey.seats.len() < view.majority()
        {
            return Err(failure);
        }
        let refusal = self.look.refusals.last().map(|(_, failure)| *failure);
        match survey.seats.len() {
            0 => Err(refusal.unwrap_or(if self.wrote { UNKNOWN } else { NO_NODE })),
            _ if !has_quorum => Err(NO_MAJORITY),
            _ => Ok(None),
        }
    }

    /// Whether an earlier decision still stands. If so it is the only one left.
    async fn recall(&mut self, round: &Round<'_>) -> Result<bool, Failure> {
        let (winner, top) = (round.survey.winner.as_ref(), round.survey.top());
        let mut unknown = false;
        for index in (0..self.decisions.len()).rev() {
            let decision = &mut self.decisions[index];
            let Trace { version, taken, .. } = decision.trace;
            let stands = decision.certain
                || match decision.trace.fate(winner, top) {
                    Fate::Included => true,
                    Fate::Excluded => false,
                    // It came just before the plain write, unless another arbiter had taken
                    // over and given its place to someone else.
                    Fate::Overwritten if decision.binding && taken => {
                        decision.certain = !round.was_deposed(version.ballot).await
                            && decision.made_at.elapsed() < crate::timing::DEPOSED_MARK_TRUSTED;
                        unknown |= !decision.certain;
                        decision.certain
                    }
                    Fate::Overwritten | Fate::Unknown => {
                        unknown |= decision.binding;
                        false
                    }
                };
            if stands {
                decision.trace.taken = true;
                let moved_on = |winner: &&Copy| winner.version.ballot != version.ballot;
                if let Some(winner) = winner.filter(moved_on).filter(|_| !decision.certain) {
                    decision.trace = Trace::of(winner, true);
                }
                self.decisions = vec![self.decisions.swap_remove(index)];
                return Ok(true);
            }
        }
        self.decisions.retain(|decision| decision.binding);
        if unknown { Err(UNKNOWN) } else { Ok(false) }
    }

    /// Applies the updates to the winner. Returns a step if no decision came of it.
    async fn decide(&mut self, round: &mut Round<'_>) -> Result<Option<Step>, Failure> {
        if round.survey.lapsed && !self.updates.is_empty() {
            return Ok(Some(self.bury(round).await));
        }
        let (winner, now) = (round.survey.winner.clone().unwrap_or_default(), round.survey.now);
        let entry = round.survey.winner.is_some().then(|| winner.entry.clone());
        let max_value = Engine::max_value(&round.peers.view, self.key.as_bytes().len());
        let mut draft = Draft::new(entry.clone(), now, max_value, !round.absent.is_empty());
        let replies = self.updates.iter().map(|update| draft.apply(update)).collect();
        let made_at = Instant::now();
        // An attempt that may still turn up has to be shut out, even if nothing else changes.
        let unchanged = || entry.unwrap_or(Entry::tombstone(Token(now.0)));
        let Some(entry) = draft.finish().or((!self.decisions.is_empty()).then(unchanged)) else {
            let (trace, certain) = (Trace::of(&winner, true), winner.version.is_plain());
            self.decisions.push(Decision { replies, trace, binding: false, certain, made_at });
            return Ok(None);
        };
        // A node drops the item that it has no room to rewrite, so the last holders are spared.
        if let Some(&(_, failure)) = self.look.refusals.get(round.peers.view.majority() - 1)
            && !entry.is_gone(now)
        {
            Box::pin(self.engine.reconcile(self.key)).await;
            return Err(failure);
        }
        if winner.is_foreign() && winner.entry.value.len() > max_value {
            return self.remove_oversized(entry, replies, round).await;
        }
        if let Some(step) = self.ready_to_write(round) {
            return Ok(Some(step));
        }
        let Some(trace) = round.advance(entry).await else { return Ok(Some(Step::BackOff)) };
        self.wrote = true;
        self.decisions.push(Decision { replies, trace, binding: true, certain: false, made_at });
        Ok((!trace.taken).then_some(Step::LookAgain))
    }

    /// Replaces an expired winner with a tombstone, which puts its expiry in order with updates.
    async fn bury(&mut self, round: &mut Round<'_>) -> Step {
        if let Some(step) = self.ready_to_write(round) {
            return step;
        }
        let token = round.survey.winner.as_ref().map(|winner| winner.entry.token);
        let buried = round.advance(Entry::tombstone(token.unwrap_or_default())).await;
        buried.map_or(Step::BackOff, |_| Step::LookAgain)
    }

    /// A foreign value with no room for a header cannot carry a promise, so all that an update
    /// can do to it is remove it, by a plain write.
    async fn remove_oversized(
        &mut self,
        entry: Entry,
        replies: Vec<Reply>,
        round: &Round<'_>,
    ) -> Result<Option<Step>, Failure> {
        let now = round.survey.now;
        if !entry.is_gone(now) {
            return Err(Failure::TooLarge);
        }
        Ticket::wait(|ticket| self.engine.write(self.key.clone(), None, ticket, now)).await;
        let (trace, made_at) = (Trace::of(&Copy::default(), true), Instant::now());
        self.decisions.push(Decision { replies, trace, binding: true, certain: true, made_at });
        Ok(Some(Step::LookAgain))
    }

    /// Holds a write back while a plain write is still landing.
    fn ready_to_write(&mut self, round: &Round<'_>) -> Option<Step> {
        let (window, newest) = (round.peers.view.settings.timeout, round.survey.newest());
        if !round.survey.awaits_plain_write(window) {
            return None;
        }
        // Its own date could be far ahead, so the wait is also timed here.
        self.awaited.take_if(|(version, _)| *version != newest);
        let (_, since) = self.awaited.get_or_insert((newest, Instant::now()));
        (since.elapsed() < window).then_some(Step::BackOff)
    }

    fn goal(&self, round: &Round<'_>) -> Goal {
        let newest = round.survey.newest();
        let decided = self.decisions.last().map_or(newest, |decision| decision.trace.version);
        let hold = (self.wrote && !round.absent.is_empty()).then(|| round.hold());
        Goal { version: decided.min(newest), written: self.wrote, hold }
    }
}
