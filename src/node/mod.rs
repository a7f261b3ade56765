//! Talking to one memcached, in its meta protocol.

mod address;
mod answer;
mod command;
mod dialer;
mod dump;
mod link;
mod pump;
mod tcp;
pub mod tls;

pub use address::{Address, Endpoint};
pub use answer::{Answer, AnswerParser, Found, NodeError, Stats};
pub use command::{Command, Condition, MAX_ESCAPED_KEY_LEN, Want, Write};
pub use dialer::{Dialer, Stream};
pub use dump::{DumpError, KeyList, dump_keys};
pub use link::{Asked, Link, Listener, Patience};
pub use pump::{Timing, flush_output, pump};
pub use tcp::TcpDialer;
