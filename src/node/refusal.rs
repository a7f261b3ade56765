//! What each of memcached's error lines means for the request and for the connection.
//!
//! The cases come from the source of memcached 1.6.13 to 1.6.45, extstore included. What matters
//! is whether the stream is still *in step*: whether the next answer belongs to the next command.
//! Only `ms` can break that, when it is refused before the node has read how long its value is.

use super::{NodeError, Verb};
use crate::protocol::Failure;

/// What a request fails with when a node gives an error that memcached has no known cause for.
pub const UNKNOWN_ERROR: Failure = Failure::Server("a node answered with an error");

/// The errors that `ms` gives after it has begun to skip the value.
const VALUE_SKIPPED: [&str; 8] = [
    "bad data chunk",
    "bad token in command line format",
    "duplicate flag",
    "error decoding key",
    "incorrect length for M token",
    "invalid flag",
    "invalid mode for ms M token",
    "opaque token too long",
];

#[derive(Debug)]
pub(super) enum Meaning {
    /// The command failed, and the connection can go on.
    InStep(Failure),
    /// The command failed, and the connection has to be replaced.
    OutOfStep(Failure),
    /// The node will not serve this connection at all.
    Rejected(NodeError),
}

/// `verb` is that of the command that `line` answers. `previous` is the verb of the command before
/// it, if that one failed with [`UNKNOWN_ERROR`].
pub(super) fn meaning(line: &str, verb: Verb, previous: Option<Verb>) -> Meaning {
    use Meaning::{InStep, OutOfStep, Rejected};
    match line.split_once(' ').unwrap_or((line, "")) {
        ("ERROR", "Too many open connections") => Rejected(NodeError::TooManyConnections),
        ("CLIENT_ERROR", "unauthenticated") => Rejected(NodeError::Unauthenticated),
        // The node has dropped its input, and is about to close the connection.
        ("SERVER_ERROR", "out of memory reading request") => OutOfStep(Failure::OutOfMemory),
        // memcached skips the value after every other error of this kind.
        ("SERVER_ERROR", reason) => InStep(server_failure(reason)),
        // Other software may not skip it. This is then the value, taken for a command.
        _ if previous == Some(Verb::Set) => OutOfStep(UNKNOWN_ERROR),
        ("CLIENT_ERROR", "flush_all not allowed") => {
            InStep(Failure::Client("flush_all not allowed"))
        }
        ("CLIENT_ERROR", reason) if VALUE_SKIPPED.contains(&reason) => InStep(UNKNOWN_ERROR),
        _ if verb == Verb::Set => OutOfStep(UNKNOWN_ERROR),
        _ => InStep(UNKNOWN_ERROR),
    }
}

fn server_failure(reason: &str) -> Failure {
    match reason {
        "object too large for cache" => Failure::TooLarge,
        "refcount overflow during fetch" => Failure::Server("too many readers of this item"),
        _ if reason.to_ascii_lowercase().starts_with("out of memory") => Failure::OutOfMemory,
        _ => UNKNOWN_ERROR,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn class(line: &str, verb: Verb, previous: Option<Verb>) -> &'static str {
        match meaning(line, verb, previous) {
            Meaning::InStep(UNKNOWN_ERROR) => "unknown",
            Meaning::InStep(_) => "known",
            Meaning::OutOfStep(_) => "out of step",
            Meaning::Rejected(_) => "rejected",
        }
    }

    #[test]
    fn each_error_that_memcached_can_send_has_its_class() {
        for (line, verb, expected) in [
            ("SERVER_ERROR object too large for cache", Verb::Set, "known"),
            ("SERVER_ERROR out of memory storing object", Verb::Set, "known"),
            ("SERVER_ERROR Out of memory during read", Verb::Set, "known"),
            ("SERVER_ERROR Out of memory allocating new item", Verb::Delete, "known"),
            ("SERVER_ERROR out of memory writing get response", Verb::Get, "known"),
            ("SERVER_ERROR out of memory writing stats", Verb::Stats, "known"),
            ("SERVER_ERROR out of memory", Verb::Stats, "known"),
            ("SERVER_ERROR refcount overflow during fetch", Verb::Get, "known"),
            ("CLIENT_ERROR flush_all not allowed", Verb::FlushAll, "known"),
            ("SERVER_ERROR Unhandled storage type.", Verb::Set, "unknown"),
            ("SERVER_ERROR output line too long", Verb::Get, "unknown"),
            ("SERVER_ERROR", Verb::Get, "unknown"),
            ("CLIENT_ERROR bad data chunk", Verb::Set, "unknown"),
            ("CLIENT_ERROR error decoding key", Verb::Set, "unknown"),
            ("CLIENT_ERROR bad command line format", Verb::Get, "unknown"),
            ("CLIENT_ERROR options flags are too long", Verb::Get, "unknown"),
            ("CLIENT_ERROR invalid or duplicate flag", Verb::Delete, "unknown"),
            ("ERROR", Verb::Settings, "unknown"),
            ("CLIENT_ERROR bad command line format", Verb::Set, "out of step"),
            ("CLIENT_ERROR options flags too long", Verb::Set, "out of step"),
            ("ERROR", Verb::Set, "out of step"),
            ("SERVER_ERROR out of memory reading request", Verb::Get, "out of step"),
            ("ERROR Too many open connections", Verb::Version, "rejected"),
            ("CLIENT_ERROR unauthenticated", Verb::Version, "rejected"),
        ] {
            assert_eq!(class(line, verb, None), expected, "{line} to {verb}");
        }
    }

    #[test]
    fn a_value_that_was_taken_for_a_command_is_not_taken_for_the_next_answer() {
        assert_eq!(class("ERROR", Verb::Get, Some(Verb::Set)), "out of step");
        assert_eq!(class("ERROR", Verb::Get, Some(Verb::Get)), "unknown");
        assert_eq!(class("SERVER_ERROR busy", Verb::Get, Some(Verb::Set)), "unknown");
    }
}
