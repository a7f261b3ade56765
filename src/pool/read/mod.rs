//! Reads. The `reader` asks the replicas that `choice` puts first, and the others get an `audit`.
//! `outline`, `peek` and `inspect` look at keys without changing them.

pub(crate) mod audit;
pub(crate) mod choice;
pub(crate) mod inspect;
pub(crate) mod outline;
pub(crate) mod peek;
pub(crate) mod reader;
pub mod usage;
