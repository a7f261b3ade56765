//! The classic text protocol.

mod list;
mod parse;
mod spell;

pub(super) use parse::{first_key, is_retrieval, parse};
pub(super) use spell::{Speller, spell_failure};

use super::Failure;

pub(super) const CRLF: &[u8] = b"\r\n";
pub(super) const BAD_FORMAT: Failure = Failure::Client("bad command line format");

/// The commands, as far as their replies are spelled differently.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verb {
    /// One key of a `get` or `gat`.
    Get,
    /// One key of a `gets` or `gats`.
    Gets,
    /// What follows the last key.
    End,
    /// `stats cachedump`.
    CacheDump,
    /// `lru_crawler metadump`.
    MetaDump,
    Arithmetic,
    Touch,
    ResetStats,
    Version,
    Shutdown,
    /// `config get cluster`.
    Config,
    /// The meta protocol's `mn`.
    Noop,
    /// The reply speaks for itself.
    Plain,
}
