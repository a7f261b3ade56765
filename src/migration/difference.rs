//! What an old server needs in order to hold a key as the nodes do. No I/O.

use std::time::Duration;

use super::old::is_placeholder;
use crate::clock::Timestamp;
use crate::consensus::copy::ttl_of;
use crate::consensus::import::Expiry;
use crate::protocol::{Item, Mode, Op, Recache, Reply, Store, Ttl};
use crate::timing::{NODE_TICK, SHORTEST_NODE_TTL, SHORTEST_STAY};

#[derive(Debug, PartialEq)]
pub enum Difference {
    None,
    /// It lacks the key, and so has no token to write against.
    Missing,
    Surplus,
    /// To be stored over what it holds.
    Outdated(Store),
}

/// Whether a client has just changed the key. An equal value is then stored all the same: the TTL
/// may differ, and the new token stops a slower writer from storing what it read before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Read,
    Change,
}

pub fn difference(
    on_old: Option<&Item>,
    on_nodes: Option<&Item>,
    cause: Cause,
    now: Timestamp,
) -> Difference {
    let (held, (item, ttl)) = match (on_old, on_nodes.and_then(|item| mirrored(item, now))) {
        (None, None) => return Difference::None,
        (None, Some(_)) => return Difference::Missing,
        (Some(_), None) => return Difference::Surplus,
        (Some(held), Some(wanted)) => (held, wanted),
    };
    let is_equal = held.flags == item.flags && held.value == item.value && !is_placeholder(held);
    match cause {
        Cause::Read if is_equal => Difference::None,
        _ => Difference::Outdated(Store::new(Mode::Set, item.value.clone(), item.flags, ttl)),
    }
}

/// The item and its TTL, if the old server is to have it. The seconds are rounded down, so that it
/// never outlasts the nodes' copy. One that is stale or not yet filled would look sound there.
fn mirrored(item: &Item, now: Timestamp) -> Option<(&Item, Ttl)> {
    let ttl = match item.ttl {
        None => Ttl::FOREVER,
        Some(0 | 1) => return None,
        Some(left) => ttl_of((left - 1).into(), now),
    };
    let is_unfilled = item.recache != Recache::Nobody && item.value.is_empty();
    (!item.stale && !is_unfilled).then_some((item, ttl))
}

/// The earliest that an item expires for which an old server, asked at this time, has so many
/// whole seconds left.
pub fn earliest_expiry(seconds_left: Option<u64>, asked_at: Timestamp) -> Expiry {
    let at = |left| asked_at + Duration::from_secs(left).saturating_sub(NODE_TICK);
    seconds_left.map_or(Expiry::Never, |left| Expiry::At(at(left)))
}

/// Whether an operation that got this reply has changed the key, or may have.
pub fn is_change(op: &Op, reply: &Reply) -> bool {
    match (op, reply) {
        (_, Reply::NotFound | Reply::NotStored | Reply::Exists) => false,
        (Op::Fetch(fetch), Reply::Item(item)) => {
            fetch.touch.is_some() || item.recache == Recache::Won
        }
        _ => true,
    }
}

/// Whether these operations have changed nothing, and one may have found the key absent.
pub fn have_only_missed(ops: &[Op], replies: &[Reply]) -> bool {
    let outcomes = || ops.iter().zip(replies);
    let is_miss = |(op, reply): (&Op, &Reply)| match op {
        Op::Store(Store { mode: Mode::Add, .. }) => false,
        _ => matches!(reply, Reply::NotFound | Reply::NotStored),
    };
    !outcomes().any(|(op, reply)| is_change(op, reply)) && outcomes().any(is_miss)
}

/// For how long at least the nodes show a trace of what the reply rests on; `None` is for ever.
/// After that, an old server's earlier value could be taken for one that is yet to be copied.
pub fn trace_lasts(op: &Op, reply: &Reply, now: Timestamp) -> Option<Duration> {
    let life = match (op, reply) {
        (Op::Store(Store { mode: Mode::Append | Mode::Prepend, .. }), Reply::Stored { .. }) => {
            return None;
        }
        (Op::Store(store), Reply::Stored { .. }) => store.ttl.deadline(now)?.since(now),
        (Op::Fetch(fetch), Reply::Item(_)) => fetch.touch?.deadline(now)?.since(now),
        (Op::Arithmetic(op), Reply::Item(_)) => op.touch?.deadline(now)?.since(now),
        _ => return Some(SHORTEST_STAY),
    };
    Some(life.max(SHORTEST_NODE_TTL) - NODE_TICK)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::{Delete, Token};

    const NOW: Timestamp = Timestamp(1_800_000_000_000_000_000);

    fn item(value: &'static str, ttl: Option<u32>) -> Item {
        Item { value: value.into(), flags: 3, ttl, ..Item::default() }
    }

    fn outdated(value: &'static str, ttl: i64) -> Difference {
        Difference::Outdated(Store::new(Mode::Set, value.into(), 3, Ttl(ttl)))
    }

    #[test]
    fn an_old_server_gets_what_the_nodes_hold_and_never_for_longer() {
        let (a, year) = (|| Some(item("a", None)), 365 * 86_400);
        let cases = [
            (None, None, Cause::Change, Difference::None),
            (None, a(), Cause::Read, Difference::Missing),
            (a(), None, Cause::Read, Difference::Surplus),
            (a(), a(), Cause::Read, Difference::None),
            (a(), a(), Cause::Change, outdated("a", 0)),
            (Some(Item { flags: 4, ..item("a", None) }), a(), Cause::Read, outdated("a", 0)),
            (a(), Some(item("b", Some(60))), Cause::Read, outdated("b", 59)),
            (a(), Some(item("b", Some(year + 1))), Cause::Read, outdated("b", 1_831_536_000)),
            (a(), Some(item("a", Some(1))), Cause::Read, Difference::Surplus),
            (a(), Some(Item { stale: true, ..item("a", None) }), Cause::Read, Difference::Surplus),
        ];
        for (on_old, on_nodes, cause, expected) in cases {
            let found = difference(on_old.as_ref(), on_nodes.as_ref(), cause, NOW);
            assert_eq!(found, expected, "{on_old:?} {on_nodes:?} {cause:?}");
        }
    }

    #[test]
    fn a_trace_lasts_as_long_as_the_item_or_its_tombstone() {
        let set = |ttl| Op::Store(Store::new(Mode::Set, "v".into(), 0, Ttl(ttl)));
        let lasts = |op, reply| trace_lasts(&op, &reply, NOW).map(|span| span.as_secs());
        let stored = || Reply::Stored { token: Token(1), size: 1 };
        assert_eq!(lasts(set(0), stored()), None);
        assert_eq!(lasts(set(60), stored()), Some(59));
        assert_eq!(lasts(set(1), stored()), Some(1));
        assert_eq!(lasts(Op::Delete(Delete::default()), Reply::Deleted), Some(2));
    }
}
