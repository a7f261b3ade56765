//! The facts that sidecars share through the nodes: who owes whom writes, which rings are in use,
//! and which machine each name stands for. Facts only accumulate, so ledgers merge in any order,
//! and a node's grows by appending.

mod prefixes;
#[cfg(test)]
mod tests;
mod text;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::claim::Claim;
use super::debt::DebtId;
use super::fence_record::FenceRecord;
use super::filled::Receipt;
use super::ring::{Layout, RingId};
use crate::clock::Timestamp;
use crate::timing::PAID_DEBT_KEPT;
use prefixes::Prefixes;

const MAX_PAID: usize = 4096;
const MAX_DEBTS: usize = 4096;
const MAX_RINGS: usize = 64;
const MAX_RINGS_IN_USE: usize = 8;

/// A node has missed writes that one sidecar acknowledged.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Debt {
    pub since: Timestamp,
    pub node: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RingDates {
    /// When it last came into use.
    pub born: Timestamp,
    /// When a sidecar last said that it uses it. They say so only while there are several.
    pub seen: Timestamp,
    /// When a sweep had moved every key off it.
    pub retired: Timestamp,
    /// When a sweep began that removed the copies that it left behind.
    pub cleared: Timestamp,
}

impl RingDates {
    pub fn is_in_use(&self) -> bool {
        self.seen > self.retired
    }

    pub fn has_leftovers(&self) -> bool {
        !self.is_in_use() && self.cleared < self.retired
    }

    fn merge(self, other: Self) -> Self {
        Self {
            born: self.born.max(other.born),
            seen: self.seen.max(other.seen),
            retired: self.retired.max(other.retired),
            cleared: self.cleared.max(other.cleared),
        }
    }
}

/// A ring that has not been retired, and whose layout is known.
#[derive(Clone, Copy, Debug)]
pub struct RingInUse<'a> {
    pub id: RingId,
    pub dates: RingDates,
    pub layout: &'a Layout,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ledger {
    debts: BTreeMap<DebtId, Debt>,
    paid: BTreeMap<DebtId, Timestamp>,
    /// When a debt of each node was last paid, or taken over by a sweep.
    last_paid: BTreeMap<String, Timestamp>,
    fences: BTreeMap<String, FenceRecord>,
    /// When a node that lists no keys gained those that a ring did not place on it.
    gains: BTreeMap<(String, RingId), Timestamp>,
    rings: BTreeMap<RingId, RingDates>,
    layouts: BTreeMap<RingId, Layout>,
    /// When a node last began to stand for each name.
    names: BTreeMap<String, Timestamp>,
    claims: BTreeMap<String, Claim>,
    receipts: BTreeMap<String, Receipt>,
    /// When keys last finished moving, and to which ring.
    home: Option<(Timestamp, RingId)>,
    /// When an operator said that the node of each name is gone for good.
    forgotten: BTreeMap<String, Timestamp>,
    /// When all that each node of a plain cache held was given up.
    voided: BTreeMap<String, Timestamp>,
    pub prefixes: Prefixes,
}

impl Ledger {
    pub fn debts(&self) -> &BTreeMap<DebtId, Debt> {
        &self.debts
    }

    pub fn is_behind(&self, node: &str) -> bool {
        self.debts.values().any(|debt| debt.node == node)
    }

    pub fn owe(&mut self, id: DebtId, debt: Debt) {
        if let Some(&at) = self.paid.get(&id) {
            self.record_last_paid(&debt.node, at);
        } else {
            let known = self.debts.entry(id).or_insert_with(|| debt.clone());
            *known = debt.min(known.clone());
        }
    }

    pub fn pay(&mut self, id: DebtId, at: Timestamp) {
        if let Some(debt) = self.debts.remove(&id) {
            self.record_last_paid(&debt.node, at);
        }
        let known = self.paid.entry(id).or_default();
        *known = at.max(*known);
    }

    pub fn last_paid_at(&self, node: &str) -> Timestamp {
        self.last_paid.get(node).copied().unwrap_or_default()
    }

    fn record_last_paid(&mut self, node: &str, at: Timestamp) {
        if at > self.last_paid_at(node) {
            self.last_paid.insert(node.into(), at);
        }
    }

    /// Puts a debt under an id of a sweep's own. Its debtor, if it is still there after all, then
    /// records a new one for the writes that the sweep has not seen.
    pub fn take_over(&mut self, id: DebtId, now: Timestamp) -> DebtId {
        let taken = id.taken_over();
        if let Some(debt) = self.debts.get(&id).filter(|_| id != taken).cloned() {
            self.owe(taken, debt);
            self.pay(id, now);
        }
        taken
    }

    pub fn fence(&self, name: &str) -> Option<&FenceRecord> {
        self.fences.get(name)
    }

    fn record_fence(&mut self, name: &str, fence: &FenceRecord) {
        let merged = self.fence(name).unwrap_or(fence).merged(fence);
        self.fences.insert(name.into(), merged);
    }

    pub fn gains(&self, name: &str) -> impl Iterator<Item = (RingId, Timestamp)> + use<'_> {
        let gains = self.gains.range((name.into(), RingId(0))..=(name.into(), RingId(u64::MAX)));
        gains.map(|(&(_, ring), &at)| (ring, at))
    }

    pub fn record_gain(&mut self, name: &str, ring: RingId, at: Timestamp) {
        let known = self.gains.entry((name.into(), ring)).or_default();
        *known = at.max(*known);
    }

    pub fn voided_at(&self, name: &str) -> Option<Timestamp> {
        self.voided.get(name).copied()
    }

    pub fn void(&mut self, name: &str, at: Timestamp) {
        let known = self.voided.entry(name.into()).or_default();
        *known = at.max(*known);
    }

    pub fn layout(&self, id: RingId) -> Option<&Layout> {
        self.layouts.get(&id)
    }

    pub fn name_taken_at(&self, name: &str) -> Timestamp {
        self.names.get(name).copied().unwrap_or_default()
    }

    pub fn take_name(&mut self, name: &str, at: Timestamp) {
        if at > self.name_taken_at(name) {
            self.names.insert(name.into(), at);
        }
    }

    pub fn claim(&self, name: &str) -> Option<Claim> {
        self.claims.get(name).copied()
    }

    pub fn record_claim(&mut self, name: &str, claim: Claim) {
        if Some(claim) > self.claim(name) {
            self.claims.insert(name.into(), claim);
        }
    }

    pub fn receipt(&self, name: &str) -> Option<Receipt> {
        self.receipts.get(name).copied()
    }

    pub fn record_receipt(&mut self, name: &str, receipt: Receipt) {
        if Some(receipt) > self.receipt(name) {
            self.receipts.insert(name.into(), receipt);
        }
    }

    pub fn record_home(&mut self, ring: RingId, at: Timestamp) {
        self.home = self.home.max(Some((at, ring)));
    }

    pub fn forget(&mut self, name: &str, at: Timestamp) {
        let known = self.forgotten.entry(name.into()).or_default();
        *known = at.max(*known);
    }

    /// It ends when a node takes the name again, and is not about rings that came into use later.
    pub fn is_forgotten(&self, name: &str, ring: RingId) -> bool {
        let dates = self.forgotten.get(name).zip(self.rings.get(&ring));
        dates.is_some_and(|(&at, ring)| ring.born.max(self.name_taken_at(name)) < at)
    }

    pub fn rings(&self) -> &BTreeMap<RingId, RingDates> {
        &self.rings
    }

    /// The one that holds the keys first, and then the others by age. One of those can be older,
    /// if it came into use on the other side of a partition.
    pub fn rings_in_use(&self) -> Vec<RingInUse<'_>> {
        let rings = self.rings.iter().filter(|(_, dates)| dates.is_in_use());
        let mut rings: Vec<_> = rings
            .filter_map(|(&id, &dates)| {
                Some(RingInUse { id, dates, layout: self.layouts.get(&id)? })
            })
            .collect();
        let is_home = |ring: &RingInUse| {
            self.home.is_some_and(|(at, home)| home == ring.id && at > ring.dates.retired)
        };
        rings.sort_by_key(|ring| (!is_home(ring), ring.dates.born));
        // Keys start out on the oldest and are headed for the newest.
        if rings.len() > MAX_RINGS_IN_USE {
            rings.drain(1..=rings.len() - MAX_RINGS_IN_USE);
        }
        rings
    }

    pub fn date_ring(&mut self, id: RingId, dates: RingDates) {
        let known = self.rings.entry(id).or_default();
        *known = known.merge(dates);
    }

    /// Says that this sidecar uses `layout`, if that is news, or if others wait to hear it again
    /// and have not for `every`.
    pub fn use_ring(&mut self, layout: &Layout, now: Timestamp, every: Duration) {
        let id = layout.id();
        self.layouts.entry(id).or_insert_with(|| layout.clone());
        let dates = self.rings.get(&id).copied().unwrap_or_default();
        if !dates.is_in_use() {
            let latest = self.rings.values().map(|dates| dates.born.max(dates.retired)).max();
            let born = now.max(latest.unwrap_or_default() + Duration::from_nanos(1));
            self.date_ring(id, RingDates { born, seen: born, ..dates });
        } else if self.rings_in_use().len() > 1 && now.since(dates.seen) >= every {
            self.date_ring(id, RingDates { seen: now, ..dates });
        }
    }

    pub fn merge(&mut self, other: &Self) {
        other.paid.iter().for_each(|(id, at)| self.pay(*id, *at));
        other.last_paid.iter().for_each(|(node, at)| self.record_last_paid(node, *at));
        other.debts.iter().for_each(|(id, debt)| self.owe(*id, debt.clone()));
        other.fences.iter().for_each(|(name, fence)| self.record_fence(name, fence));
        other.gains.iter().for_each(|((name, ring), at)| self.record_gain(name, *ring, *at));
        other.rings.iter().for_each(|(id, dates)| self.date_ring(*id, *dates));
        other.names.iter().for_each(|(name, at)| self.take_name(name, *at));
        other.claims.iter().for_each(|(name, claim)| self.record_claim(name, *claim));
        other.receipts.iter().for_each(|(name, receipt)| self.record_receipt(name, *receipt));
        other.forgotten.iter().for_each(|(name, at)| self.forget(name, *at));
        other.voided.iter().for_each(|(name, at)| self.void(name, *at));
        other.prefixes.0.iter().for_each(|(prefix, dates)| self.prefixes.record(prefix, *dates));
        self.home = self.home.max(other.home);
        for (id, layout) in &other.layouts {
            self.layouts.entry(*id).or_insert_with(|| layout.clone());
        }
    }

    /// Of all the dates on which something waits.
    pub fn latest_date(&self) -> Timestamp {
        let rings = self.rings.values().flat_map(|d| [d.born, d.seen, d.retired, d.cleared]);
        let debts = self.debts.values().map(|debt| debt.since);
        let others = self.paid.values().chain(self.last_paid.values()).chain(self.names.values());
        let moves = self
            .forgotten
            .values()
            .chain(self.gains.values())
            .chain(self.voided.values())
            .chain(self.prefixes.0.values().flat_map(|dates| [&dates.left, &dates.returned]))
            .chain(self.home.iter().map(|(at, _)| at));
        rings.chain(debts).chain(others.chain(moves).copied()).max().unwrap_or_default()
    }

    /// Moves dates that a wrong clock put past the `horizon` to `now`, and keeps their order.
    pub fn pull_back_dates(&mut self, now: Timestamp, horizon: Timestamp) {
        let rings = (self.rings.values_mut())
            .flat_map(|d| [&mut d.born, &mut d.seen, &mut d.retired, &mut d.cleared]);
        let debts = self.debts.values_mut().map(|debt| &mut debt.since);
        let payments = self.paid.values_mut().chain(self.last_paid.values_mut());
        let moves = self
            .forgotten
            .values_mut()
            .chain(self.gains.values_mut())
            .chain(self.voided.values_mut())
            .chain(self.prefixes.dates_mut())
            .chain(self.home.iter_mut().map(|(at, _)| at));
        let dates = rings.chain(debts).chain(payments).chain(moves).chain(self.names.values_mut());
        let wrong: Vec<&mut Timestamp> = dates.filter(|date| **date > horizon).collect();
        let order: BTreeSet<Timestamp> = wrong.iter().map(|date| **date).collect();
        let places: BTreeMap<Timestamp, u64> = order.into_iter().zip(0..).collect();
        for date in wrong {
            *date = now + Duration::from_nanos(places[date]);
        }
    }

    /// Forgets what no longer matters, and keeps the rest within bounds.
    pub fn prune(&mut self, now: Timestamp) {
        self.paid.retain(|_, at| now.since(*at) < PAID_DEBT_KEPT);
        keep_highest(&mut self.paid, MAX_PAID, |at| *at);
        keep_highest(&mut self.rings, MAX_RINGS, |dates| (dates.is_in_use(), dates.seen));
        let in_use = |id: &RingId| self.rings.get(id).is_some_and(RingDates::is_in_use);
        let is_placed = |name: &String| {
            self.layouts.iter().any(|(id, layout)| in_use(id) && layout.nodes.contains_key(name))
        };
        self.names.retain(|name, _| is_placed(name));
        self.forgotten.retain(|name, _| is_placed(name));
        self.voided.retain(|name, _| is_placed(name));
        self.last_paid.retain(|name, _| is_placed(name));
        self.claims.retain(|name, _| is_placed(name));
        self.receipts.retain(|name, _| is_placed(name));
        self.fences.retain(|name, _| is_placed(name));
        self.gains.retain(|(name, ring), _| is_placed(name) && self.rings.contains_key(ring));
        let is_moved_off = |id: &RingId| {
            self.gains.keys().any(|(_, ring)| ring == id)
                || self.fences.values().any(|fence| fence.limits.moves.contains_key(id))
        };
        self.layouts.retain(|id, _| in_use(id) || is_moved_off(id));
        // This many debts were left by sidecars that are gone, and the oldest of those gets its
        // node a sweep that makes up for the rest.
        if self.debts.len() > MAX_DEBTS {
            let mut oldest: BTreeMap<String, Timestamp> = BTreeMap::new();
            for debt in self.debts.values() {
                let since = oldest.entry(debt.node.clone()).or_insert(debt.since);
                *since = debt.since.min(*since);
            }
            let rank = |debt: &Debt| (oldest.get(&debt.node) == Some(&debt.since), debt.since);
            keep_highest(&mut self.debts, MAX_DEBTS, rank);
        }
    }

    /// The facts that `other` lacks.
    pub fn beyond(&self, other: &Self) -> Self {
        let mut news = self.clone();
        other.paid.iter().for_each(|(id, at)| news.pay(*id, *at));
        news.debts.retain(|id, _| !other.debts.contains_key(id));
        news.last_paid.retain(|node, at| *at > other.last_paid_at(node));
        news.fences.retain(|name, own| other.fence(name).is_none_or(|f| f.merged(own) != *f));
        news.gains.retain(|gain, at| Some(&*at) > other.gains.get(gain));
        news.paid.retain(|id, _| !other.paid.contains_key(id));
        news.rings.retain(|id, own| other.rings.get(id).is_none_or(|d| d.merge(*own) != *d));
        news.layouts.retain(|id, _| !other.layouts.contains_key(id));
        news.names.retain(|name, at| *at > other.name_taken_at(name));
        news.claims.retain(|name, claim| Some(*claim) > other.claim(name));
        news.receipts.retain(|name, receipt| Some(*receipt) > other.receipt(name));
        news.forgotten.retain(|name, at| Some(&*at) > other.forgotten.get(name));
        news.voided.retain(|name, at| Some(*at) > other.voided_at(name));
        news.prefixes.keep_beyond(&other.prefixes);
        news.home.take_if(|home| Some(*home) <= other.home);
        news
    }
}

fn keep_highest<K: Ord + Copy, V, R: Ord>(
    map: &mut BTreeMap<K, V>,
    limit: usize,
    rank: impl Fn(&V) -> R,
) {
    let Some(excess) = map.len().checked_sub(limit) else { return };
    let mut ranked: Vec<(R, K)> = map.iter().map(|(key, value)| (rank(value), *key)).collect();
    ranked.sort_unstable();
    for (_, key) in ranked.into_iter().take(excess) {
        map.remove(&key);
    }
}
