//! The decisions of one sweep.

use tracing::warn;

use super::io::{Action, Completion, Env, Event, Interrupted, KeySource, Progress, SweepEnd};
use super::plan::{Emptying, Plan, may_empty};
use crate::clock::Timestamp;
use crate::cluster::{NodeId, View};
use crate::node::{Answer, DumpError};
use crate::protocol::Key;
use crate::recovery::filled::FilledMark;
use crate::recovery::key_checker::{Checked, Depth};
use crate::replication::Mark;

/// What the sweep is waiting for.
#[derive(Debug)]
enum Phase {
    /// It has not begun, or has finished.
    Idle,
    Announce,
    List(NodeId, KeySource),
    Empty(NodeId),
    NextKeys(NodeId),
    /// With the keys of the batch that are no strays.
    Adopt(Batch, Vec<Key>),
    Check(Batch),
    /// A second check, of the keys that need a verdict and got none.
    Recheck(Batch),
    RemoveStrays(NodeId),
    /// With the time at which the last node had been worked through.
    WriteFilled(Timestamp),
    ReadMarks(Timestamp),
}

/// Keys from one node's list that are being worked on.
#[derive(Debug)]
struct Batch {
    node: NodeId,
    strays: Vec<Key>,
    progress: Progress,
}

/// How far a sweep has come.
#[derive(Debug)]
struct Position {
    /// The nodes to list, in order.
    nodes: Vec<NodeId>,
    /// How many of them it has started on.
    started: usize,
    /// Those that could not be listed.
    unlisted: Vec<NodeId>,
}

pub struct Sweep<'a> {
    /// As it was at the start.
    view: &'a View,
    plan: Plan,
    began: Timestamp,
    phase: Phase,
    position: Position,
    warnings: Vec<String>,
}

impl<'a> Sweep<'a> {
    /// `open` are the nodes to which a link is open. The sweep counts only if they stay so.
    pub fn new(view: &'a View, plan: Plan, mut open: Vec<NodeId>, began: Timestamp) -> Self {
        // Targets come first: an empty one is quick to list while it still is empty.
        open.sort_by_key(|&node| !plan.is_target(node));
        let position = Position { nodes: open, started: 0, unlisted: Vec::new() };
        Self { view, plan, began, phase: Phase::Idle, position, warnings: Vec::new() }
    }

    pub fn begin(&mut self) -> Action {
        debug_assert!(matches!(self.phase, Phase::Idle));
        if self.plan.is_empty() {
            return Action::Finish(SweepEnd::NothingToDo);
        }
        let reachable = self.view.nodes.iter().filter(|node| node.route.is_some()).count();
        if self.position.nodes.len() != reachable {
            return interrupt(Interrupted::Changed);
        }
        self.enter(Phase::Announce, Action::Announce(self.targets().collect()))
    }

    /// Takes what came of the last action.
    pub fn resume(&mut self, event: Event, env: &Env) -> Action {
        match (std::mem::replace(&mut self.phase, Phase::Idle), event) {
            (Phase::Announce, Event::Done) => self.next_node(env),
            (Phase::List(node, source), Event::Listed(result)) => match (source, result) {
                (_, Ok(())) => self.enter(Phase::NextKeys(node), Action::NextKeys),
                (KeySource::Crawler, Err(error @ DumpError::Disabled(_))) => {
                    warn!(
                        node = self.name(node),
                        "{error}, so they are copied only when read; enable memcached's lru_crawler"
                    );
                    self.do_without_list(node, env)
                }
                (_, Err(error)) => interrupt(Interrupted::Dump(self.name(node).into(), error)),
            },
            (Phase::Empty(node), Event::Answered(answers)) => {
                debug_assert!(self.plan.is_behind(node) && self.position.unlisted.contains(&node));
                if all_done(&answers) {
                    warn!(
                        node = self.name(node),
                        "emptied, as it missed writes that cannot be replayed"
                    );
                    self.plan.fill.push(node);
                } else {
                    self.leave_behind(node);
                }
                self.next_node(env)
            }
            (Phase::NextKeys(node), Event::Keys(keys)) => match keys {
                Err(error) => interrupt(Interrupted::Dump(self.name(node).into(), error)),
                Ok(keys) if keys.is_empty() => self.next_node(env),
                Ok(_) if !env.undisturbed => interrupt(Interrupted::Changed),
                Ok(keys) => self.start_batch(node, keys),
            },
            (Phase::Adopt(batch, mut keys), Event::Adopted(adopted)) => {
                keys.extend(adopted);
                self.enter(Phase::Check(batch), Action::Check(keys))
            }
            (Phase::Check(mut batch), Event::Checked(Checked { repaired, mut inconclusive })) => {
                batch.progress.repaired += repaired;
                inconclusive.retain(|key| self.needs_verdict(key));
                self.enter(Phase::Recheck(batch), Action::Check(inconclusive))
            }
            (Phase::Recheck(Batch { node, strays, progress }), Event::Checked(checked)) => {
                if !checked.inconclusive.is_empty() {
                    return interrupt(Interrupted::Changed);
                }
                debug_assert!(strays.iter().all(|key| !self.is_replica(node, key)));
                self.enter(Phase::RemoveStrays(node), Action::RemoveStrays(node, strays, progress))
            }
            (Phase::RemoveStrays(node), Event::Done) => {
                self.enter(Phase::NextKeys(node), Action::NextKeys)
            }
            (Phase::WriteFilled(ended), Event::Answered(answers)) => {
                if !all_done(&answers) {
                    return interrupt(Interrupted::Changed);
                }
                // Before the debts are paid, so that an emptied node is never taken for a full one.
                self.enter(Phase::ReadMarks(ended), Action::ReadMarks)
            }
            (Phase::ReadMarks(ended), Event::Done) => {
                Action::Finish(SweepEnd::Completed(self.completion(ended)))
            }
            (phase, event) => {
                debug_assert!(false, "{event:?} does not follow {phase:?}");
                interrupt(Interrupted::Changed)
            }
        }
    }

    /// Whether the plan has a use for a key that `node` lists.
    pub fn wants(&self, node: NodeId, key: &Key) -> bool {
        let replicas = self.view.replicas(key);
        !Mark::is_mark(key)
            && (replicas.iter().any(|replica| self.plan.checks_keys_of(replica.node))
                || replicas.iter().all(|replica| replica.node != node))
    }

    /// The date of the flush, if this sweep is a purge.
    pub fn purged_floor(&self) -> Option<Timestamp> {
        (!self.plan.purge.is_empty()).then_some(self.plan.floor)
    }

    /// Replicas that agree on a flushed copy must lose it too.
    pub fn depth(&self) -> Depth {
        if self.plan.purge.is_empty() { Depth::Differing } else { Depth::Every }
    }

    /// What the operator has to put right, however the sweep ended.
    pub fn into_warnings(self) -> Vec<String> {
        self.warnings
    }

    fn enter(&mut self, phase: Phase, action: Action) -> Action {
        self.phase = phase;
        action
    }

    fn next_node(&mut self, env: &Env) -> Action {
        match self.position.nodes.get(self.position.started) {
            Some(&node) => {
                self.position.started += 1;
                let source = KeySource::Crawler;
                self.enter(Phase::List(node, source), Action::List(node, source))
            }
            None if env.undisturbed => self.write_filled(env),
            None => interrupt(Interrupted::Changed),
        }
    }

    /// A node that is behind and cannot be checked key by key has to be emptied.
    fn do_without_list(&mut self, node: NodeId, env: &Env) -> Action {
        self.position.unlisted.push(node);
        if self.plan.is_behind(node) {
            let members: Vec<_> = self.view.members().map(|(_, member)| member).collect();
            match may_empty(&self.view[node], &members, self.view.layout().copies) {
                Emptying::Empty => return self.enter(Phase::Empty(node), Action::Empty(node)),
                Emptying::Keep => {}
                Emptying::Wait => self.leave_behind(node),
            }
        }
        self.next_node(env)
    }

    /// Gives up on paying the node's debts in this sweep.
    fn leave_behind(&mut self, node: NodeId) {
        self.plan.debts.retain(|&(_, behind)| behind != node);
        self.warnings.push(format!(
            "{} missed writes and can neither be swept nor safely emptied; enable its lru_crawler",
            self.name(node)
        ));
    }

    fn start_batch(&mut self, node: NodeId, keys: Vec<Key>) -> Action {
        let checked = keys.len() as u64;
        let (own, strays): (Vec<Key>, Vec<Key>) =
            keys.into_iter().partition(|key| self.is_replica(node, key));
        let progress = Progress { checked, repaired: strays.len() as u64 };
        let batch = Batch { node, strays, progress };
        if self.plan.fill.contains(&node) {
            let adopt = Action::Adopt(node, batch.strays.clone());
            self.enter(Phase::Adopt(batch, own), adopt)
        } else {
            self.enter(Phase::Check(batch), Action::Check(own))
        }
    }

    /// Only a node that is behind needs a verdict on its copies; the others just need copies. But
    /// a node that is called filled becomes a witness under `require_majority`.
    fn needs_verdict(&self, key: &Key) -> bool {
        self.view.settings.require_majority
            || self.view.replicas(key).iter().any(|replica| self.plan.is_behind(replica.node))
    }

    fn write_filled(&mut self, env: &Env) -> Action {
        debug_assert!(env.undisturbed && self.position.started == self.position.nodes.len());
        let data_since = env.roster.data_since(self.plan.floor).unwrap_or(self.began);
        let marks = self.targets().map(|node| {
            let partly = self.position.unlisted.iter().any(|&other| other != node);
            let known =
                self.view[node].trust.whole_since.filter(|_| !self.plan.fill.contains(&node));
            let whole_since = known.unwrap_or(if partly { env.now } else { Timestamp::ZERO });
            let named_at = env.roster.named_at(self.name(node), env.now);
            (node, FilledMark { data_since, whole_since, named_at })
        });
        let action = Action::WriteFilled(marks.collect());
        self.enter(Phase::WriteFilled(env.now), action)
    }

    fn completion(&self, ended: Timestamp) -> Completion {
        let layout = self.view.layout();
        Completion {
            began: self.began,
            ended,
            paid: self.plan.debts.iter().map(|&(debt, _)| debt).collect(),
            retired: self.plan.retire.clone(),
            cleared: self.plan.clear.clone(),
            fully_replicated: layout.copies == layout.nodes.len(),
        }
    }

    fn targets(&self) -> impl Iterator<Item = NodeId> {
        self.position.nodes.iter().copied().filter(|&node| self.plan.is_target(node))
    }

    fn is_replica(&self, node: NodeId, key: &Key) -> bool {
        self.view.replicas(key).iter().any(|replica| replica.node == node)
    }

    fn name(&self, node: NodeId) -> &'a str {
        &self.view[node].node.name
    }
}

fn interrupt(reason: Interrupted) -> Action {
    Action::Finish(SweepEnd::Interrupted(reason))
}

fn all_done(answers: &[Answer]) -> bool {
    answers.iter().all(|answer| matches!(answer, Answer::Done(_)))
}
