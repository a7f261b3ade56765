//! A plain cache has one copy of each key, and does without a node that is down or behind.
//!
//! Such a node's keys are misses, and only a plain write can create one. Every other change becomes
//! a plain write of a tombstone. If the node misses one of those writes, it gets a debt as in any
//! pool, and stays behind until the key has been removed there.

use super::peers::Peers;
use crate::clock::Timestamp;
use crate::consensus::transaction::CONTENDED;
use crate::consensus::update::{Draft, Update};
use crate::protocol::{Failure, Key, Mode, Op, Reply, Store};

impl Peers {
    /// Whether the key's one copy can be reached, and has missed no write.
    pub fn has_sound_copy(&self, key: &Key) -> bool {
        let (view, replicas) = (&self.view, self.view.replicas(key));
        let is_sound = |node| self.open(node).is_some() && !view[node].trust.is_behind;
        !replicas.is_empty() && replicas.iter().all(|replica| is_sound(replica.node))
    }
}

/// Whether the reply says that the node was not there to answer.
pub fn is_outage(reply: &Reply) -> bool {
    matches!(reply, Reply::Failed(failure @ Failure::Server(_)) if *failure != CONTENDED)
}

/// What becomes of an update if its node cannot be used.
#[derive(Debug, PartialEq)]
pub struct Fallback {
    pub reply: Reply,
    pub removes_key: bool,
}

impl Fallback {
    pub fn of(op: Op, now: Timestamp) -> Self {
        let refusal = match op {
            // It would not have changed a key that exists, which may be somebody's lock.
            Op::Store(Store { mode: Mode::Add, .. }) => {
                return Self { reply: Reply::NotStored, removes_key: false };
            }
            Op::Store(_) => Reply::NotStored,
            _ => Reply::NotFound,
        };
        let mut absent = Draft::new(None, now, usize::MAX);
        let reply = absent.apply(&Update::Client(op));
        let creates_key = absent.finish().is_some();
        Self { reply: if creates_key { refusal } else { reply }, removes_key: true }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::{Arithmetic, Delete, Direction, Token, Ttl};

    #[test]
    fn a_key_that_is_only_contended_is_not_given_up() {
        assert!(!is_outage(&Reply::Failed(CONTENDED)));
        assert!(is_outage(&Reply::Failed(crate::consensus::transaction::UNKNOWN)));
    }

    #[test]
    fn an_update_without_its_node_finds_no_key_and_creates_none() {
        let store = |mode| Store::new(mode, "v".into(), 0, Ttl::FOREVER);
        let incr = Arithmetic::new(Direction::Increment, 1);
        for (op, reply, removes_key) in [
            (Op::Store(store(Mode::Add)), Reply::NotStored, false),
            (Op::Store(store(Mode::Append)), Reply::NotStored, true),
            (Op::Store(Store { cas: Some(Token(1)), ..store(Mode::Set) }), Reply::NotFound, true),
            (Op::Delete(Delete::default()), Reply::NotFound, true),
            (Op::Arithmetic(incr), Reply::NotFound, true),
            (
                Op::Arithmetic(Arithmetic { vivify: Some((Ttl(9), 0)), ..incr }),
                Reply::NotFound,
                true,
            ),
        ] {
            let fallback = Fallback::of(op.clone(), Timestamp::from_secs(1_800_000_000));
            assert_eq!(fallback, Fallback { reply, removes_key }, "{op:?}");
        }
    }
}
