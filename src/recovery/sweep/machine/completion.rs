//! What a sweep leaves on the nodes when it is through: `filled` marks, fences and paid debts.

use super::{Phase, Sweep, interrupt};
use crate::clock::Timestamp;
use crate::cluster::{Fence, NodeId};
use crate::recovery::fence_record::{FenceRecord, Holder, Limits};
use crate::recovery::filled::{FilledMark, SweepNote};
use crate::recovery::sweep::io::{Action, Completion, Env, Interrupted};

impl Sweep<'_> {
    /// A node that is behind may hold a stale copy of any key, and one that gains keys may have
    /// held them long ago. Without its list, that cannot be ruled out.
    pub(super) fn next_fence(&self, node: NodeId, env: &Env) -> Option<(Limits, Fence)> {
        let (name, start) = (self.name(node), *self.start_cas.get(&node)?);
        let (own, oldest) = (&self.view.own_ring().ring, &self.view.oldest_ring().ring);
        let mut added = Limits::default();
        if self.plan.is_behind(node) {
            added.all_below = start;
        } else if !self.plan.retire.is_empty() && own.gives_more_to(name, oldest) {
            added.moves.insert(oldest.layout().id(), start);
        } else {
            return None;
        }
        let mut limits = env.roster.limits(name).cloned().unwrap_or_default();
        limits.merge(&added);
        let rings = || self.view[node].fence.moves.iter().map(|fence| &fence.ring).chain([oldest]);
        let fence = limits.fence(name, |id| rings().find(|ring| ring.layout().id() == id).cloned());
        Some((limits, fence))
    }

    pub(super) fn write_filled(&mut self, env: &Env) -> Action {
        let data_since = env.roster.data_since(self.plan.floor).unwrap_or(self.checkpoint.began);
        let marks = self.targets().map(|node| {
            // The key index may lack some keys, so a miss says nothing of the time before.
            let partly = self.unlisted().any(|other| other != node);
            let known =
                self.view[node].trust.whole_since.filter(|_| !self.plan.fill.contains(&node));
            let whole_since = known.unwrap_or(if partly { env.now } else { Timestamp::ZERO });
            let hides_keys = self.view[node].offers_list && self.unlisted().any(|n| n == node);
            let note = Some(SweepNote { at: env.now, unindexed: self.unindexed, hides_keys });
            let named_at = env.roster.named_at(self.name(node), env.now);
            (node, FilledMark { data_since, whole_since, named_at, note })
        });
        let marks: Vec<(NodeId, FilledMark)> = marks.collect();
        match self.completion(&marks, env) {
            Ok(completion) => {
                self.enter(Phase::WriteFilled(completion), Action::WriteFilled(marks))
            }
            Err(reason) => interrupt(reason),
        }
    }

    fn completion(
        &self,
        marks: &[(NodeId, FilledMark)],
        env: &Env,
    ) -> Result<Completion, Interrupted> {
        let layout = self.view.layout();
        let mut completion = Completion {
            began: self.checkpoint.began,
            ended: env.now,
            retired: self.plan.retire.clone(),
            home: layout.id(),
            cleared: self.plan.clear.clone(),
            fully_replicated: layout.copies == layout.nodes.len(),
            ..Completion::default()
        };
        for &(node, FilledMark { named_at, .. }) in marks {
            let name = self.name(node);
            // A fence that stays is recorded again, under the node's new mark.
            let next = self.fences.get(&node).map(|(limits, _)| limits);
            let Some(limits) = next.or_else(|| env.roster.limits(name)).cloned() else { continue };
            let process = self.view[node].route.as_ref().and_then(|route| route.server.process);
            let process = process.ok_or_else(|| Interrupted::Unfenceable(name.into()))?;
            let last = env.roster.ledger.fence(name);
            let serial = last.map_or(0, |last| last.holder.serial.saturating_add(1));
            let holder = Holder { serial, process, named_at };
            completion.fences.push((name.into(), FenceRecord { holder, limits }));
        }
        for &(debt, node) in &self.plan.debts {
            match self.fences.contains_key(&node) {
                true => completion.fenced.push(debt),
                false => completion.paid.push(debt),
            }
        }
        Ok(completion)
    }
}
