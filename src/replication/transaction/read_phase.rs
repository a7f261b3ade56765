//! The phase that every attempt starts with: asking the replicas for their copies.

use std::time::Duration;

use smallvec::SmallVec;

use super::attempt::{Attempt, Held, Refusals};
use super::io::{Batch, Env, LinkState, Request};
use super::reservation::Reservation;
use crate::clock::Timestamp;
use crate::cluster::{Flushes, NodeId, NodeView, Replaces, Replica, Role, UnfinishedWrite, View};
use crate::config::Writes;
use crate::node::{Answer, Patience};
use crate::protocol::Key;
use crate::replication::replica_state::{ReplicaState, SeenMarks};
use crate::replication::snapshot::Snapshot;
use crate::replication::stamps::landed_until;
use crate::replication::validity::Criteria;
use crate::timing::patience;

#[derive(Clone, Debug, Default)]
pub struct ReadOptions {
    /// Do without a slow replica if a majority can be had. That is enough for a read.
    pub hedged: bool,
    /// How long a client has been waiting, if one is.
    pub waited: Option<Duration>,
    /// Ask every reachable replica, even one that is slow or has refused the item once.
    pub spares_none: bool,
    /// Do not count as a use of the item.
    pub quiet: bool,
    /// Read the flush mark afresh, and see whether the ledger has changed.
    pub with_marks: bool,
    /// Read the `landed` marks of the writers with these nonces.
    pub writers: Vec<u32>,
    /// The nodes that have refused the item. As a rule they count as unreachable.
    pub refusals: Refusals,
}

#[derive(Debug)]
pub struct ReadPhase {
    asked: SmallVec<[Replica; 3]>,
    /// Replicas that have refused the item. They count as absent, but their copies are looked at.
    refusers: Vec<Replica>,
    with_marks: bool,
    writers: Vec<u32>,
    absent: Vec<NodeId>,
    has_excluded: bool,
    skipped: usize,
    started: Timestamp,
    ledger_read_at: Timestamp,
    /// Taken before the read, because the finisher may remove it while the read is under way.
    unfinished: Option<UnfinishedWrite>,
}

impl ReadPhase {
    pub fn start(key: &Key, options: &ReadOptions, env: &Env) -> (Self, Batch) {
        let (view, replicas) = (env.view, env.view.replicas(key));
        let state = |node| link_state(node, key, &replicas, options, env);
        let is_prompt_and_trusted =
            |node| view[node].trust.is_trusted() && state(node) == LinkState::Prompt;
        let can_spare = || !options.spares_none && view.is_majority(key, is_prompt_and_trusted);
        let hedged = options.hedged
            && can_spare()
            && replicas.iter().all(|replica| replica.role == Role::Steady);
        // An update takes several round trips, so a node that answers each just in time could
        // hold it for many timeouts. Such a node counts as unreachable for as long as it lags.
        let may_exclude = || options.waited.is_some() && can_spare();
        let is_overdue = || options.waited >= Some(patience(view.settings.timeout));

        let mut phase = Self {
            asked: SmallVec::new(),
            refusers: Vec::new(),
            with_marks: options.with_marks,
            writers: options.writers.clone(),
            absent: Vec::new(),
            has_excluded: false,
            skipped: 0,
            started: env.now,
            ledger_read_at: env.ledger_read_at,
            unfinished: env.unfinished.of(key),
        };
        for &replica in &replicas {
            match state(replica.node) {
                LinkState::Closed => phase.leave_out(replica, &replicas, env),
                LinkState::Lagging | LinkState::Excluded if hedged => phase.skipped += 1,
                LinkState::Excluded if may_exclude() => phase.exclude(replica.node),
                LinkState::Lagging if is_overdue() && may_exclude() => phase.exclude(replica.node),
                _ => phase.asked.push(replica),
            }
        }
        let patience = if hedged { Patience::Hedge } else { Patience::Wait };
        let mut batch = Batch::with_capacity(phase.asked.len());
        for &Replica { node, .. } in &phase.asked {
            // A write that has landed shows in the copy. A debt is recorded after the write that
            // it is for, so the ledger comes last.
            batch.extend(phase.writers.iter().map(|&nonce| (node, Request::ReadLanded(nonce))));
            batch.push((node, Request::Read { quiet: options.quiet, patience }));
            if phase.with_marks {
                batch.push((node, Request::ReadFlushes(patience)));
                batch.push((node, Request::ReadLedgerCas(patience)));
            }
        }
        let look = Request::Read { quiet: true, patience };
        batch.extend(phase.refusers.iter().map(|refuser| (refuser.node, look.clone())));
        (phase, batch)
    }

    pub fn asked(&self) -> impl Iterator<Item = NodeId> {
        self.asked.iter().map(|replica| replica.node)
    }

    pub fn absent(&self) -> &[NodeId] {
        &self.absent
    }

    pub fn started(&self) -> Timestamp {
        self.started
    }

    /// A replica that is left out for refusing the item can still help to outvote a stale copy.
    fn leave_out(&mut self, replica: Replica, replicas: &[Replica], env: &Env) {
        let may_be_stale = |other: &Replica| {
            *other != replica && env.view[other.node].trust.behind_since.is_some()
        };
        if env.is_open(replica.node) && replicas.iter().any(may_be_stale) {
            self.refusers.push(replica);
        }
        self.absent.push(replica.node);
    }

    fn exclude(&mut self, node: NodeId) {
        self.absent.push(node);
        self.has_excluded = true;
    }

    pub fn finish(
        self,
        key: &Key,
        mut answers: impl Iterator<Item = Answer>,
        mut own: Option<&mut Reservation>,
        env: &Env,
    ) -> Box<Attempt> {
        let (mut absent, mut skipped, started) = (self.absent.clone(), self.skipped, self.started);
        let (mut replicas, mut refusals) =
            (Vec::with_capacity(self.asked.len()), Refusals::default());
        let mut can_reach_more = self.has_excluded;
        for &replica in &self.asked {
            let node = &env.view[replica.node];
            let (answer, marks) = self.take_answers(&mut answers, node, env.flushes.floor(started));
            let state = |found| ReplicaState {
                marks,
                ..ReplicaState::new(replica, node.trust, found, started)
            };
            match answer {
                Answer::Done(found) if found.cas < node.fence.limit(key) => {
                    replicas.push(ReplicaState { copy: None, ..state(Some(found)) });
                }
                Answer::Done(found) => replicas.push(state(Some(found))),
                Answer::No => replicas.push(state(None)),
                Answer::Late => skipped += 1,
                Answer::Refused(failure) => {
                    refusals.push(&node.node, failure, Held::Unseen);
                    absent.push(replica.node);
                }
                Answer::Lost | Answer::Stats(_) => {
                    can_reach_more |= env.is_open(replica.node);
                    absent.push(replica.node);
                }
            }
        }
        let refusers = self.states_of_refusers(answers, env);
        if let Some(own) = &mut own {
            own.apply_to(&mut replicas, env);
        }
        for state in replicas.iter_mut().filter(|state| state.is_empty()) {
            state.may_have_refused = env.view.caught_up_ahead_of_majority(key, state.replica);
        }
        // A ballot dated after a delayed flush shows that its time has come on some clock.
        let dates = replicas.iter().map(|state| state.promised().time);
        let latest = dates.filter(|&date| date <= env.horizon).fold(started, Ord::max);
        let copies = env.view.oldest_ring().copies();
        let criteria = Criteria {
            now: started,
            floor: env.flushes.floor(latest),
            horizon: env.horizon,
            write_quorum: env.view.settings.require_majority.then_some(copies / 2 + 1),
            copies,
            rings: env.view.rings.len(),
            refusers: &refusers,
            unfinished: self.unfinished,
        };
        let had_nothing = |state: &ReplicaState| {
            state.found.is_none() || own.as_ref().is_some_and(|own| own.has_filled(state, env))
        };
        let is_new = replicas.iter().all(had_nothing);
        let replaces = if is_new { Replaces::Nothing } else { Replaces::Something };
        let snapshot = Snapshot::new(replicas, criteria);
        let has_quorum = has_quorum(key, &snapshot, &refusers, env.view);
        let ledger_age = started.since(self.ledger_read_at);
        Box::new(Attempt {
            snapshot,
            absent,
            skipped,
            can_reach_more,
            has_quorum,
            ledger_age,
            refusals,
            replaces,
            refused_marks: Vec::new(),
        })
    }

    /// Leaves out those that did not show what they hold. A fenced item counts as a copy here.
    fn states_of_refusers(
        &self,
        answers: impl Iterator<Item = Answer>,
        env: &Env,
    ) -> Vec<ReplicaState> {
        let state = |(&replica, answer): (&Replica, Answer)| {
            let found = match answer {
                Answer::Done(found) => Some(found),
                Answer::No => None,
                _ => return None,
            };
            Some(ReplicaState::new(replica, env.view[replica.node].trust, found, self.started))
        };
        self.refusers.iter().zip(answers).filter_map(state).collect()
    }

    /// Takes one replica's answers: that about the key, and those about its marks.
    fn take_answers(
        &self,
        answers: &mut impl Iterator<Item = Answer>,
        node: &NodeView,
        floor: Timestamp,
    ) -> (Answer, SeenMarks) {
        let (mut next, mut marks) =
            (|| answers.next().unwrap_or(Answer::Lost), SeenMarks::default());
        for &nonce in &self.writers {
            if let Answer::Done(mark) = next() {
                marks.landed.push((nonce, landed_until(&mark.value)));
            }
        }
        let answer = next();
        if self.with_marks {
            marks.flush_cas = match next() {
                _ if floor == Timestamp::ZERO => 0,
                Answer::Done(mark) if Flushes::decode(&mark.value).floor(self.started) >= floor => {
                    mark.cas
                }
                _ => u64::MAX,
            };
            marks.has_same_ledger = match next() {
                Answer::Done(ledger) => node.ledger_cas == Some(ledger.cas),
                answer => answer == Answer::No && node.ledger_cas.is_none(),
            };
        }
        (answer, marks)
    }
}

/// A replica that has refused the item is no part of the quorum. But if it is seen to have no copy,
/// it hides nothing that the others lack.
fn has_quorum(key: &Key, snapshot: &Snapshot, refusers: &[ReplicaState], view: &View) -> bool {
    let has_refused = |node| refusers.iter().any(|one| one.replica.node == node && one.is_empty());
    let is_seen = |node| snapshot.has(node) || has_refused(node);
    let may_have_refused = |node| snapshot.may_have_refused(node) || has_refused(node);
    view.has_quorum(key, |node| snapshot.has(node))
        && match snapshot.basis.needs_witness {
            true => view.can_answer(key, is_seen, may_have_refused),
            false => view.can_compare(key, is_seen),
        }
}

/// How one of a key's replicas counts for this transaction.
fn link_state(
    node: NodeId,
    key: &Key,
    replicas: &[Replica],
    options: &ReadOptions,
    env: &Env,
) -> LinkState {
    if is_left_out_for_refusing(node, key, options, env) {
        return LinkState::Closed;
    }
    let lags = |state| matches!(state, LinkState::Lagging | LinkState::Excluded);
    let is_still_late = |other: &Replica| {
        lags(env.links.state(other.node)) && !env.links.is_quick_again(other.node)
    };
    match (env.links.state(node), env.view.settings.writes) {
        // Only one can be done without, and that must not be the one whose trouble is over.
        (state, _)
            if lags(state)
                && env.links.is_quick_again(node)
                && replicas.iter().any(is_still_late) =>
        {
            LinkState::Prompt
        }
        (LinkState::Slow, Writes::All) => LinkState::Prompt,
        (LinkState::Slow | LinkState::Lagging, Writes::Majority) => LinkState::Excluded,
        (state, _) => state,
    }
}

/// A node that has refused the item once may take another sidecar's write a moment later. If the
/// others are no majority, the two sidecars might then have no replica in common. So it is tried
/// again, and is given up only if it refuses twice.
fn is_left_out_for_refusing(node: NodeId, key: &Key, options: &ReadOptions, env: &Env) -> bool {
    let count = |node: NodeId| options.refusals.count_by(&env.view[node].node);
    match count(node) {
        0 => false,
        1 if options.spares_none => false,
        1 => env.view.is_majority(key, |other| count(other) == 0 && env.is_open(other)),
        _ => true,
    }
}
