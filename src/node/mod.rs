//! Talking to one memcached, in its meta protocol.

mod address;
mod answer;
pub mod auth;
mod command;
mod dialer;
mod dump;
mod error;
mod lines;
mod link;
mod member;
mod pump;
mod refusal;
mod round_trips;
mod sasl;
mod server;
mod stopwatch;
mod tcp;
pub mod tls;
mod watch;
mod wire;

pub use address::{Address, Endpoint};
pub use answer::{Answer, AnswerParser, Found, Parsed, Stats};
pub use command::{Command, Condition, MAX_ESCAPED_KEY_LEN, Verb, Want, Write};
pub use dialer::{Dialer, Stream};
pub use dump::{DumpError, DumpedItem, dump, is_reading_lists, read_stats};
pub use error::NodeError;
pub use link::{Asked, Link, Listener, Owner, Patience, Timing};
pub use member::Member;
pub use pump::pump;
pub use refusal::UNKNOWN_ERROR;
pub use round_trips::RoundTrips;
pub use server::{FIRST_WITH_DISK_READ_FAULT, Options, ProcessId, Server, is_at_least};
pub use tcp::{Security, TcpDialer};
pub use wire::flush_output;
