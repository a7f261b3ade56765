//! What a sweep leaves on the nodes when it is through: `filled` marks, fences and paid debts.

use super::{Phase, Sweep, interrupt};
use crate::clock::Timestamp;
use crate::consensus::fence::Fence;
use crate::consensus::fence_record::{FenceRecord, Holder, Limits};
use crate::consensus::filled::{FilledMark, SweepNote};
use crate::consensus::view::NodeId;
use crate::pool::refill::sweep::io::{Action, Completion, Env, Interrupted};

impl Sweep<'_> {
    /// A node that gains keys may have held them long ago. Without its list, that cannot be ruled
    /// out.
    pub(super) fn next_fence(&self, node: NodeId, env: &Env) -> Option<(Limits, Fence)> {
        let (name, start) = (self.name(node), *self.start_cas.get(&node)?);
        let (own, oldest) = (&self.view.own_ring().ring, &self.view.oldest_ring().ring);
        if self.plan.retire.is_empty() || !own.gives_more_to(name, oldest) {
            return None;
        }
        let added = Limits { all_below: 0, moves: [(oldest.layout().id(), start)].into() };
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
            let is_refilled = self.plan.fill.contains(&node) || !self.view[node].trust.is_filled;
            let last = || env.roster.filled(self.name(node)).unwrap_or_default().whole_since;
            let known = (!is_refilled).then(last);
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
            paid: self.plan.debts.iter().map(|&(debt, _)| debt).collect(),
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
        Ok(completion)
    }
}
