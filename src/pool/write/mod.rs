//! Plain writes. The `writer` sends them, with versions from `stamps`.

pub(crate) mod stamps;
pub(crate) mod writer;
