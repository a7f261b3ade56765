//! Moving a running application from its old servers onto the nodes, and back.
//! `docs/migration.md` describes it for operators, and `docs/architecture.md` says why it is safe.
//!
//! | part | what it does |
//! |---|---|
//! | `state` | the mark that says which side answers |
//! | `gate` | reads that mark, and holds requests during a switch |
//! | `migrator` | takes a worker's requests, in order for each key (`queues`), and serves them in one of three ways: |
//! | `forward` | from the old servers alone |
//! | `mirror` | from the nodes, with the old servers kept the same (`difference`) |
//! | `invalidation` | from the nodes, with changed keys deleted from the old servers, until the nodes evict (`evictions`) |
//! | `both_sides`, `import` | what those two share |
//! | `old` | talks to the old servers |
//! | `permit` | tells which side answers when the nodes cannot |
//! | `watcher` | completes switches, and looks out for sidecars that lack the table (`signs`) |
//! | `copier` | copies the keys that nobody asks for |
//! | `switch` | `migrate take-over` and `migrate back` |
//! | `canaries` | show, for going back, that a proxy hides no dead server |
//! | `walk` | visits every key on the nodes, for going back |
//! | `report` | what the operator is told |

mod both_sides;
mod canaries;
mod copier;
mod difference;
mod evictions;
mod forward;
mod gate;
mod import;
mod invalidation;
mod migrator;
mod mirror;
mod old;
mod permit;
mod queues;
mod report;
mod shared;
mod signs;
mod state;
mod switch;
mod walk;
mod watcher;

pub use migrator::Migrator;
pub use shared::Shared;
pub use switch::{Switch, SwitchError, Switched, switch};
pub use watcher::watch;
