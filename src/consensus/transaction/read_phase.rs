//! The phase that every attempt starts with: asking the replicas for their copies.

use std::time::Duration;

use smallvec::SmallVec;

use super::attempt::{Attempt, Refusals};
use super::io::{Batch, Env, LinkState, Request};
use super::own_offers::OwnOffers;
use crate::clock::Timestamp;
use crate::config::Writes;
use crate::consensus::presence::Electorate;
use crate::consensus::replica_state::{ReplicaState, SeenMarks};
use crate::consensus::snapshot::Snapshot;
use crate::consensus::view::{NodeId, NodeView, Replica, Role};
use crate::consensus::winner::Criteria;
use crate::node::{Answer, Patience};
use crate::protocol::Key;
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
    pub shortcut: Shortcut,
    /// See whether the ledger has changed.
    pub with_ledger: bool,
    /// Read the `landed` marks of the writers with these nonces.
    pub writers: Vec<u32>,
    /// The nodes that have refused the item. As a rule they count as unreachable.
    pub refusals: Refusals,
}

/// How an update's first read phase saves work, since all replicas may well agree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Shortcut {
    #[default]
    None,
    /// It looks for an [`Agreement`](super::agreement::Agreement).
    Agreement,
    /// It does that, and asks only the first replica for its value.
    Glance,
}

#[derive(Debug)]
pub struct ReadPhase {
    asked: SmallVec<[Replica; 3]>,
    glances: bool,
    with_ledger: bool,
    writers: Vec<u32>,
    absent: Vec<NodeId>,
    has_excluded: bool,
    quiet: bool,
    patience: Patience,
    skipped: usize,
    started: Timestamp,
    ledger_read_at: Timestamp,
}

impl ReadPhase {
    /// Chooses the replicas to ask.
    pub fn new(key: &Key, options: &ReadOptions, env: &Env) -> Self {
        let (view, replicas) = (env.view, env.view.replicas(key));
        let state = |node| link_state(node, key, options, env);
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
            glances: false,
            with_ledger: options.with_ledger,
            writers: options.writers.clone(),
            absent: Vec::new(),
            has_excluded: false,
            quiet: options.quiet,
            patience: if hedged { Patience::Hedge } else { Patience::Wait },
            skipped: 0,
            started: env.now,
            ledger_read_at: env.ledger_read_at,
        };
        for &replica in &replicas {
            match state(replica.node) {
                LinkState::Closed => phase.absent.push(replica.node),
                LinkState::Lagging | LinkState::Excluded if hedged => phase.skipped += 1,
                LinkState::Excluded if may_exclude() => phase.exclude(replica.node),
                LinkState::Lagging if is_overdue() && may_exclude() => phase.exclude(replica.node),
                _ => phase.asked.push(replica),
            }
        }
        let is_usual = |node: NodeId| view[node].trust.is_trusted() && !view[node].is_witness;
        phase.glances = options.shortcut == Shortcut::Glance
            && phase.absent.is_empty()
            && view.rings.len() == 1
            && phase.asked().all(is_usual);
        phase
    }

    pub fn requests(&self) -> Batch {
        let Self { quiet, patience, .. } = *self;
        let mut batch = Batch::with_capacity(self.asked.len());
        for (place, node) in self.asked().enumerate() {
            // A write that has landed shows in the copy. A debt is recorded after the write that
            // it is for, so the ledger comes last.
            batch.extend(self.writers.iter().map(|&nonce| (node, Request::ReadLanded(nonce))));
            let glances = self.glances && place > 0;
            batch.push((
                node,
                if glances { Request::Glance } else { Request::Read { quiet, patience } },
            ));
            if self.with_ledger {
                batch.push((node, Request::ReadLedgerCas(patience)));
            }
        }
        batch
    }

    /// Whether a replica has turned out to hold a value that it was not asked for.
    pub fn lacks_values(&self, answers: &[Answer]) -> bool {
        self.glances && answers.iter().skip(1).any(|answer| matches!(answer, Answer::Done(_)))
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

    fn exclude(&mut self, node: NodeId) {
        self.absent.push(node);
        self.has_excluded = true;
    }

    pub fn finish(
        self,
        key: &Key,
        mut answers: impl Iterator<Item = Answer>,
        own: Option<&mut OwnOffers>,
        env: &Env,
    ) -> Box<Attempt> {
        let (mut absent, mut skipped, started) = (self.absent.clone(), self.skipped, self.started);
        let (mut replicas, mut refusals) =
            (Vec::with_capacity(self.asked.len()), Refusals::default());
        let mut can_reach_more = self.has_excluded;
        for &replica in &self.asked {
            let node = &env.view[replica.node];
            let (answer, marks) = self.take_answers(&mut answers, node);
            let state = |found| ReplicaState {
                marks,
                is_witness: node.is_witness,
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
                    refusals.push(node, failure, env.now);
                    absent.push(replica.node);
                }
                Answer::Lost | Answer::Stats(_) => {
                    can_reach_more |= env.is_open(replica.node);
                    absent.push(replica.node);
                }
            }
        }
        if let Some(own) = own {
            own.take_back(&mut replicas, env);
        }
        for state in replicas.iter_mut().filter(|state| state.votes()) {
            state.drop_before(env.view[state.replica.node].gained_at(key));
        }
        let ring = env.view.oldest_ring();
        let electorate = Electorate {
            size: ring.copies(),
            forgotten: ring.copies() - ring.remaining(key),
            requires_majority: env.view.settings.require_majority,
        };
        let criteria = Criteria {
            now: started,
            floor: env.flushes.floor(started),
            earliest: env.view.earliest_date(key),
            horizon: env.horizon,
            electorate,
        };
        let snapshot = Snapshot::new(replicas, criteria);
        let has_quorum = env.view.has_quorum(key, |node| snapshot.has(node));
        let ledger_age = started.since(self.ledger_read_at);
        Box::new(Attempt {
            snapshot,
            absent,
            skipped,
            can_reach_more,
            has_quorum,
            ledger_age,
            refusals,
            refused_marks: Vec::new(),
        })
    }

    /// Takes one replica's answers: that about the key, and those about its marks.
    fn take_answers(
        &self,
        answers: &mut impl Iterator<Item = Answer>,
        node: &NodeView,
    ) -> (Answer, SeenMarks) {
        let (mut next, mut marks) =
            (|| answers.next().unwrap_or(Answer::Lost), SeenMarks::default());
        for &nonce in &self.writers {
            if let Answer::Done(mark) = next() {
                marks.landed.push((nonce, landed_until(&mark.value)));
            }
        }
        let answer = next();
        if self.with_ledger {
            marks.has_same_ledger = match next() {
                Answer::Done(ledger) => node.ledger_cas == Some(ledger.cas),
                answer => answer == Answer::No && node.ledger_cas.is_none(),
            };
        }
        (answer, marks)
    }
}

/// How one of a key's replicas counts for this transaction.
fn link_state(node: NodeId, key: &Key, options: &ReadOptions, env: &Env) -> LinkState {
    if is_left_out_for_refusing(node, key, options, env) {
        return LinkState::Closed;
    }
    match (env.links.state(node), env.view.settings.writes) {
        (LinkState::Slow, Writes::All) => LinkState::Prompt,
        (LinkState::Slow | LinkState::Lagging, Writes::Majority) => LinkState::Excluded,
        (state, _) => state,
    }
}

/// A node that has refused the item once may take another sidecar's write a moment later. If the
/// others are no majority, the two sidecars might then have no replica in common. So it is tried
/// again, and is given up only if it refuses twice.
fn is_left_out_for_refusing(node: NodeId, key: &Key, options: &ReadOptions, env: &Env) -> bool {
    let count = |node: NodeId| options.refusals.count_by(&env.view[node]);
    match count(node) {
        0 => false,
        1 if options.spares_none => false,
        1 => env.view.is_majority(key, |other| count(other) == 0 && env.is_open(other)),
        _ => true,
    }
}

/// The stamp in a `landed` mark. Anything unreadable covers no write.
fn landed_until(mark: &[u8]) -> Timestamp {
    Timestamp(str::from_utf8(mark).ok().and_then(|text| text.parse().ok()).unwrap_or(0))
}
