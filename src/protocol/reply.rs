//! What a client is told, whichever encoding it used.

use bytes::Bytes;

use super::{Key, Token};
use crate::clock::Timestamp;

#[derive(Clone, Debug, PartialEq)]
pub enum Reply {
    Item(Item),
    /// `size` is that of the whole value, after an append too.
    Stored {
        token: Token,
        size: usize,
    },
    NotStored,
    Exists,
    NotFound,
    Deleted,
    /// Success with nothing to report. The request's encoding decides how that is spelled.
    Done,
    Stats(Vec<(&'static str, String)>),
    /// One page of a list of keys.
    Keys(Vec<Listed>),
    Failed(Failure),
}

impl Reply {
    #[inline]
    pub fn shorten_tokens(&mut self) {
        match self {
            Self::Item(Item { token, .. }) | Self::Stored { token, .. } => *token = token.short(),
            Self::Keys(page) => page.iter_mut().for_each(|item| item.token = item.token.short()),
            _ => {}
        }
    }
}

/// An item as a list of keys shows it.
#[derive(Clone, Debug, PartialEq)]
pub struct Listed {
    pub key: Key,
    /// Of the value.
    pub size: usize,
    pub flags: u32,
    pub token: Token,
    pub expires: Option<Timestamp>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Item {
    pub value: Bytes,
    pub flags: u32,
    pub token: Token,
    /// Seconds left, rounded up; `None` if it never expires.
    pub ttl: Option<u32>,
    /// It came from an old server that could not tell its TTL, and has not been given one since.
    pub is_ttl_assumed: bool,
    pub stale: bool,
    pub recache: Recache,
    /// Whether it had been read since it was stored, and the seconds since it was last used. They
    /// are looked up only for a client that asks.
    pub was_read: bool,
    pub idle: u32,
}

/// Who holds the right to refill an item.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Recache {
    #[default]
    Nobody,
    /// This client: the meta protocol's `W`.
    Won,
    /// Another client: `Z`.
    Taken,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// The text protocol's bare `ERROR`.
    UnknownCommand,
    /// A malformed request; the text follows `CLIENT_ERROR`.
    Client(&'static str),
    NotANumber,
    TooLarge,
    OutOfMemory,
    /// The nodes could not serve the request, or its outcome is unknown; the text follows
    /// `SERVER_ERROR`.
    Server(&'static str),
}

impl Failure {
    pub const FLUSH_NOT_ALLOWED: Self = Self::Client("flush_all not allowed");

    /// For an operator.
    pub fn text(self) -> &'static str {
        match self {
            Self::Client(text) | Self::Server(text) => text,
            Self::UnknownCommand => "unknown command",
            Self::NotANumber => "not a number",
            Self::TooLarge => "the value is too large",
            Self::OutOfMemory => "out of memory",
        }
    }
}
