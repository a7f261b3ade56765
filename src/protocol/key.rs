//! The name of an item.

use std::fmt;
use std::hash::{Hash, Hasher};

use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64;

/// One to 250 bytes, of any value. Short keys are held inline, so a clone does not allocate.
#[derive(Clone, PartialEq, Eq)]
pub struct Key {
    digest: u64,
    bytes: SmallVec<[u8; 48]>,
    one_word: bool,
}

impl Key {
    pub const MAX_LEN: usize = 250;

    pub fn new(bytes: &[u8]) -> Option<Self> {
        (1..=Self::MAX_LEN).contains(&bytes.len()).then(|| Self {
            digest: xxh3_64(bytes),
            bytes: SmallVec::from_slice(bytes),
            one_word: bytes.iter().fold(true, |all, &byte| all & (byte > b' ')),
        })
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Whether the key is free of spaces and control characters.
    pub fn is_one_word(&self) -> bool {
        self.one_word
    }

    /// The key's XXH3 hash, which is also its position on the ring.
    pub fn digest(&self) -> u64 {
        self.digest
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write(&self.bytes);
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Key(\"{}\")", self.bytes.escape_ascii())
    }
}
