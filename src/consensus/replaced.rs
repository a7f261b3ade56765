//! What a plain write replaces on its replicas, and whether a majority is then enough for it.
//!
//! With `writes = "majority"`, each replica is asked for its item just before it gets the write.
//! The replica that is not waited for may get an earlier write after this one. Where that could
//! be, the write waits for all.

use crate::node::Answer;

#[derive(Clone, Copy, Debug, Default)]
pub struct Replaced {
    /// What the first replica to answer held.
    first: Option<Held>,
    differs: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Held {
    Nothing,
    Fingerprint(u32),
    Unknown,
}

impl Replaced {
    /// Takes a replica's answer, with the item's flags.
    #[inline]
    pub fn note(&mut self, answer: &Answer) {
        let held = match answer {
            Answer::No => Held::Nothing,
            Answer::Done(found) => Held::Fingerprint(found.flags),
            // The write is lost too, and that replica gets a debt.
            Answer::Lost => return,
            _ => Held::Unknown,
        };
        self.differs |= *self.first.get_or_insert(held) != held || held == Held::Unknown;
    }

    /// Whether the replicas held different items, as they do while another write is landing.
    ///
    /// An earlier write that was answered has reached one of any majority. So if those all held
    /// the same, it has reached them all, and can no longer land on this one there.
    pub fn differs(&self) -> bool {
        self.differs
    }
}
