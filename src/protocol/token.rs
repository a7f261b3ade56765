//! CAS tokens.

use xxhash_rust::xxh3::xxh3_64;

use crate::clock::Timestamp;

/// An update's token counts the key's updates in this many bits.
const COUNTER_BITS: u32 = 20;
const COUNTER: u64 = (1 << COUNTER_BITS) - 1;
/// Those bits and the lowest, which together span two milliseconds.
const BELOW_TIME: u64 = COUNTER << 1 | 1;

/// A CAS token. On the nodes it is the time of the item's last change in nanoseconds, and is never
/// 0. A plain write's is even, and an update's is odd. Clients are given its
/// [`short`](Self::short) form.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Token(pub u64);

impl Token {
    /// The token for an update at this time. Its short form differs from that of each of the
    /// million versions before it in an unbroken run of updates.
    pub fn after(last: Option<Self>, now: Timestamp) -> Self {
        let last = last.unwrap_or(Self(now.0));
        let counter = (last.short().0 + 1) & COUNTER;
        Self(now.0.max(last.0) & !BELOW_TIME | counter << 1 | 1)
    }

    /// A form that fits 32 bits, since some clients keep no more. It is a hash, but for an update's
    /// counter. Every sidecar derives the same one.
    #[inline]
    pub fn short(self) -> Self {
        if self.is_short() {
            return self;
        }
        let hash = xxh3_64(&self.0.to_le_bytes()) >> 32;
        let is_update = self.0 & 1 == 1;
        let short = if is_update { hash & !COUNTER | self.0 >> 1 & COUNTER } else { hash };
        Self(if short == 0 { COUNTER + 1 } else { short })
    }

    #[inline]
    pub fn is_short(self) -> bool {
        self.0 <= u32::MAX.into()
    }

    /// Whether this token stands for `current`. A client's is short, and a lease's is not.
    #[inline]
    pub fn matches(self, current: Self) -> bool {
        self == current || self == current.short()
    }

    /// Whether a client may have got this token before `current`. Short forms have no order.
    pub fn precedes(self, current: Self) -> bool {
        self.is_short() && !self.matches(current)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const NOW: Timestamp = Timestamp(1_800_000_000_000_000_000);

    #[test]
    fn no_two_versions_in_a_run_of_updates_share_a_short_token() {
        for step in [0, 1 << 32] {
            let (mut token, mut now) = (Token(NOW.0), NOW);
            let mut seen = vec![token.short()];
            for _ in 0..COUNTER {
                now = now + Duration::from_nanos(step);
                let next = Token::after(Some(token), now);
                assert!(now.distance(Timestamp(next.0)) < Duration::from_millis(3));
                assert!(token.short().precedes(next) && next.short().matches(next));
                seen.push(next.short());
                token = next;
            }
            seen.sort_unstable();
            assert!(seen[0] > Token(0) && seen.iter().all(|token| token.is_short()));
            assert!(seen.windows(2).all(|pair| pair[0] != pair[1]));
        }
    }

    #[test]
    fn a_token_that_no_client_was_given_is_not_an_earlier_one() {
        assert!(!Token(0).matches(Token(NOW.0)) && !Token(u64::MAX).precedes(Token(NOW.0)));
    }
}
