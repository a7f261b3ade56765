//! The settings, and reading them from a file.

mod engine;

pub use engine::{Loader, NearCache, Reads, Replicas, Settings, UrlTemplate};
