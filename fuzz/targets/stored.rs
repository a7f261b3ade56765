//! What a node holds, read as a copy and as each kind of mark. Whatever is read must be read the
//! same again once it has been written back.
#![no_main]

use bytes::Bytes;
use libfuzzer_sys::fuzz_target;
use memquorum::clock::Timestamp;
use memquorum::consensus::{Copy, Flushes, Ledger};
use memquorum::node::Found;

const NOW: Timestamp = Timestamp(1_800_000_000_000_000_000);

fn copy(found: &Found) {
    let copy = Copy::decode(found, NOW);
    assert!(found.value.ends_with(&copy.entry.value));
    let ttl = copy.entry.node_ttl(NOW);
    assert!(i32::try_from(ttl.0).is_ok_and(|ttl| ttl >= 0), "a node would refuse {ttl:?}");
    let value = [copy.header().as_bytes(), &copy.entry.value].concat().into();
    let written = Found { value, flags: copy.version.fingerprint(), ..Found::default() };
    assert_eq!(Copy::decode(&written, NOW), copy);
}

/// A header counts only under its own fingerprint, which no fuzzer would guess. It is worked out
/// from the version's fields, at the offsets that `docs/format.md` gives.
fn fingerprint(stored: &[u8]) -> Option<u32> {
    let field = |at: usize, length: usize| {
        Some(stored.get(at..at + length)?.iter().fold(0, |n, &byte| n << 8 | u64::from(byte)))
    };
    let mut version = Copy::default().version;
    (version.ballot.time, version.ballot.nonce) = (Timestamp(field(3, 8)?), field(11, 4)? as u32);
    if stored[1] & 1 << 6 != 0 {
        (version.ballot.term, version.count) = (field(27, 4)? as u32, field(31, 8)?);
    }
    Some(version.fingerprint())
}

fn marks(stored: &[u8]) {
    let flushes = Flushes::decode(stored);
    assert_eq!(Flushes::decode(flushes.encode().as_bytes()), flushes);
    assert!(flushes.merge(Flushes::default()).floor(NOW) >= flushes.floor(NOW));

    let ledger = Ledger::decode(stored);
    assert_eq!(Ledger::decode(ledger.encode().as_bytes()), ledger);
    let mut merged = ledger.clone();
    merged.merge(&ledger);
    assert_eq!(merged, ledger);
}

fuzz_target!(|data: &[u8]| {
    let Some((&ttl, stored)) = data.split_first_chunk() else { return };
    let ttl = Some(u32::from_be_bytes(ttl) >> 1).filter(|ttl| ttl % 2 == 0);
    let found = Found { value: Bytes::copy_from_slice(stored), ttl, ..Found::default() };
    copy(&found);
    copy(&Found { flags: fingerprint(stored).unwrap_or(1), ..found });
    marks(stored);
});
