//! The short cut that makes an update one round trip, as in Fast Paxos.
//!
//! Where an update can guess what it would read, it skips the read. It works out its successor, and
//! offers that to all replicas at once as a [provisional](crate::consensus::provisional) copy, on
//! the condition that each holds what was guessed. The answers come to one of three things:
//!
//! - *Decided*: so many took it that any later election would choose it. The client is answered.
//! - *Reserved*: the arbiter took it, and a majority was as guessed, so nobody else can write the
//!   next version. A decided round is also reserved. The successor then goes to all replicas at
//!   once.
//! - *Failed*: the update starts again from a read.
//!
//! A round is decided once every replica has taken it, since a rival's copy on any of them could
//! win an election. The writer of the guessed version has no equal, so its copies outrank all
//! rivals', and it needs only the arbiter and a majority.

use std::time::Duration;

use rand::RngExt;
use rand::rngs::SmallRng;
use smallvec::SmallVec;

use super::agreement::{Agreement, is_settled};
use super::guess::{Guess, LARGEST_OFFER};
use super::io::{Batch, Env, LinkState, Request};
use super::proposal::successor;
use super::read_phase::ReadPhase;
use crate::clock::Timestamp;
use crate::config::{Reads, Writes};
use crate::consensus::copy::Copy;
use crate::consensus::presence::holders_needed;
use crate::consensus::provisional::Standing;
use crate::consensus::update::Update;
use crate::consensus::version::Ballot;
use crate::consensus::view::NodeId;
use crate::failpoint::Failpoint;
use crate::node::{Answer, Condition};
use crate::protocol::{Key, Reply};
use crate::timing::patience;

#[derive(Debug)]
pub struct FastRound {
    /// In the order of its requests: the arbiter first, and witnesses last. Each has the condition
    /// of its offer, or `None` if its CAS value is not known, so that it is only looked at.
    parts: SmallVec<[(NodeId, Option<Condition>); 3]>,
    pub absent: Vec<NodeId>,
    /// What the replicas are guessed to hold.
    pub base: Option<Copy>,
    pub successor: Copy,
    pub replies: Vec<Reply>,
    pub offer: Offer,
    /// The date of the copies that it offers. A later flush makes them count for nothing.
    date: Timestamp,
    started: Timestamp,
    is_by_writer: bool,
    /// How many replicas have to take the offer for the round to be decided.
    needed: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Offer {
    Provisional,
    /// A new key gets only a placeholder, if its value is large or the round cannot be decided.
    Placeholder,
    /// A key's only replica has nobody to agree with, and gets the successor itself.
    Successor,
}

impl FastRound {
    /// The round that is worth trying in place of this read phase, if any.
    pub fn plan(
        key: &Key,
        updates: &[Update],
        guess: &Guess,
        read: &ReadPhase,
        env: &Env,
        rng: &mut SmallRng,
    ) -> Option<Self> {
        if !guess.is_worth_trying(key, updates, read, env) {
            return None;
        }
        let (view, now, recalled) = (env.view, env.now, guess.expected(env));
        let mut parts: SmallVec<[_; 3]> = SmallVec::new();
        parts.extend(read.asked().map(|node| match recalled {
            Some(recalled) => (node, recalled.cas_on(&view[node], key).map(Condition::Unchanged)),
            None => (node, Some(Condition::Missing)),
        }));
        let is_arbiter = |node: NodeId| match recalled {
            Some(recalled) => view[node].generation() == Some(recalled.arbiter),
            None => env.links.state(node) == LinkState::Prompt,
        };
        parts.sort_by_key(|&(node, _)| (view[node].is_witness, !is_arbiter(node)));
        let &(arbiter, Some(_)) = parts.first()? else { return None };
        if view[arbiter].is_witness || recalled.is_some() && !is_arbiter(arbiter) {
            return None;
        }

        let base = recalled.map(|recalled| &recalled.copy);
        let (replies, Some(entry)) = env.apply(key, updates, base, now) else { return None };

        let copies = view.layout().copies;
        let has_witness = view.replicas(key).iter().any(|it| view[it.node].is_witness);
        let is_by_writer = recalled.is_some_and(|recalled| recalled.is_own) && !has_witness;
        // The replicas that are not waited for must hold some version of the key, or be about to.
        let is_on_all = base.is_some_and(|base| !base.entry.is_gone(now))
            || parts.iter().all(|(_, condition)| condition.is_some());
        let needed = match (is_by_writer, view.settings.writes, view.settings.reads) {
            (false, ..) => copies,
            (true, Writes::Majority, Reads::Majority) if is_on_all => view.majority(),
            (true, ..) => parts.len(),
        };
        let is_large = entry.value.len() > LARGEST_OFFER;
        let offer = match base {
            _ if copies == 1 => Offer::Successor,
            None if is_large || parts.len() < needed => Offer::Placeholder,
            Some(_) if is_large => return None,
            _ => Offer::Provisional,
        };

        // A new key's provisional copies have to lose to any value that the key turns out to have.
        let lowest = env.flushes.floor(now).max(view.earliest_date(key)).max(Timestamp(1));
        let ballot =
            base.map_or_else(|| first_ballot(now, lowest, rng), |base| base.version.ballot);
        Some(Self {
            parts,
            absent: read.absent().to_vec(),
            successor: successor(entry, base, ballot, rng),
            date: if base.is_none() && offer == Offer::Provisional { lowest } else { ballot.time },
            base: base.cloned(),
            replies,
            offer,
            started: now,
            is_by_writer,
            needed,
        })
    }

    pub fn requests(&self, env: &Env) -> Batch {
        let request = |(place, &(node, condition)): (usize, &(NodeId, Option<Condition>))| {
            let Some(condition) = condition else { return (node, Request::Glance) };
            let standing = match (place, &self.base) {
                (0, Some(_)) => Standing::OnArbiter,
                _ if self.is_by_writer => Standing::ByWriter(node),
                _ => Standing::ByOther(node),
            };
            let promise = self.successor.promised.reservation();
            let copy = match self.offer {
                Offer::Provisional => self.successor.provisional(standing, self.date),
                Offer::Placeholder => Copy::placeholder(promise, self.started),
                Offer::Successor => self.successor.clone(),
            };
            let copy = if env.view[node].is_witness { copy.without_value() } else { copy };
            (node, Request::store(&copy, condition, copy.entry.node_ttl(self.started)))
        };
        self.parts.iter().enumerate().map(request).collect()
    }

    /// Each replica that was sent an offer, with its answer.
    pub fn offers<'a>(&self, answers: &'a [Answer]) -> impl Iterator<Item = (NodeId, &'a Answer)> {
        let parts = self.parts.iter().zip(answers);
        parts.filter_map(|(&(node, condition), answer)| condition.map(|_| (node, answer)))
    }

    /// How many replicas have taken the offer, or may have.
    pub fn takers(&self, answers: &[Answer]) -> usize {
        let is_declined = |answer: &Answer| matches!(answer, Answer::No | Answer::Refused(_));
        self.offers(answers).filter(|(_, answer)| !is_declined(answer)).count()
    }

    /// Whether an election could choose the offer. That of a new key needs enough holders.
    pub fn may_count(&self, answers: &[Answer], env: &Env) -> bool {
        let needed = if self.base.is_some() { 1 } else { holders_needed(env.view.layout().copies) };
        self.takers(answers) >= needed
            && self.offer != Offer::Placeholder
            && self.date >= env.flushes.floor(self.started)
    }

    /// Whether these answers are enough, whatever those that have yet to come will say. A round
    /// that has taken long is not, since others may have tired of waiting and removed a part of it.
    pub fn is_decided(&self, key: &Key, answers: &[Answer], env: &Env) -> bool {
        let taken = self.offers(answers).filter(|(_, answer)| matches!(answer, Answer::Done(_)));
        let takers: SmallVec<[_; 3]> = taken.map(|(node, _)| node).collect();
        let is_enough = takers.len() >= self.needed && is_trusted_majority(takers, env);
        self.offer == Offer::Provisional
            && matches!(answers.first(), Some(Answer::Done(_)))
            && (is_enough || Failpoint::DecisionAssumed.is_chosen())
            && env.now.since(self.started) < patience(env.view.settings.timeout)
            && is_settled(key, self.date, self.started, env)
    }

    /// The replicas that are to get the successor, if the round has reserved the key.
    pub fn agreement(&self, key: &Key, answers: &[Answer], env: &Env) -> Option<Agreement> {
        let as_guessed = |(&(node, condition), answer): (&(NodeId, Option<Condition>), &Answer)| {
            let Answer::Done(item) = answer else { return None };
            let is_base = |base: &Copy| base.is_stored_as(item, env.view[node].is_witness);
            let is_sound = || item.cas >= env.view[node].fence.limit(key);
            (condition.is_some() || self.base.as_ref().is_some_and(is_base) && is_sound())
                .then_some((node, item.cas))
        };
        let replicas: SmallVec<[_; 3]> =
            self.parts.iter().zip(answers).filter_map(as_guessed).collect();
        // A new key has no arbiter yet, so every replica has to have promised.
        let is_whole = replicas.len() == self.parts.len();
        let is_reserved = replicas.first()?.0 == self.parts[0].0
            && (is_whole || self.base.is_some())
            && is_trusted_majority(replicas.iter().map(|&(node, _)| node), env)
            && is_settled(key, self.date, self.started, env);
        let agreement = Agreement {
            committed: replicas.iter().filter(|(node, _)| !env.view[*node].is_witness).count(),
            replicas,
            absent: self.absent.clone(),
            is_whole,
            copy: self.successor.clone(),
            read_at: self.started,
        };
        (is_reserved && agreement.is_valid(env)).then_some(agreement)
    }
}

/// A reservation has no nonce, so only its date tells it from that of a rival who began at the same
/// moment.
fn first_ballot(now: Timestamp, earliest: Timestamp, rng: &mut SmallRng) -> Ballot {
    let nonce = rng.random_range(Standing::OTHER_NONCES);
    let began = now - Duration::from_nanos(u64::from(nonce) % 1000);
    Ballot { term: 1, nonce, ..Ballot::of_new_key(began, earliest) }
}

fn is_trusted_majority(nodes: impl IntoIterator<Item = NodeId>, env: &Env) -> bool {
    let trusted = nodes.into_iter().filter(|&node| env.view[node].trust.is_trusted());
    trusted.count() >= env.view.majority()
}
