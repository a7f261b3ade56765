//! Which nodes there are, which keys each holds, and how far each can be trusted.

mod member;

pub use member::Member;
