//! One connection's part of the [`Budget`].

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::sync::oneshot;

use super::budget::{Budget, Loan, Share, Ticket};

/// What every connection may hold without asking, so that the shortest requests never wait.
const ALLOWANCE: usize = 1024;
/// The most that a request holds and still counts as a small one.
pub const SMALL: usize = 32 * 1024;

pub struct Account {
    budget: Arc<Budget>,
    share: Arc<Share>,
    from_share: usize,
    loan: Loan,
    /// Kept until a request ends, so that one that grows in steps keeps its place in the line.
    ticket: Option<Ticket>,
    /// Present while the connection stands in line.
    turn: Option<(Ticket, oneshot::Receiver<Loan>)>,
}

impl Account {
    pub fn new(budget: Arc<Budget>, share: Arc<Share>) -> Self {
        Self { budget, share, from_share: 0, loan: Loan::default(), ticket: None, turn: None }
    }

    /// The bytes that count against the budget.
    #[inline]
    pub fn charged(&self) -> usize {
        self.from_share + self.loan.pooled + self.loan.overdrawn
    }

    pub fn is_in_line(&self) -> bool {
        self.turn.is_some()
    }

    #[inline]
    pub fn note_request_ended(&mut self) {
        self.ticket = None;
    }

    /// Makes room for `total` bytes, if that needs no waiting. Of what is kept for small requests,
    /// the connection may have up to `small`.
    #[inline]
    pub fn try_cover(&mut self, total: usize, small: usize) -> bool {
        let missing = self.missing(total);
        missing == 0 || self.take_from_share(missing, small) || self.borrow_spare(missing)
    }

    /// Makes room for `wanted` bytes beside those that are `held`, by standing in line if need be.
    pub fn poll_cover(&mut self, held: usize, wanted: usize, cx: &mut Context<'_>) -> Poll<()> {
        if self.turn.is_none() {
            self.settle(held);
            if self.try_cover(held + wanted, self.from_share + SMALL) {
                return Poll::Ready(());
            }
            let missing = self.missing(held + wanted);
            if self.loan.overdrawn > 0 {
                self.force(Loan { pooled: 0, overdrawn: missing });
                return Poll::Ready(());
            }
            let ticket = *self.ticket.get_or_insert_with(|| self.budget.new_ticket());
            self.turn = Some((ticket, self.budget.join_line(ticket, missing)));
        }
        if let Some((_, turn)) = &mut self.turn {
            self.loan.add(ready!(Pin::new(turn).poll(cx)).unwrap_or_default());
            self.turn = None;
        }
        Poll::Ready(())
    }

    /// Brings the account to what is `held`. That may be more than there was room for: the reply
    /// to an update, for one, cannot be turned away.
    #[inline]
    pub fn settle(&mut self, held: usize) {
        if let Some((ticket, mut turn)) = self.turn.take() {
            self.budget.leave_line(ticket);
            self.loan.add(turn.try_recv().unwrap_or_default());
        }
        if !self.try_cover(held, SMALL) {
            self.force(Loan { pooled: self.missing(held), overdrawn: 0 });
        }
        let spare = self.charged().saturating_sub(held.saturating_sub(ALLOWANCE));
        // What others need most goes back first: the overdraft, and then the share.
        let overdrawn = spare.min(self.loan.overdrawn);
        let to_share = (spare - overdrawn).min(self.from_share);
        self.from_share -= to_share;
        self.share.give_back(to_share);
        if self.loan != Loan::default() {
            self.repay(Loan { pooled: spare - overdrawn - to_share, overdrawn });
        }
    }

    fn repay(&mut self, mut loan: Loan) {
        // The start of its next request must not let a connection keep the overdraft.
        let left = self.loan.overdrawn - loan.overdrawn;
        if left > 0 && self.take_from_share(left, SMALL) {
            loan.overdrawn += left;
        }
        if loan != Loan::default() {
            self.loan.subtract(loan);
            self.budget.repay(loan);
        }
    }

    #[inline]
    fn missing(&self, total: usize) -> usize {
        total.saturating_sub(ALLOWANCE + self.charged())
    }

    #[inline]
    fn take_from_share(&mut self, bytes: usize, small: usize) -> bool {
        let is_taken = self.share.take(bytes, self.from_share + bytes <= small);
        if is_taken {
            self.from_share += bytes;
        }
        is_taken
    }

    #[cold]
    fn borrow_spare(&mut self, bytes: usize) -> bool {
        // With some to spare, so that a batch of small requests does not take the lock for each.
        let bytes = bytes.max(SMALL);
        let is_lent = self.budget.lend_spare(bytes);
        if is_lent {
            self.loan.pooled += bytes;
        }
        is_lent
    }

    #[cold]
    fn force(&mut self, loan: Loan) {
        self.budget.force(loan);
        self.loan.add(loan);
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.settle(0);
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn requests_that_grow_in_steps_all_finish_within_the_limit_and_one_more() {
        const LIMIT: usize = 1 << 20;
        const REQUEST: usize = 2 * LIMIT;
        let mut dice = SmallRng::seed_from_u64(1);
        let budget = Arc::new(Budget::new(LIMIT));
        let shares = [budget.new_share(), budget.new_share()];
        let open = |n: usize| (Account::new(budget.clone(), shares[n % 2].clone()), 0);
        let mut unfinished = Vec::from_iter((0..50).map(open));
        let cx = &mut Context::from_waker(Waker::noop());
        for _ in 0..100_000 {
            let index = dice.random_range(0..unfinished.len());
            let (account, held) = &mut unfinished[index];
            let step = (*held).max(100).min(REQUEST - *held);
            if account.poll_cover(*held, step, cx).is_ready() {
                *held += step;
            }
            assert!(budget.memory_use().used <= LIMIT + REQUEST);
            // Some clients leave, and may do so just as their turn comes.
            if *held == REQUEST || dice.random_ratio(1, 1000) {
                unfinished.swap_remove(index);
            }
            if unfinished.is_empty() {
                return assert_eq!(budget.memory_use().used, 0);
            }
            assert!(unfinished.iter().any(|(account, _)| account.may_go_on()), "a deadlock");
        }
        panic!("{} requests never finished", unfinished.len());
    }

    impl Account {
        fn may_go_on(&self) -> bool {
            self.turn.as_ref().is_none_or(|(_, turn)| !turn.is_empty())
        }
    }
}
