//! Tombstones that outlast the value they replace, until every replica is known to have one.
//!
//! A sidecar can be killed when its delete has reached all replicas but one. If those tombstones
//! then expired, reads would miss the key on them, and later find its old value on the last. So
//! each tombstone but the arbiter's is first given the old value's TTL. Any majority that the delete
//! has reached then keeps one, and whoever reads that finishes the delete. When the update is
//! through, they are written again with their own TTL.
//!
//! The arbiter's is left out so that its CAS value stays as the next update will guess it.

use super::io::{Batch, Env, Request};
use crate::clock::Timestamp;
use crate::cluster::{NodeId, Replaces};
use crate::node::{Answer, Condition};
use crate::protocol::Ttl;
use crate::replication::copy::{Entry, ttl_of};
use crate::timing::{NODE_TICK, TOMBSTONE_TTL};

#[derive(Debug, Default)]
pub struct LongTombstones {
    /// `None` unless the update deletes a value that has longer to live than a tombstone.
    ttl: Option<Ttl>,
    /// Those in the last batch: their places, their nodes, and the requests as they were before.
    sent: Vec<(usize, NodeId, Request)>,
    /// The writes that shorten the stored ones, each with the generation of its node's route.
    shortenings: Vec<(u64, Request)>,
}

impl LongTombstones {
    /// Takes what an update makes of the key's `current` entry.
    #[inline]
    pub fn plan(&mut self, current: &Entry, next: &Entry, env: &Env) {
        let now = env.now;
        let is_lasting = |end: Timestamp| end.since(now) > TOMBSTONE_TTL - NODE_TICK;
        let is_delete = next.is_gone(now) && !current.is_gone(now);
        // A full node that does not evict would refuse the second write, and drop its item.
        if is_delete && current.expires.is_none_or(is_lasting) && env.view.evicts {
            // Nodes drop items at their own ticks.
            let outlasting = |end: Timestamp| (end.since(now) + NODE_TICK * 2).as_secs();
            self.ttl =
                Some(current.expires.map_or(Ttl::FOREVER, |end| ttl_of(outlasting(end), now)));
        }
    }

    /// Lengthens those in a batch of commits or repairs.
    #[inline]
    pub fn lengthen(&mut self, batch: &mut Batch) {
        let Some(long) = self.ttl else { return };
        for (place, (node, request)) in batch.iter_mut().enumerate() {
            let short = request.clone();
            if let Request::Store { ttl, header: Some(header), .. } = request
                && header.is_relayed_tombstone()
                && (long == Ttl::FOREVER || long.0 > ttl.0)
            {
                *ttl = long;
                self.sent.push((place, *node, short));
            }
        }
    }

    /// Takes the answers to the last batch.
    #[inline]
    pub fn note(&mut self, answers: &[Answer], env: &Env) {
        for (place, node, mut request) in self.sent.drain(..) {
            if let Some(Answer::Done(stored)) = answers.get(place)
                && let Some(generation) = env.view[node].generation()
                && let Request::Store { condition, .. } = &mut request
            {
                *condition = Condition::Unchanged(stored.cas);
                self.shortenings.push((generation, request));
            }
        }
    }

    /// The writes that shorten them, once all replicas but the `missed` ones have the delete.
    pub fn shorten(&mut self, missed: &[NodeId], env: &Env) -> Batch {
        let (view, mut batch) = (env.view, Batch::new());
        for (generation, mut request) in self.shortenings.drain(..) {
            if let Request::Store { ttl, .. } = &mut request {
                let retention = view.retention(missed, Replaces::Something);
                ttl.0 = ttl.0.max(ttl_of(retention.unwrap_or_default().as_secs(), env.now).0);
            }
            let node = view.ids().find(|&node| view[node].generation() == Some(generation));
            batch.extend(node.map(|node| (node, request)));
        }
        batch
    }
}
