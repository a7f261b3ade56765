//! How long the sweeper waits before it makes a plan again.

use std::time::Duration;

use crate::timing::LEDGER_POLL;

pub const SHORTEST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// How things stand after one pass of the sweeper's loop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outlook {
    /// There is one ring and no debt.
    Settled,
    /// There are debts or several rings, so a sweep may soon be needed.
    Unsettled,
    /// A sweep was interrupted or left a warning, and the next may do the same.
    Failing,
}

pub struct Schedule {
    pause: Duration,
}

impl Schedule {
    pub fn new() -> Self {
        Self { pause: SHORTEST_PAUSE }
    }

    pub fn next_pause(&mut self, outlook: Outlook) -> Duration {
        self.pause = match outlook {
            Outlook::Settled => LEDGER_POLL,
            Outlook::Unsettled => SHORTEST_PAUSE,
            Outlook::Failing => LONGEST_PAUSE.min(self.pause * 2),
        };
        self.pause
    }

    /// Whether so many sweeps in a row have fallen short that the operator should know.
    pub fn keeps_failing(&self) -> bool {
        self.pause >= LONGEST_PAUSE / 2
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failures_double_the_pause_until_a_sweep_succeeds() {
        let mut schedule = Schedule::new();
        for (outlook, millis, keeps_failing) in [
            (Outlook::Settled, 1000, false),
            (Outlook::Failing, 2000, false),
            (Outlook::Failing, 4000, false),
            (Outlook::Failing, 8000, false),
            (Outlook::Failing, 16_000, true),
            (Outlook::Failing, 30_000, true),
            (Outlook::Unsettled, 250, false),
        ] {
            assert_eq!(schedule.next_pause(outlook).as_millis(), millis);
            assert_eq!(schedule.keeps_failing(), keeps_failing, "at {millis} ms");
        }
    }
}
