//! Safeguards that a test can switch off, to show that the simulation would notice their loss.
//! A release build cannot.

use std::cell::Cell;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failpoint {
    /// A value is served although only a minority holds the key.
    MinorityServed,
    /// A fast round counts as decided once the arbiter alone has taken it.
    DecisionAssumed,
    /// An update does not notice that the replicas differ.
    AgreementAssumed,
}

thread_local! {
    static CHOSEN: Cell<Option<Failpoint>> = const { Cell::new(None) };
}

impl Failpoint {
    /// For this thread, in place of any other.
    pub fn choose(failpoint: Option<Self>) {
        CHOSEN.set(failpoint);
    }

    #[inline]
    pub fn is_chosen(self) -> bool {
        cfg!(debug_assertions) && CHOSEN.get() == Some(self)
    }
}
