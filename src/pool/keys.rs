//! The keys on the nodes that are not a client's own. Each has a space, which the text protocol
//! cannot put in a key.

use xxhash_rust::xxh3::xxh3_128;

use crate::consensus::debt::DebtId;
use crate::consensus::gain::{ALIAS, MARK_PREFIX};
use crate::consensus::version::Ballot;
use crate::node::MAX_ESCAPED_KEY_LEN;
use crate::protocol::Key;

const RESERVED: &str = "memquorum ";
const CHANGED: &str = "memquorum changed ";
const MIGRATION: &str = "migration";

/// A key on which sidecars leave facts for each other.
#[derive(Clone, Copy, Debug)]
pub enum Mark {
    /// The `flush_all` commands so far.
    Flushes,
    /// The debts and the rings in use.
    Ledger,
    /// That this node has been filled. It is lost exactly when the node's data is.
    Filled,
    /// Which sidecar is sweeping.
    Lease,
    /// How far a sweep of this node has come.
    Checkpoint,
    /// The runs that make up the key index.
    Catalog,
    /// Names of keys: the segment with this number, of the run with this id.
    Segment(u64, u32),
    /// Which sidecar is compacting the key index.
    IndexLease,
    /// That the sidecar that owes this debt is still there to pay it.
    Debtor(DebtId),
    /// That this ballot's arbiter was replaced a moment ago.
    Deposed(Ballot),
    /// That an update of the key with this hash was given up a moment ago.
    Lost(u64),
    /// The copy that this ballot's first update was built on.
    Origin(Ballot),
    /// The stamp of the last plain write that this node has had from the writer with this nonce.
    Landed(u32),
    /// What the cluster's time was at a recent tick of this node's clock.
    Tick,
    /// How far a migration has come.
    Migration,
    /// Which sidecar is copying the old servers' keys.
    MigrationLease,
    /// That some sidecar is forwarding to the old servers.
    Forwarder,
    /// That some sidecar is not forwarding to them, since it lacks the table or has another.
    Bypasser,
    /// Never written: a probe expects a miss.
    Probe(u64),
}

impl Mark {
    pub fn key(self) -> Key {
        let name = match self {
            Self::Flushes => "flushes".into(),
            Self::Ledger => "ledger".into(),
            Self::Filled => "filled".into(),
            Self::Lease => "lease".into(),
            Self::Checkpoint => "checkpoint".into(),
            Self::Catalog => "index".into(),
            Self::Segment(run, number) => format!("index {run:016x} {number}"),
            Self::IndexLease => "index lease".into(),
            Self::Debtor(debt) => format!("debtor {:016x}", debt.0),
            Self::Deposed(ballot) => format!("deposed {ballot}"),
            Self::Lost(digest) => format!("lost {digest:016x}"),
            Self::Origin(ballot) => format!("origin {ballot}"),
            Self::Landed(nonce) => format!("landed {nonce:08x}"),
            Self::Tick => "tick".into(),
            Self::Migration => MIGRATION.into(),
            Self::MigrationLease => "migration lease".into(),
            Self::Forwarder => "forwarder".into(),
            Self::Bypasser => "bypasser".into(),
            Self::Probe(nonce) => format!("probe {nonce:016x}"),
        };
        short_key(format!("{MARK_PREFIX}{name}").as_bytes())
    }

    /// Whether it is the one replicated item that no flush voids. A take-over begins with a flush.
    #[inline]
    pub fn outlasts_flushes(key: &Key) -> bool {
        key.as_bytes().strip_prefix(MARK_PREFIX.as_bytes()) == Some(MIGRATION.as_bytes())
    }

    pub fn is_mark(key: &Key) -> bool {
        key.as_bytes().starts_with(MARK_PREFIX.as_bytes())
    }
}

/// The key under which a client's key is stored: itself, unless it is reserved, or is binary and
/// too long for base64.
#[inline]
pub fn key_on_nodes(key: Key) -> Key {
    let bytes = key.as_bytes();
    if key.is_one_word()
        || bytes.len() <= MAX_ESCAPED_KEY_LEN && !bytes.starts_with(RESERVED.as_bytes())
    {
        return key;
    }
    let start = bytes.get(..128).unwrap_or(bytes);
    short_key(&[ALIAS.as_bytes(), &xxh3_128(bytes).to_be_bytes(), start].concat())
}

/// The client's key that is stored under this one. A mark has none, and an alias holds only the
/// start of a long one.
pub fn client_key(stored: &Key) -> Option<Key> {
    let key = match stored.as_bytes().strip_prefix(ALIAS.as_bytes()) {
        Some(alias) => Key::new(alias.get(size_of::<u128>()..)?)?,
        None => stored.clone(),
    };
    (key_on_nodes(key.clone()) == *stored).then_some(key)
}

/// The key of the record that a client's key has changed since a take-over. Unlike a mark, it is
/// refilled and moved as a client's key is.
pub fn change_record(key: &Key) -> Key {
    short_key(format!("{CHANGED}{:032x}", xxh3_128(key.as_bytes())).as_bytes())
}

pub fn is_change_record(stored: &Key) -> bool {
    stored.as_bytes().starts_with(CHANGED.as_bytes())
}

fn short_key(bytes: &[u8]) -> Key {
    Key::new(bytes).expect("reserved keys are neither empty nor long")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_client_key_reaches_a_mark_or_is_too_long_for_a_node() {
        let long = |last| [&[b' '; 249][..], &[last]].concat();
        let keys = [Mark::Ledger.key().as_bytes().to_vec(), long(1), long(2)];
        let stored = keys.map(|key| key_on_nodes(Key::new(&key).unwrap()));
        for key in &stored {
            assert!(!Mark::is_mark(key) && key.as_bytes().len() <= MAX_ESCAPED_KEY_LEN);
            assert_ne!(&key_on_nodes(key.clone()), key, "an alias cannot be named either");
        }
        assert_ne!(stored[1], stored[2]);
        assert_eq!(stored.each_ref().map(client_key), [Some(Mark::Ledger.key()), None, None]);
        assert_eq!(client_key(&Mark::Ledger.key()), None);
        for own in [&b"memquorum:x"[..], b"a b", &[b'x'; 250]] {
            assert_eq!(key_on_nodes(Key::new(own).unwrap()).as_bytes(), own);
        }
    }
}
