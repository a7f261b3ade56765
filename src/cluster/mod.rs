//! Which nodes there are, which keys each holds, and how far each can be trusted.

mod backlog;
mod board;
mod fence;
mod flush_news;
mod flushes;
mod health;
mod new_keys;
mod node;
mod quorum;
mod ring;
mod timeout;
mod view;

pub use backlog::{Backlog, DebtId};
pub use board::Board;
pub use fence::{Fence, MoveFence};
pub use flush_news::FlushNews;
pub use flushes::Flushes;
pub use health::{Health, is_supported};
pub use new_keys::Access;
pub use node::Node;
pub use ring::{Layout, Ring, RingId, RingIndex};
pub use view::{Joining, NodeId, NodeView, Placement, Refill, Replica, Role, Route, Trust, View};
