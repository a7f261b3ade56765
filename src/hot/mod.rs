//! What keeps popular keys from overloading nodes and origins: coalescing, the near cache and
//! read-through loaders. Every request passes [`Router`] on its way to the replicas.

mod loader;
mod near_cache;
mod origin;
mod popular;
mod router;

pub use popular::{Popular, Sampler};
pub use router::{Pace, Router, Shared};
