//! What a command line or a binary header says, and what must follow it.

use super::{Action, Failure, Fetch, Key, Reply, Request, Store, Style};

#[derive(Debug)]
pub(super) enum Head {
    /// A whole request. The next `skip` bytes are a body that it has no use for.
    Request { request: Request, skip: usize },
    /// A store, whose value comes next.
    Store(Upload),
    /// A retrieval, whose keys are all valid and take up the last `length` bytes of the line.
    Keys { length: usize, fetch: Fetch, style: Style },
}

/// A store that lacks its value.
#[derive(Debug)]
pub(super) struct Upload {
    pub key: Key,
    pub store: Store,
    pub style: Style,
    pub length: usize,
}

impl Head {
    #[inline]
    pub fn new(action: Action, style: impl Into<Style>) -> Self {
        Self::Request { request: Request { action, style: style.into() }, skip: 0 }
    }

    pub fn refuse(failure: Failure, style: impl Into<Style>) -> Self {
        Self::refuse_and_skip(failure, style, 0)
    }

    pub fn refuse_and_skip(failure: Failure, style: impl Into<Style>, skip: usize) -> Self {
        let action = Action::Answer(Reply::Failed(failure));
        Self::Request { request: Request { action, style: style.into() }, skip }
    }

    pub fn hang_up() -> Self {
        Self::new(Action::Close(Reply::Done), Style::SILENT)
    }
}
