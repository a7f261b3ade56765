//! The list of the runs that make up the key index.
//!
//! Each node has one, and the index is all that any of them lists. So a node that missed a change
//! does no harm: a run that comes back has no segments left, and is dropped again.

use std::collections::BTreeSet;
use std::fmt;

use futures_util::future::join_all;

use super::{IndexError, packing};
use crate::clock::Timestamp;
use crate::node::{Answer, Command, Condition, Link, Want, Write};
use crate::pool::context::Context;
use crate::pool::keys::Mark;
use crate::pool::marks::node_marks::{Unanswered, found};
use crate::protocol::Ttl;

/// A log's length is not recorded, so readers ask for this many segments.
pub const LOG_SEGMENTS: u32 = 48;
/// Keeps the catalog within one item. Past it, no log can be opened until some have been merged.
const MAX_RUNS: usize = 16_384;
const MAX_SEGMENTS: u32 = 1 << 22;
const MAX_ATTEMPTS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Run {
    pub id: u64,
    pub made_at: Timestamp,
    pub kind: RunKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum RunKind {
    Log,
    /// A merged run of up to so many segments is being written. It is listed so that they are
    /// removed if its writer dies.
    Draft(u32),
    Merged(Merged),
}

/// A run that has each name once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Merged {
    pub segments: u32,
    pub names: u64,
    /// When most of its names were last known to be of keys that exist.
    pub pruned_at: Timestamp,
    /// The hash at which the next pruning starts; zero unless the last was cut short.
    pub pruned_to: u64,
}

impl Run {
    pub fn merged(self) -> Option<Merged> {
        match self.kind {
            RunKind::Log | RunKind::Draft(_) => None,
            RunKind::Merged(merged) => Some(merged),
        }
    }

    pub fn segments(self) -> u32 {
        match self.kind {
            RunKind::Log => LOG_SEGMENTS,
            RunKind::Draft(segments) | RunKind::Merged(Merged { segments, .. }) => segments,
        }
    }

    pub fn is_draft(self) -> bool {
        matches!(self.kind, RunKind::Draft(_))
    }

    fn read(line: &str) -> Option<Self> {
        let mut words = line.split(' ');
        let (kind, id) = (words.next()?, u64::from_str_radix(words.next()?, 16).ok()?);
        let mut number = || words.next()?.parse::<u64>().ok();
        let made_at = Timestamp(number()?);
        let mut segments = || number()?.try_into().ok().filter(|&count| count <= MAX_SEGMENTS);
        let kind = match kind {
            "log" => RunKind::Log,
            "draft" => RunKind::Draft(segments()?),
            "merged" => RunKind::Merged(Merged {
                segments: segments()?,
                names: number()?,
                pruned_at: Timestamp(number()?),
                pruned_to: number()?,
            }),
            _ => return None,
        };
        Some(Self { id, made_at, kind })
    }
}

impl fmt::Display for Run {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (id, made_at) = (self.id, self.made_at.0);
        match self.kind {
            RunKind::Log => writeln!(f, "log {id:016x} {made_at}"),
            RunKind::Draft(segments) => writeln!(f, "draft {id:016x} {made_at} {segments}"),
            RunKind::Merged(Merged { segments, names, pruned_at: Timestamp(at), pruned_to }) => {
                writeln!(f, "merged {id:016x} {made_at} {segments} {names} {at} {pruned_to}")
            }
        }
    }
}

/// The runs that any reachable node lists.
pub async fn read(context: &Context) -> Result<Vec<Run>, IndexError> {
    let peers = context.peers();
    let catalogs = join_all(peers.all_open().map(|(_, peer)| read_from(&peer.link))).await;
    let mut runs = BTreeSet::new();
    for catalog in &catalogs {
        runs.extend(&catalog.as_ref().map_err(|_| IndexError::Nodes)?.0);
    }
    if catalogs.is_empty() { Err(IndexError::Nodes) } else { Ok(runs.into_iter().collect()) }
}

/// One node's runs, and the CAS value of its catalog.
async fn read_from(link: &Link) -> Result<(BTreeSet<Run>, Option<u64>), Unanswered> {
    let stored = found(link.ask(Command::Get(&Mark::Catalog.key(), Want::Everything)).await)?;
    let text = stored.as_ref().and_then(|stored| str::from_utf8(&stored.value).ok());
    let runs = text.unwrap_or_default().lines().filter_map(Run::read).collect();
    Ok((runs, stored.map(|stored| stored.cas)))
}

/// Succeeds if the change is on two nodes, or on the only one that can be reached. Returns how many
/// runs there are.
pub async fn change(
    context: &Context,
    added: &[Run],
    removed: &[Run],
) -> Result<usize, IndexError> {
    let peers = context.peers();
    let changes = peers.all_open().map(|(_, peer)| change_on(&peer.link, added, removed));
    let results = join_all(changes).await;
    let changed = results.iter().filter(|result| result.is_ok()).count();
    let is_enough = changed >= results.len().min(2);
    results.into_iter().flatten().max().filter(|_| is_enough).ok_or(IndexError::Nodes)
}

async fn change_on(link: &Link, added: &[Run], removed: &[Run]) -> Result<usize, Unanswered> {
    let mut runs = BTreeSet::new();
    for _ in 0..MAX_ATTEMPTS {
        // A node that refuses a write drops the item, so what it held before is written back too.
        let (held, cas) = read_from(link).await?;
        if cas.is_some() {
            runs.clone_from(&held);
        }
        runs.extend(added);
        removed.iter().for_each(|run| _ = runs.remove(run));
        if runs == held {
            return Ok(runs.len());
        }
        if runs.len() > MAX_RUNS.max(held.len()) {
            break;
        }
        let body = packing::pad_lines(runs.iter().map(Run::to_string).collect());
        let write = Write::mark(Condition::as_seen(cas), Ttl::FOREVER, &body);
        if let Answer::Done(_) = link.ask(Command::Set(&Mark::Catalog.key(), write)).await {
            return Ok(runs.len());
        }
    }
    Err(Unanswered)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_reads_back_and_anything_else_is_passed_over() {
        let merged = Merged { segments: 3, names: 4, pruned_at: Timestamp(5), pruned_to: 6 };
        for kind in [RunKind::Log, RunKind::Draft(7), RunKind::Merged(merged)] {
            let run = Run { id: 1, made_at: Timestamp(2), kind };
            assert_eq!(Run::read(run.to_string().trim_end()), Some(run));
        }
        for line in ["", "log", "log x 1", "later 1 2", "merged 1 2 4000000000 4 5 6"] {
            assert_eq!(Run::read(line), None);
        }
    }
}
