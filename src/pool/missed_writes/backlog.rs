//! The writes that one node has missed through this sidecar.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use crate::consensus::debt::DebtId;
use crate::protocol::Key;

/// What a key costs in the set, beyond its bytes.
const OVERHEAD: usize = 64;

#[derive(Debug, Default)]
pub struct Backlog {
    /// With when each was last missed.
    keys: BTreeMap<Box<[u8]>, Instant>,
    bytes: usize,
    /// Keys that are being replayed.
    lent: usize,
    /// The keys are no longer known, so only a sweep can make the node whole.
    overflowed: bool,
    debt: Option<DebtId>,
    /// Since when the nodes have had the debt.
    recorded_at: Option<Instant>,
}

impl Backlog {
    /// Notes a missed write. Past `limit` bytes the keys are forgotten.
    pub fn note(&mut self, key: &Key, limit: usize) {
        let (key, now) = (key.as_bytes(), Instant::now());
        if let Some(missed_at) = self.keys.get_mut(key) {
            *missed_at = now;
        } else if !self.overflowed && self.bytes + key.len() + OVERHEAD <= limit {
            self.bytes += key.len() + OVERHEAD;
            self.keys.insert(key.into(), now);
        } else {
            *self = Self { overflowed: true, ..self.without_keys() };
        }
    }

    fn without_keys(&self) -> Self {
        Self { keys: BTreeMap::new(), bytes: 0, ..*self }
    }

    pub fn len(&self) -> usize {
        self.keys.len() + self.lent
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0 && !self.overflowed
    }

    pub fn has_overflowed(&self) -> bool {
        self.overflowed
    }

    /// Whether writes were missed that other sidecars cannot yet know about.
    pub fn is_unrecorded(&self) -> bool {
        !self.is_empty() && !self.is_recorded()
    }

    /// Whether other sidecars can read, in the ledger, that the node is missing writes.
    pub fn is_recorded(&self) -> bool {
        self.recorded_at.is_some()
    }

    /// Whether they have been able to for this long.
    pub fn is_recorded_for(&self, span: Duration) -> bool {
        self.recorded_at.is_some_and(|at| at.elapsed() >= span)
    }

    pub fn debt(&self) -> Option<DebtId> {
        self.debt
    }

    /// Puts the backlog under a new debt, which is yet to be recorded.
    pub fn open_debt(&mut self, debt: DebtId) {
        (self.debt, self.recorded_at) = (Some(debt), None);
    }

    pub fn confirm_recorded(&mut self, debt: DebtId) {
        if self.debt == Some(debt) {
            self.recorded_at.get_or_insert_with(Instant::now);
        }
    }

    /// Takes keys to replay; [`replayed`](Self::replayed) must follow.
    ///
    /// A key waits until it was missed `landing` ago. Until then an earlier plain write may be on
    /// its way to the node, where it would undo the replay. The writer of one that is later still
    /// puts that right itself.
    pub fn lend(&mut self, limit: usize, landing: Duration) -> Vec<Key> {
        let taken = self.keys.extract_if(.., |_, missed_at| missed_at.elapsed() >= landing);
        let keys: Vec<Key> = taken.take(limit).filter_map(|(key, _)| Key::new(&key)).collect();
        self.bytes -= keys.iter().map(|key| key.as_bytes().len() + OVERHEAD).sum::<usize>();
        self.lent = keys.len();
        keys
    }

    /// Ends a loan, taking back the keys that could not be replayed.
    pub fn replayed(&mut self, failed: &[Key]) {
        self.lent = 0;
        failed.iter().for_each(|key| self.note(key, usize::MAX));
    }

    /// Starts afresh. A write that is missed from now on needs a new debt.
    pub fn close(&mut self) -> Option<DebtId> {
        std::mem::take(self).debt
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(number: usize) -> Key {
        Key::new(format!("{number:02}").as_bytes()).unwrap()
    }

    #[test]
    fn a_full_backlog_forgets_its_keys_but_not_its_debt() {
        let (mut backlog, limit) = (Backlog::default(), 10 * (2 + OVERHEAD));
        backlog.open_debt(DebtId(1));
        (0..30).for_each(|i| backlog.note(&key(i % 10), limit));
        assert_eq!((backlog.len(), backlog.has_overflowed()), (10, false));
        backlog.note(&key(10), limit);
        assert_eq!((backlog.len(), backlog.has_overflowed()), (0, true));
        assert!(backlog.is_unrecorded());
        assert_eq!(backlog.close(), Some(DebtId(1)));
        assert!(backlog.is_empty());
    }

    #[test]
    fn a_key_stays_owed_until_it_is_replayed() {
        let mut backlog = Backlog::default();
        (0..3).for_each(|i| backlog.note(&key(i), usize::MAX));
        assert_eq!(backlog.lend(3, Duration::MAX), []);
        let lent = backlog.lend(3, Duration::ZERO);
        assert!(!backlog.is_empty());
        backlog.replayed(&lent[2..]);
        assert_eq!(backlog.lend(3, Duration::ZERO), [key(2)]);
        backlog.replayed(&[]);
        assert!(backlog.is_empty());
    }
}
