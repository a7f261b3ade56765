//! A second pool, on nodes of its own. It has faults like the first, but is never resized.

use std::ops::Range;
use std::sync::Arc;

use memquorum::config::{Replicas, Routes, Settings};

pub const NAME: &str = "second";
pub const PREFIX: &str = "second:";
/// They follow the first pool's. A run has these or old servers, never both.
pub const NODES: Range<usize> = 6..9;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SecondPool {
    Replicated,
    PlainCache,
}

impl SecondPool {
    pub fn routes() -> Arc<Routes> {
        Arc::new(Routes::new(vec![(PREFIX.into(), NAME.into())]))
    }

    pub fn replicas(self) -> Replicas {
        match self {
            Self::Replicated => Replicas::All,
            Self::PlainCache => Replicas::Count(1),
        }
    }

    pub fn settings(self, first: &Settings) -> Settings {
        Settings {
            name: NAME.into(),
            replicas: self.replicas(),
            require_majority: self == Self::Replicated,
            intended_copies: Some(if self == Self::Replicated { NODES.len() } else { 1 }),
            ..first.clone()
        }
    }
}

pub fn has_key(key: &str) -> bool {
    key.starts_with(PREFIX)
}
