//! The usual case of an update: every replica is trusted, and all hold the same copy.
//!
//! There is then no winner to choose, nobody to wait for and nothing to elect, so the update needs
//! no [`Snapshot`](crate::consensus::snapshot::Snapshot), whose upkeep is most of what one costs.

use smallvec::SmallVec;

use super::io::{Batch, Env, Request};
use super::read_phase::ReadPhase;
use super::recalled::Recalled;
use crate::clock::Timestamp;
use crate::consensus::copy::{Copy, is_arbiters, is_same_copy};
use crate::consensus::view::{NodeId, View};
use crate::failpoint::Failpoint;
use crate::node::{Answer, Condition, Found};
use crate::protocol::Key;
use crate::timing::{LEDGER_SPREAD, READ_VALIDITY};

#[derive(Debug)]
pub struct Agreement {
    /// Each replica, with the CAS value of its item. The arbiter is the first.
    pub replicas: SmallVec<[(NodeId, u64); 3]>,
    /// What the arbiter holds; from the commit on, its successor.
    pub copy: Copy,
    pub read_at: Timestamp,
    /// How many of the replicas the commit goes to. The repair goes to the others.
    pub committed: usize,
    pub absent: Vec<NodeId>,
    /// The replicas are all that answered. Otherwise the rest have to be read afterwards.
    pub is_whole: bool,
}

/// Whether a copy of this date counts on every replica, to a request that looked at that time.
pub fn is_settled(key: &Key, date: Timestamp, at: Timestamp, env: &Env) -> bool {
    !env.view.predates_move(key, date)
        && env.flushes.floor(at) <= date
        && env.flushes.under_way_until(at).is_none()
}

/// Whether a successor of this copy needs no election, as far as the copy itself can tell.
pub fn can_be_built_on(key: &Key, copy: &Copy, at: Timestamp, env: &Env) -> bool {
    copy.arbiter
        && copy.promised == copy.version.ballot
        && !copy.is_foreign()
        && !copy.is_header_only
        && !copy.is_misdated(env.horizon)
        && is_settled(key, copy.version.ballot.time, at, env)
}

impl Agreement {
    /// Takes the answers to a first read phase. `None` if anything about them needs a closer look.
    pub fn find(key: &Key, phase: &ReadPhase, answers: &[Answer], env: &Env) -> Option<Self> {
        let view = env.view;
        if !phase.absent().is_empty() || view.rings.len() > 1 || !view.has_quorum(key, |_| true) {
            return None;
        }
        if phase.started().since(env.ledger_read_at) > LEDGER_SPREAD {
            return None;
        }
        let (mut replicas, mut arbiters_item) = (SmallVec::new(), None);
        let Answer::Done(first) = answers.first()? else { return None };
        for (node, answer) in phase.asked().zip(answers) {
            let Answer::Done(item) = answer else { return None };
            let is_sound = view[node].trust.is_trusted()
                && !view[node].is_witness
                && item.cas >= view[node].fence.limit(key)
                && env.is_open(node);
            let is_same = is_same_copy(item, first) || Failpoint::AgreementAssumed.is_chosen();
            if !is_sound || !is_same {
                return None;
            }
            replicas.push((node, item.cas));
            if arbiters_item.is_none() && is_arbiters(item) {
                arbiters_item = Some(item);
                replicas.rotate_right(1);
            }
        }
        let Found { flags, value, .. } = arbiters_item?;
        let (copy, read_at) = (Copy::decode_own(*flags, value.clone())?, phase.started());
        let is_expiring = |answer: &Answer| matches!(answer, Answer::Done(item) if copy.entry.may_be_dropped_soon(item.ttl));
        let is_plain_to_see = can_be_built_on(key, &copy, read_at, env)
            && copy.can_be_renewed(read_at)
            && !answers.iter().any(is_expiring);
        let absent = Vec::new();
        let agreement = Self { replicas, copy, read_at, committed: 1, absent, is_whole: true };
        (is_plain_to_see && agreement.is_valid(env)).then_some(agreement)
    }

    pub fn is_valid(&self, env: &Env) -> bool {
        env.now.since(self.read_at) < READ_VALIDITY
    }

    pub fn recall(self, view: &View) -> Option<Recalled> {
        let holder = |&(node, cas): &(NodeId, u64)| Some((view[node].generation()?, cas));
        Some(Recalled {
            arbiter: view[self.replicas[0].0].generation()?,
            holders: self.replicas.iter().filter_map(holder).collect(),
            copy: self.copy,
            is_own: false,
        })
    }

    /// Writes the copy to these replicas, if they are as they were read.
    pub fn writes(&self, to: &[(NodeId, u64)], env: &Env) -> Batch {
        let (header, flags) = (self.copy.header(), self.copy.version.fingerprint());
        let ttl = self.copy.entry.node_ttl(self.read_at);
        let write = |&(node, cas): &(NodeId, u64)| {
            let condition = Condition::Unchanged(cas);
            if env.view[node].is_witness {
                return (
                    node,
                    Request::store(&self.copy.relayed().without_value(), condition, ttl),
                );
            }
            let (mut header, body) = (header.clone(), self.copy.entry.value.clone());
            header.set_arbiter(node == self.replicas[0].0);
            (node, Request::Store { condition, flags, ttl, header: Some(header), body })
        };
        to.iter().map(write).collect()
    }
}
