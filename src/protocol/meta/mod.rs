//! The meta protocol: `mg`, `ms`, `md`, `ma` and `me`. It shares its framing with text.

mod flags;
mod parse;
mod spell;

pub(super) use parse::{arithmetic, delete, examine, get, set};
pub(super) use spell::spell;

use super::Token;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Style {
    verb: Verb,
    /// The letters of the flags to send back, in the order they were asked for.
    returns: Short<9>,
    opaque: Short<31>,
    quiet: bool,
    base64: bool,
    value: bool,
}

impl Style {
    #[inline]
    pub(super) fn shows_token(&self) -> bool {
        self.returns.as_bytes().contains(&b'c')
            || matches!(self.verb, Verb::Examine | Verb::Get { unless: Token(1..) })
    }

    #[inline]
    pub(super) fn shows_usage(&self) -> bool {
        matches!(self.verb, Verb::Get { .. })
            && self.returns.as_bytes().iter().any(|letter| matches!(letter, b'h' | b'l'))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Verb {
    /// The value is left out if the item's token is `unless`, and that is not 0.
    Get {
        unless: Token,
    },
    /// A refused store reports the size that was offered.
    Set {
        offered: usize,
    },
    Delete,
    Arithmetic,
    #[default]
    Examine,
}

/// Up to `N` bytes, held inline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Short<const N: usize> {
    len: u8,
    bytes: [u8; N],
}

impl<const N: usize> Default for Short<N> {
    fn default() -> Self {
        Self { len: 0, bytes: [0; N] }
    }
}

impl<const N: usize> Short<N> {
    /// `None` if there is no room.
    #[inline]
    fn extend(&mut self, more: &[u8]) -> Option<()> {
        self.bytes.get_mut(self.len.into()..)?.get_mut(..more.len())?.copy_from_slice(more);
        self.len += more.len() as u8;
        Some(())
    }

    #[inline]
    fn as_bytes(&self) -> &[u8] {
        self.bytes.get(..self.len.into()).unwrap_or_default()
    }
}
