//! Which nodes there are, which keys each holds, and how far each can be trusted.

mod backlog;
mod board;
mod flush_news;
mod flushes;
mod health;
mod node;
mod ring;
mod view;

pub use backlog::{Backlog, DebtId};
pub use board::Board;
pub use flush_news::FlushNews;
pub use flushes::Flushes;
pub use health::{Health, is_supported};
pub use node::Node;
pub use ring::{Layout, Ring, RingId, RingIndex};
pub use view::{NodeId, NodeView, Placement, Replaces, Replica, Role, Route, Trust, View};
