//! The key index: the names of all keys, kept on the nodes for sweeps that get no list from them.
//!
//! Names are stored in *segments*, items that never change and are placed like any key. A *run* is
//! a numbered row of segments, and the `catalog` on every node lists the runs. Each sidecar's
//! `writer` adds the keys that it sees to short runs of its own, the *logs*. One sidecar at a time,
//! the `compactor`, keeps the segments from being evicted. When the `policy` says, it merges runs and
//! drops the names of keys that are gone.
//!
//! A name is dropped only if every replica lacks the key, and never from a log that is so new that
//! its writer still counts on it. A run leaves the catalog only after its successor has entered it.

mod catalog;
pub mod compactor;
mod output;
mod packing;
mod policy;
mod segments;
pub mod writer;

use std::collections::BTreeSet;
use std::io;

use crate::pool::context::Context;
use crate::protocol::Key;

/// Compactions that may finish while the index is being read.
const MAX_READINGS: usize = 8;

#[derive(Debug, thiserror::Error)]
pub enum IndexError {
    #[error("too few nodes answer, or they refuse to keep it")]
    Nodes,
    #[error("cannot sort its names in the temporary directory (set TMPDIR): {0}")]
    Spool(#[from] io::Error),
}

/// Hands every name to `keep`, perhaps several times, and gives each node the parts of the index
/// that it lacks. Returns the number of segments.
pub async fn read(
    context: &Context,
    mut keep: impl FnMut(Key) -> io::Result<()>,
) -> Result<u64, IndexError> {
    let (mut seen, mut count) = (BTreeSet::new(), 0);
    for _ in 0..MAX_READINGS {
        let mut runs = catalog::read(context).await?;
        runs.retain(|run| !run.is_draft() && !seen.contains(&run.id));
        // A merged run that is new may have replaced some while they were being read.
        if !seen.is_empty() && runs.iter().all(|run| run.merged().is_none()) || runs.is_empty() {
            return Ok(count);
        }
        catalog::change(context, &runs, &[]).await?;
        for run in runs {
            count += u64::from(segments::read(context, run, &mut keep).await?);
            seen.insert(run.id);
        }
    }
    Err(IndexError::Nodes)
}
