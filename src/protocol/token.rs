//! CAS tokens.

/// The largest whole number below which a double holds every other one too.
const LARGEST_SHORT: u64 = (1 << 53) - 1;

/// A CAS token. On the nodes it is the time of the item's last change in nanoseconds, which is
/// never 0 and grows with each change. Clients are given its [`short`](Self::short) form.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Token(pub u64);

impl Token {
    /// A form that survives in a double, where PHP, JavaScript and Lua keep numbers. It starts
    /// again at 1 every 104 days, so two tokens share it only if they are that far apart, to the
    /// nanosecond. Every sidecar derives the same one.
    #[inline]
    pub fn short(self) -> Self {
        Self(self.0.checked_sub(1).map_or(0, |from_zero| from_zero % LARGEST_SHORT + 1))
    }

    /// Whether this token stands for `current`. A client's is short, and a lease's is not.
    #[inline]
    pub fn matches(self, current: Self) -> bool {
        self == current || self == current.short() || self.short() == current
    }

    /// Whether this token is from before `current`.
    pub fn precedes(self, current: Self) -> bool {
        if self.0 > LARGEST_SHORT {
            return self < current;
        }
        // One that is far ahead is from before the short form last started again.
        self.0.checked_sub(current.short().0).is_none_or(|ahead| ahead > LARGEST_SHORT / 2)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A time in 2027 at which the short form is about to start again.
    const WRAP: u64 = 200 * LARGEST_SHORT;

    #[test]
    fn neighbouring_tokens_keep_their_order_and_stay_apart_in_a_double() {
        for time in [2, 1 << 32, 1_800_000_000_000_000_000, WRAP - 1, WRAP, WRAP + 1] {
            let (old, new) = (Token(time), Token(time + 1));
            assert!((1..1 << 53).contains(&old.short().0));
            assert_eq!(old.short().0 as f64 as u64, old.short().0);
            for (old_form, new_form) in [(old, new), (old.short(), new.short())] {
                assert!(old_form.matches(old) && !old_form.matches(new) && !new_form.matches(old));
                assert!(old_form.precedes(new) && !new_form.precedes(new));
            }
        }
        assert!(!Token(0).matches(Token(WRAP)) && !Token(u64::MAX).precedes(Token(WRAP)));
    }
}
