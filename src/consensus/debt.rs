//! The name of a debt.

/// Names one sidecar's admission, in the ledger, that a node has missed writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct DebtId(pub u64);

impl DebtId {
    const TAKEN_OVER: u32 = 0x5377_6570;

    /// The id under which a sweep takes the debt over from its debtor.
    pub fn taken_over(self) -> Self {
        Self(self.0 & !u64::from(u32::MAX) | u64::from(Self::TAKEN_OVER))
    }
}
