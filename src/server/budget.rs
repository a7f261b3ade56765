//! The memory that all clients together may hold.
//!
//! Half of it is split into a [`Share`] for each worker, which takes no lock. The other half is a
//! pool for all workers, and connections that find no room anywhere stand in line for that.
//!
//! Those in line may hold parts of requests, and could fill the pool with them. So one connection
//! at a time has the *overdraft*: it gets what it needs to finish, whatever the limit.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::sync::lock;

const REPORT_EVERY: Duration = Duration::from_secs(60);

pub struct Budget(Mutex<Pool>);

/// In bytes.
#[derive(Clone, Copy, Debug)]
pub struct MemoryUse {
    pub used: usize,
    pub limit: usize,
}

/// One worker's part of the budget, on a cache line of its own. Only that worker writes `used`.
#[derive(Default)]
#[repr(align(128))]
pub struct Share {
    limit: AtomicUsize,
    used: AtomicUsize,
}

/// Bytes that a connection has from the pool, and beyond it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Loan {
    pub pooled: usize,
    pub overdrawn: usize,
}

/// A place in the line.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

struct Waiter {
    bytes: usize,
    turn: oneshot::Sender<Loan>,
}

#[derive(Default)]
struct Pool {
    /// Of the whole budget.
    limit: usize,
    shares: Vec<Arc<Share>>,
    lent: Loan,
    line: BTreeMap<Ticket, Waiter>,
    tickets_issued: u64,
    is_turn_of_newest: bool,
    last_joined: Option<Instant>,
    last_reported: Option<Instant>,
}

impl Budget {
    pub fn new(limit: usize) -> Self {
        Self(Mutex::new(Pool { limit, ..Pool::default() }))
    }

    pub fn set_limit(&self, limit: usize) {
        let pool = &mut *lock(&self.0);
        pool.limit = limit;
        pool.divide();
        pool.serve_line();
    }

    pub fn memory_use(&self) -> MemoryUse {
        let pool = lock(&self.0);
        let in_shares: usize = pool.shares.iter().map(|share| share.used.load(Relaxed)).sum();
        MemoryUse { used: in_shares + pool.lent.pooled + pool.lent.overdrawn, limit: pool.limit }
    }

    pub(super) fn new_share(&self) -> Arc<Share> {
        let (share, pool) = (Arc::<Share>::default(), &mut *lock(&self.0));
        pool.shares.push(share.clone());
        pool.divide();
        share
    }

    /// Lends from the pool, if it has that much and nobody waits for it.
    pub(super) fn lend_spare(&self, bytes: usize) -> bool {
        let pool = &mut *lock(&self.0);
        let has_spare = pool.line.is_empty() && pool.has_room_for(bytes);
        if has_spare {
            pool.lent.pooled += bytes;
        }
        has_spare
    }

    /// Lends without regard to the limit.
    pub(super) fn force(&self, loan: Loan) {
        lock(&self.0).lent.add(loan);
    }

    pub(super) fn repay(&self, loan: Loan) {
        let pool = &mut *lock(&self.0);
        pool.lent.subtract(loan);
        pool.serve_line();
    }

    pub(super) fn new_ticket(&self) -> Ticket {
        let pool = &mut *lock(&self.0);
        pool.tickets_issued += 1;
        Ticket(pool.tickets_issued)
    }

    pub(super) fn join_line(&self, ticket: Ticket, bytes: usize) -> oneshot::Receiver<Loan> {
        let (turn, awaited) = oneshot::channel();
        let pool = &mut *lock(&self.0);
        pool.line.insert(ticket, Waiter { bytes, turn });
        pool.last_joined = Some(Instant::now());
        pool.serve_line();
        awaited
    }

    /// A turn that has come meanwhile stays in the waiter's channel.
    pub(super) fn leave_line(&self, ticket: Ticket) {
        let pool = &mut *lock(&self.0);
        pool.line.remove(&ticket);
        pool.serve_line();
    }

    /// Whether some connection lacks room, or has lately.
    pub(super) fn was_short_within(&self, span: Duration) -> bool {
        let pool = lock(&self.0);
        !pool.line.is_empty() || pool.last_joined.is_some_and(|then| then.elapsed() < span)
    }

    pub(super) fn report_stalled_client(&self) {
        let mut pool = lock(&self.0);
        if pool.last_reported.is_none_or(|then| then.elapsed() >= REPORT_EVERY) {
            pool.last_reported = Some(Instant::now());
            drop(pool);
            tracing::warn!(
                "refusing clients that have stopped sending or reading, since others need their \
                 memory; find those clients, or raise clients.max_memory"
            );
        }
    }
}

impl Pool {
    fn divide(&self) {
        for share in &self.shares {
            share.limit.store(self.limit / 2 / self.shares.len(), Relaxed);
        }
    }

    fn has_room_for(&self, bytes: usize) -> bool {
        self.lent.pooled + bytes <= self.limit / 2
    }

    /// Serves the two ends by turns: the oldest so that nobody waits for ever, and the newest so
    /// that a newcomer need not wait until a whole crowd before it has been found to be stalled.
    fn serve_line(&mut self) {
        loop {
            let end = if self.is_turn_of_newest {
                self.line.last_key_value()
            } else {
                self.line.first_key_value()
            };
            let Some((&ticket, &Waiter { bytes, .. })) = end else { return };
            let loan = if self.has_room_for(bytes) {
                Loan { pooled: bytes, overdrawn: 0 }
            } else if self.lent.overdrawn == 0 {
                Loan { pooled: 0, overdrawn: bytes }
            } else {
                return;
            };
            if self.line.remove(&ticket).is_some_and(|waiter| waiter.turn.send(loan).is_ok()) {
                self.lent.add(loan);
            }
            self.is_turn_of_newest = !self.is_turn_of_newest;
        }
    }
}

impl Share {
    /// The second half of a share is kept for small requests, so that large ones never stop them.
    #[inline]
    pub fn take(&self, bytes: usize, is_small: bool) -> bool {
        let limit = self.limit.load(Relaxed);
        let used = self.used.load(Relaxed) + bytes;
        let fits = used <= if is_small { limit } else { limit / 2 };
        if fits {
            self.used.store(used, Relaxed);
        }
        fits
    }

    #[inline]
    pub fn give_back(&self, bytes: usize) {
        self.used.store(self.used.load(Relaxed) - bytes, Relaxed);
    }
}

impl Loan {
    pub fn add(&mut self, other: Self) {
        self.pooled += other.pooled;
        self.overdrawn += other.overdrawn;
    }

    pub fn subtract(&mut self, other: Self) {
        self.pooled -= other.pooled;
        self.overdrawn -= other.overdrawn;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_waiter_at_a_time_overdraws_and_the_two_ends_of_the_line_take_turns() {
        let budget = Budget::new(0);
        let mut turns = [(); 5].map(|()| budget.join_line(budget.new_ticket(), 10));
        for expected in [0, 4, 1, 3, 2] {
            let served = Vec::from_iter((0..5).filter(|&n| turns[n].try_recv().is_ok()));
            assert_eq!(served, [expected]);
            budget.repay(Loan { pooled: 0, overdrawn: 10 });
        }
        assert_eq!(budget.memory_use().used, 0);
    }

    #[test]
    fn nobody_passes_the_line_and_a_higher_limit_serves_it() {
        let budget = Budget::new(20);
        let [_overdrawn, mut waiting] = [(); 2].map(|()| budget.join_line(budget.new_ticket(), 11));
        assert!(!budget.lend_spare(1));
        budget.set_limit(24);
        assert_eq!(waiting.try_recv(), Ok(Loan { pooled: 11, overdrawn: 0 }));
        assert!(budget.lend_spare(1));
        assert!(!budget.lend_spare(1));
    }
}
