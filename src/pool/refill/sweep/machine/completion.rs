//! What a sweep leaves on the nodes when it is through: `filled` marks, and news for the ledger.

use super::{Phase, Sweep};
use crate::clock::Timestamp;
use crate::consensus::filled::{FilledMark, SweepNote};
use crate::consensus::view::NodeId;
use crate::pool::refill::sweep::io::{Action, Completion, Env};

impl Sweep<'_> {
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
        self.enter(Phase::WriteFilled(self.completion(env)), Action::WriteFilled(marks))
    }

    fn completion(&self, env: &Env) -> Completion {
        let layout = self.view.layout();
        Completion {
            began: self.checkpoint.began,
            ended: env.now,
            retired: self.plan.retire.clone(),
            home: layout.id(),
            cleared: self.plan.clear.clone(),
            paid: self.plan.debts.iter().map(|&(debt, _)| debt).collect(),
            fully_replicated: layout.copies == layout.nodes.len(),
        }
    }
}
