//! The decisions of one sweep.

mod completion;

use std::collections::{BTreeMap, BTreeSet};

use tracing::info;

use super::checkpoint::{Checkpoint, Position, Progress};
use super::estimates;
use super::estimates::Counts;
use super::indexed::IndexCount;
use super::io::{Action, Completion, Env, Event, Interrupted, Need, SweepEnd};
use super::keys::{Census, Listed};
use super::plan::{Plan, hash_of};
use crate::clock::Timestamp;
use crate::consensus::view::{Joining, NodeId, View};
use crate::node::{Answer, DumpError};
use crate::pool::keys::Mark;
use crate::pool::membership::roster::Roster;
use crate::pool::refill::key_checker::{Checked, Depth};
use crate::protocol::Key;

/// What the sweep is waiting for.
#[derive(Debug)]
enum Phase {
    /// It has not begun, or has finished.
    Idle,
    List(NodeId),
    ReadIndex,
    RecordGains,
    Sort,
    NextKeys,
    Adopt(Batch),
    Check(Batch),
    /// A second check, of the keys that need a verdict and got none.
    Recheck(Batch),
    /// With where the batch ends, and what it has done.
    Remove(Position, Progress),
    /// The nodes' counts, for an estimate of what the key index lacked.
    Recount(IndexCount),
    WriteFilled(Completion),
    ReadMarks(Completion),
}

/// Keys that are being worked on.
#[derive(Debug)]
struct Batch {
    end: Position,
    keys: Vec<Key>,
    strays: Vec<(NodeId, Key)>,
    progress: Progress,
}

/// What came of asking a node for its keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Listing {
    Given,
    /// Its crawler is busy, and others hold its keys.
    Skipped,
    /// The key index stands in for it.
    Unavailable,
}

pub struct Sweep<'a> {
    /// As it was when this sidecar took up the sweep.
    view: &'a View,
    plan: Plan,
    checkpoint: Checkpoint,
    phase: Phase,
    listings: BTreeMap<NodeId, Listing>,
    counts: Counts,
    census: Census,
    /// About how many keys the index lacked.
    unindexed: u64,
}

impl<'a> Sweep<'a> {
    pub fn new(view: &'a View, plan: Plan, checkpoint: Checkpoint) -> Self {
        Self {
            view,
            plan,
            checkpoint,
            phase: Phase::Idle,
            listings: BTreeMap::new(),
            counts: Counts::new(),
            census: Census::default(),
            unindexed: 0,
        }
    }

    pub fn begin(&mut self, env: &Env) -> Action {
        debug_assert!(matches!(self.phase, Phase::Idle) && !self.plan.is_empty());
        self.counts = self.counts(env.roster);
        self.next_source()
    }

    /// Takes what came of the last action.
    pub fn resume(&mut self, event: Event, env: &Env) -> Action {
        match (std::mem::replace(&mut self.phase, Phase::Idle), event) {
            (Phase::ReadMarks(completion), Event::Done) => {
                Action::Finish(SweepEnd::Completed(completion))
            }
            _ if !env.undisturbed => interrupt(Interrupted::Changed),
            (Phase::List(node), Event::Listed(result)) => self.after_list(node, result),
            (Phase::ReadIndex, Event::Indexed(result)) => match result {
                Ok(count) => self.enter(Phase::Recount(count), Action::ReadMarks),
                Err(error) => interrupt(Interrupted::Index(error)),
            },
            (Phase::Recount(count), Event::Done) => {
                self.unindexed = self.estimate_unindexed(count, env.roster);
                let gains = Action::RecordGains(self.gainers(), self.plan.moved_at);
                self.enter(Phase::RecordGains, gains)
            }
            (Phase::RecordGains, Event::Done) => self.sort(),
            (Phase::Sort, Event::Sorted(Ok(census))) => self.after_sort(census),
            (Phase::NextKeys, Event::Keys(Ok(listed))) => match listed.last() {
                Some(last) => self.start_batch(last.position, listed),
                None => self.write_filled(env),
            },
            (_, Event::Sorted(Err(error)) | Event::Keys(Err(error))) => {
                interrupt(Interrupted::Spool(error))
            }
            (Phase::Adopt(mut batch), Event::Adopted(adopted)) => {
                batch.keys.extend(adopted);
                let check = Action::Check(batch.keys.clone());
                self.enter(Phase::Check(batch), check)
            }
            (Phase::Check(mut batch), Event::Checked(checked)) => {
                let Checked { repaired, mut inconclusive } = checked;
                batch.progress.repaired += repaired;
                inconclusive.retain(|key| self.needs_verdict(key));
                self.enter(Phase::Recheck(batch), Action::Check(inconclusive))
            }
            (Phase::Recheck(batch), Event::Checked(checked)) => match checked.inconclusive[..] {
                [] => self.remove_strays(batch),
                _ => interrupt(Interrupted::Changed),
            },
            (Phase::Remove(end, batch), Event::Done) => {
                let Checkpoint { position, progress, .. } = &mut self.checkpoint;
                debug_assert!(*position <= end);
                *position = end;
                progress.checked += batch.checked;
                progress.repaired += batch.repaired;
                self.enter(Phase::NextKeys, Action::NextKeys)
            }
            (Phase::WriteFilled(completion), Event::Answered(answers)) => {
                if !answers.iter().all(|answer| matches!(answer, Answer::Done(_))) {
                    return interrupt(Interrupted::Changed);
                }
                self.enter(Phase::ReadMarks(completion), Action::ReadMarks)
            }
            (phase, event) => {
                debug_assert!(false, "{event:?} does not follow {phase:?}");
                interrupt(Interrupted::Changed)
            }
        }
    }

    /// Whether the plan has a use for a key that `node` lists.
    pub fn wants(&self, node: NodeId, key: &Key) -> bool {
        !Mark::is_mark(key) && (self.needs_check(key) || !self.view.is_replica(node, key))
    }

    /// Whether a node that gives no list is to be asked for a key. Asking every node for every key
    /// is worth it only to remove strays.
    pub fn may_hold(&self, node: NodeId, key: &Key) -> bool {
        if self.view.is_replica(node, key) {
            self.needs_check(key)
        } else {
            !self.plan.clear.is_empty()
        }
    }

    /// Whether a key has to be brought into line on its replicas.
    pub fn needs_check(&self, key: &Key) -> bool {
        self.view.replicas(key).iter().any(|replica| self.plan.is_target(replica.node))
    }

    /// The date of the flush, if this sweep is a purge.
    pub fn purged_floor(&self) -> Option<Timestamp> {
        (!self.plan.purge.is_empty()).then_some(self.plan.floor)
    }

    /// Replicas that agree on a flushed copy must lose it too. Those that agree on a key that is
    /// moving may need a new date for it.
    pub fn depth(&self) -> Depth {
        let has_gains = self.view.last_gain > Timestamp::ZERO || self.unlisted().next().is_some();
        let dates_keys = !self.plan.retire.is_empty() && has_gains;
        if dates_keys || !self.plan.purge.is_empty() { Depth::Every } else { Depth::Differing }
    }

    pub fn joining(&self) -> Joining {
        if self.plan.retire.is_empty() { Joining::Spare } else { Joining::Fill }
    }

    pub fn checkpoint(&self) -> &Checkpoint {
        &self.checkpoint
    }

    /// How many keys there are to check, once they have been sorted.
    pub fn keys_total(&self) -> u64 {
        self.census.listed
    }

    pub fn targets(&self) -> impl Iterator<Item = NodeId> {
        self.view.reachable().filter(|&node| self.plan.is_target(node))
    }

    fn enter(&mut self, phase: Phase, action: Action) -> Action {
        self.phase = phase;
        action
    }

    fn next_source(&mut self) -> Action {
        // Targets come first: an empty one is quick to list while it still is empty.
        let mut nodes: Vec<NodeId> = self.view.reachable().collect();
        nodes.sort_by_key(|&node| !self.plan.is_target(node));
        for node in nodes {
            if self.listings.contains_key(&node) {
                continue;
            }
            if self.view[node].offers_list {
                return self.enter(Phase::List(node), Action::List(node, self.need(node)));
            }
            self.listings.insert(node, Listing::Unavailable);
        }
        match Vec::from_iter(self.unlisted()) {
            unlisted if unlisted.is_empty() => self.sort(),
            unlisted => self.enter(Phase::ReadIndex, Action::ReadIndex(unlisted)),
        }
    }

    /// Only its own list shows the stale copies and the strays that a node holds.
    fn need(&self, node: NodeId) -> Need {
        let is_source = |&other: &NodeId| {
            other != node
                && self.view[other].trust.is_trusted()
                && self.listings.get(&other) != Some(&Listing::Skipped)
        };
        let others = self.view.nodes.len() - self.view.reachable().filter(is_source).count();
        let is_spare = !self.plan.is_target(node)
            && self.plan.clear.is_empty()
            && others < self.view.oldest_ring().copies();
        if is_spare { Need::Spare } else { Need::Required }
    }

    fn after_list(&mut self, node: NodeId, result: Result<(), DumpError>) -> Action {
        let listing = match result {
            Ok(()) => Listing::Given,
            Err(DumpError::Busy) if self.need(node) == Need::Spare => Listing::Skipped,
            Err(error @ DumpError::Disabled(_)) => {
                info!(node = self.name(node), "{error}, so the key index is used");
                Listing::Unavailable
            }
            Err(error) => return interrupt(Interrupted::Dump(self.name(node).into(), error)),
        };
        self.listings.insert(node, listing);
        self.next_source()
    }

    /// The nodes that gain keys in this move, and whose leftovers cannot be listed.
    fn gainers(&self) -> Vec<NodeId> {
        let (own, oldest) = (&self.view.own_ring().ring, &self.view.oldest_ring().ring);
        let gains = |&node: &NodeId| own.gives_more_to(self.name(node), oldest);
        self.unlisted().filter(|node| !self.plan.retire.is_empty() && gains(node)).collect()
    }

    /// Goes on from the checkpoint only if no source is new.
    fn sort(&mut self) -> Action {
        let listings = self.listings.iter().filter(|(_, listing)| **listing != Listing::Skipped);
        let sources: BTreeSet<u64> = listings
            .map(|(&node, listing)| {
                let process = self.view[node].route.as_ref().and_then(|route| route.server.process);
                hash_of(format_args!("{} {process:?} {listing:?}", self.name(node)))
            })
            .collect();
        if !sources.is_subset(&self.checkpoint.sources) {
            (self.checkpoint.position, self.checkpoint.progress) = Default::default();
        }
        self.checkpoint.sources = sources;
        self.enter(Phase::Sort, Action::Sort)
    }

    fn after_sort(&mut self, census: Census) -> Action {
        self.census = census;
        if self.checkpoint.position == Position::default()
            && let Err(no_room) =
                estimates::check_room(self.view, &self.plan, &self.census, &self.counts)
        {
            return interrupt(Interrupted::NoRoom(no_room));
        }
        self.enter(Phase::NextKeys, Action::NextKeys)
    }

    fn start_batch(&mut self, end: Position, listed: Vec<Listed>) -> Action {
        let progress = Progress { checked: listed.len() as u64, ..Progress::default() };
        let mut batch = Batch { end, keys: Vec::new(), strays: Vec::new(), progress };
        for Listed { key, stray_on, .. } in listed {
            match stray_on {
                Some(node) => batch.strays.push((node, key)),
                None => batch.keys.push(key),
            }
        }
        batch.progress.repaired = batch.strays.len() as u64;
        // On a node that was never filled, a stray may be the only copy of a foreign value.
        let unfilled = batch.strays.iter().filter(|(node, _)| self.plan.fill.contains(node));
        let adopt = Action::Adopt(unfilled.cloned().collect());
        self.enter(Phase::Adopt(batch), adopt)
    }

    /// Without `require_majority`, a node that is only being filled takes whatever copies there are.
    fn needs_verdict(&self, key: &Key) -> bool {
        self.view.settings.require_majority
            || !self.plan.retire.is_empty() && self.depth() == Depth::Every
            || self.view.replicas(key).iter().any(|replica| self.plan.is_behind(replica.node))
    }

    fn remove_strays(&mut self, Batch { end, strays, progress, .. }: Batch) -> Action {
        debug_assert!(strays.iter().all(|(node, key)| !self.view.is_replica(*node, key)));
        self.enter(Phase::Remove(end, progress), Action::Remove(strays))
    }

    /// What a flush has voided is counted by the nodes, and need not be copied.
    fn estimate_unindexed(&self, index: IndexCount, roster: &Roster) -> u64 {
        if self.unlisted().count() < self.listings.len() || self.purged_floor().is_some() {
            return 0;
        }
        estimates::unindexed(self.view, index, &self.counts, &self.counts(roster))
    }

    fn counts(&self, roster: &Roster) -> Counts {
        let contents = |node| Some(roster.nodes.get(self.name(node))?.connection()?.contents);
        self.view.reachable().filter_map(|node| Some((node, contents(node)?))).collect()
    }

    fn unlisted(&self) -> impl Iterator<Item = NodeId> {
        let unlisted =
            self.listings.iter().filter(|(_, listing)| **listing == Listing::Unavailable);
        unlisted.map(|(&node, _)| node)
    }

    fn name(&self, node: NodeId) -> &'a str {
        &self.view[node].name
    }
}

fn interrupt(reason: Interrupted) -> Action {
    Action::Finish(SweepEnd::Interrupted(reason))
}
