//! What a client is told, whichever encoding it used.

use bytes::Bytes;

use super::Token;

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
    Failed(Failure),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Item {
    pub value: Bytes,
    pub flags: u32,
    pub token: Token,
    /// Seconds left, rounded up; `None` if it never expires.
    pub ttl: Option<u32>,
    pub stale: bool,
    pub recache: Recache,
}

/// Who holds the right to refill an item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recache {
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
