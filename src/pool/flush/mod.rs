//! `flush_all`. One sidecar will `announce` it. The others `check` for it as they read, and share
//! the `news` among their threads.

pub(crate) mod announce;
pub(crate) mod check;
pub(crate) mod news;
