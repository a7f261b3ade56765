//! What a plain write replaces on its replicas, and whether a majority is then enough for it.
//!
//! With `writes = "majority"`, each replica is asked for its item just before it gets the write.
//! The replica that is not waited for may never get it, if the sidecar is killed too, or may get it
//! after a newer one. Where either could bring an old value back, the write waits for all.

use std::time::Duration;

use crate::cluster::Replaces;
use crate::node::Answer;

#[derive(Clone, Copy, Debug, Default)]
pub struct Replaced {
    /// What the first replica to answer held.
    first: Option<Held>,
    differs: bool,
    has_item: bool,
    /// The most seconds that any of the items had left.
    longest_life: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Held {
    Nothing,
    Fingerprint(u32),
    Unknown,
}

impl Replaced {
    /// Takes a replica's answer, with the item's flags and TTL.
    #[inline]
    pub fn note(&mut self, answer: &Answer) {
        let (held, life) = match answer {
            Answer::No => (Held::Nothing, 0),
            Answer::Done(found) => (Held::Fingerprint(found.flags), found.ttl.unwrap_or(u32::MAX)),
            // The write is lost too, and that replica gets a debt.
            Answer::Lost => {
                self.has_item = true;
                return;
            }
            _ => (Held::Unknown, u32::MAX),
        };
        self.differs |= *self.first.get_or_insert(held) != held || held == Held::Unknown;
        self.has_item |= held != Held::Nothing;
        self.longest_life = self.longest_life.max(life);
    }

    pub fn replaces(&self) -> Replaces {
        if self.has_item || self.first.is_none() { Replaces::Something } else { Replaces::Nothing }
    }

    /// Whether the replicas held different items, as they do while another write is landing.
    ///
    /// An earlier write that was answered has reached one of any majority. So if those all held
    /// the same, it has reached them all, and can no longer land on this one there.
    pub fn differs(&self) -> bool {
        self.differs
    }

    /// Whether the items expire no later than a write that lasts so long, or for ever. None of
    /// them can then come back when it expires.
    pub fn is_outlasted_by(&self, life: Option<Duration>) -> bool {
        life.is_none_or(|life| life.as_secs() >= self.longest_life.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::node::Found;
    use crate::protocol::Failure;

    const REFUSED: Answer = Answer::Refused(Failure::OutOfMemory);

    #[test]
    fn a_write_waits_for_all_if_it_may_have_crossed_another_or_shortens_a_life() {
        let item = |flags, ttl| Answer::Done(Found { flags, ttl, ..Found::default() });
        for (answers, life, is_early) in [
            ([Answer::No, Answer::No], Some(2), true),
            ([item(1, None), item(1, None)], None, true),
            ([item(1, Some(60)), item(1, Some(59))], Some(60), true),
            ([item(1, Some(60)), item(1, Some(60))], None, true),
            ([item(1, Some(59)), item(1, Some(60))], Some(59), false),
            ([item(1, None), item(1, None)], Some(60), false),
            ([item(1, None), item(2, None)], None, false),
            ([Answer::No, item(1, Some(1))], None, false),
            ([REFUSED, REFUSED], None, false),
        ] {
            let mut replaced = Replaced::default();
            answers.iter().for_each(|answer| replaced.note(answer));
            let life = life.map(Duration::from_secs);
            assert_eq!(
                !replaced.differs() && replaced.is_outlasted_by(life),
                is_early,
                "{answers:?} {life:?}"
            );
        }
    }
}
