//! How far a sweep has come, kept on its targets so that another sidecar can go on from there.
//!
//! A target that restarts empty or is flushed loses the checkpoint together with the keys that it
//! was given, and the sweep then starts again. A flush can spare an item that is in use, so the
//! checkpoint's flags hold the count of flushes at which it began.

use std::collections::BTreeSet;
use std::fmt;

use bytes::Bytes;

use crate::clock::Timestamp;
use crate::node::{Answer, Command, Condition, Link, Want, Write};
use crate::pool::keys::Mark;
use crate::pool::marks::node_marks::{Unanswered, count_flushes, found};
use crate::protocol::Ttl;

/// In seconds. A sweep that nobody has gone on with for this long starts again.
const KEPT: Ttl = Ttl(600);

/// A key's place in the order of a sweep: its rank, and then its hash.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(pub u64, pub u64);

/// Keys that have been dealt with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    pub checked: u64,
    pub repaired: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Checkpoint {
    /// When the first sidecar began the sweep, which also tells it from any other.
    pub began: Timestamp,
    /// All keys before this have been dealt with.
    pub position: Position,
    pub progress: Progress,
    /// Hashes of the reasons for the sweep.
    pub jobs: BTreeSet<u64>,
    /// Hashes of where its keys came from. With any other source, keys have other positions.
    pub sources: BTreeSet<u64>,
}

impl Checkpoint {
    fn read(text: &str) -> Option<Self> {
        let mut lines = text.lines().map(|line| line.split_whitespace().map(|n| n.parse().ok()));
        let mut line = || lines.next()?.collect::<Option<Vec<u64>>>();
        let [began, rank, hash, checked, repaired] = line()?.try_into().ok()?;
        Some(Self {
            began: Timestamp(began),
            position: Position(rank, hash),
            progress: Progress { checked, repaired },
            jobs: line()?.into_iter().collect(),
            sources: line()?.into_iter().collect(),
        })
    }
}

impl fmt::Display for Checkpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Position(rank, hash), Progress { checked, repaired }) = (self.position, self.progress);
        writeln!(f, "{} {rank} {hash} {checked} {repaired}", self.began.0)?;
        for hashes in [&self.jobs, &self.sources] {
            writeln!(f, "{}", Vec::from_iter(hashes.iter().map(u64::to_string)).join(" "))?;
        }
        Ok(())
    }
}

/// Leaves an empty one, whose loss will show that the node has lost its items.
pub async fn start(link: &Link) -> Result<(), Unanswered> {
    let (key, nothing) = (Mark::Checkpoint.key(), Bytes::new());
    let flags = flush_flags(link).await?;
    let write = Write { flags, ..Write::mark(Condition::Always, KEPT, &nothing) };
    found(link.ask(Command::Set(&key, write)).await).map(drop)
}

async fn flush_flags(link: &Link) -> Result<u32, Unanswered> {
    Ok(count_flushes(link).await?.unwrap_or(0) as u32)
}

pub async fn read(link: &Link) -> Option<Checkpoint> {
    let answer = link.ask(Command::Get(&Mark::Checkpoint.key(), Want::FlagsAndValue)).await;
    Checkpoint::read(str::from_utf8(&found(answer).ok()??.value).ok()?)
}

/// Fails if the node has lost the last one.
pub async fn save(link: &Link, checkpoint: &Checkpoint) -> Result<(), Unanswered> {
    let key = Mark::Checkpoint.key();
    let last = link.ask(Command::Get(&key, Want::FlagsAndCas));
    let flags = flush_flags(link).await?;
    let last = found(last.await)?.ok_or(Unanswered)?;
    if last.flags != flags {
        link.ask(Command::Delete(&key, Some(last.cas))).await;
        return Err(Unanswered);
    }
    let body = Bytes::from(checkpoint.to_string());
    let write = |condition| {
        link.ask(Command::Set(&key, Write { flags, ..Write::mark(condition, KEPT, &body) }))
    };
    // A node that refuses a write drops the item, and has lost no other by that.
    if let Answer::Refused(_) = write(Condition::Unchanged(last.cas)).await {
        write(Condition::Always).await;
    }
    Ok(())
}

pub async fn remove(link: &Link) {
    link.ask(Command::Delete(&Mark::Checkpoint.key(), None)).await;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_checkpoint_reads_back_unless_it_is_cut_short() {
        let checkpoint = Checkpoint {
            began: Timestamp(1),
            position: Position(2, u64::MAX),
            progress: Progress { checked: 4, repaired: 5 },
            jobs: [7, 8].into(),
            sources: [].into(),
        };
        let text = checkpoint.to_string();
        assert_eq!(Checkpoint::read(&text), Some(checkpoint));
        assert_eq!(Checkpoint::read(&text[..text.len() - 2]), None);
    }
}
