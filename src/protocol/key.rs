//! The name of an item.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

/// As much as fits in a key of one cache line.
const INLINE: usize = 46;

/// One to 250 bytes, of any value. A clone never allocates.
#[derive(Clone, PartialEq, Eq)]
pub struct Key {
    digest: u64,
    bytes: Stored,
    one_word: bool,
}

#[derive(Clone, PartialEq, Eq)]
enum Stored {
    Inline(u8, [u8; INLINE]),
    Shared(Arc<[u8]>),
}

impl Key {
    pub const MAX_LEN: usize = 250;

    #[inline]
    pub fn new(bytes: &[u8]) -> Option<Self> {
        let stored = match bytes.len() {
            len @ 1..=INLINE => {
                let mut inline = [0; INLINE];
                inline[..len].copy_from_slice(bytes);
                Stored::Inline(len as u8, inline)
            }
            len if (INLINE..=Self::MAX_LEN).contains(&len) => Stored::Shared(bytes.into()),
            _ => return None,
        };
        let one_word = bytes.iter().fold(true, |all, &byte| all & (byte > b' '));
        Some(Self { digest: xxh3_64(bytes), bytes: stored, one_word })
    }

    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        match &self.bytes {
            Stored::Inline(len, bytes) => &bytes[..usize::from(*len)],
            Stored::Shared(bytes) => bytes,
        }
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
        state.write(self.as_bytes());
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Key(\"{}\")", self.as_bytes().escape_ascii())
    }
}
