//! What keeps popular keys from overloading nodes and origins: coalescing, the near cache and
//! read-through loaders. Every request passes [`Front`] on its way to the replicas.

mod front;
mod loader;
mod near_cache;
mod origin;
mod popular;

pub use front::{Front, Pace, Shared};
