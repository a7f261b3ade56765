//! Which pool serves a key.

use std::cmp::Reverse;

/// The name of the pool that has every key without a prefix of another.
pub const DEFAULT_POOL: &str = "default";

/// Each prefix with its pool's name, the longest first.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Routes(Vec<(String, String)>);

impl Routes {
    pub fn new(mut routes: Vec<(String, String)>) -> Self {
        routes.sort_by_key(|(prefix, _)| Reverse(prefix.len()));
        Self(routes)
    }

    pub fn pool_of(&self, key: &[u8]) -> &str {
        let route = self.iter().find(|(prefix, _)| key.starts_with(prefix.as_bytes()));
        route.map_or(DEFAULT_POOL, |(_, pool)| pool)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(prefix, pool)| (prefix.as_str(), pool.as_str()))
    }

    pub fn prefixes(&self) -> impl Iterator<Item = &str> {
        self.iter().map(|(prefix, _)| prefix)
    }
}
