//! Adding the names that this sidecar has noted to the key index.

use std::collections::VecDeque;
use std::rc::Rc;

use bytes::Bytes;
use tokio::time::{Instant, sleep};

use super::catalog::{LOG_SEGMENTS, Run, RunKind};
use super::packing::Sizes;
use super::{IndexError, catalog, segments};
use crate::pool::context::Context;
use crate::pool::keys::Mark;
use crate::timing::{INDEX_BATCH, LOG_OPEN_FOR, LOG_SETTLES_AFTER};

struct OpenLog {
    id: u64,
    opened_at: Instant,
    /// Under another epoch, the nodes may have lost the catalog that lists it.
    epoch: Option<u64>,
    segments: u32,
}

pub struct IndexWriter {
    context: Rc<Context>,
    log: Option<OpenLog>,
    /// All that it has stored.
    bytes: usize,
    /// For each of its logs that is too new to have been merged, when it was opened and what
    /// `bytes` was then.
    unmerged: VecDeque<(Instant, usize)>,
    /// How many runs the catalog had when the last log was opened.
    runs: usize,
}

impl IndexWriter {
    pub fn new(context: Rc<Context>) -> Self {
        Self { context, log: None, bytes: 0, unmerged: VecDeque::new(), runs: 0 }
    }

    pub async fn run(mut self) {
        let shared = self.context.shared.clone();
        loop {
            shared.new_keys().arrived.notified().await;
            sleep(INDEX_BATCH).await;
            // Names that were noted in case a node hides its keys wait until that is known.
            while shared.view().lists_keys && shared.view().is_unswept {
                sleep(INDEX_BATCH).await;
            }
            let names = shared.new_keys().take();
            let mut left = if shared.view().lists_keys { &[] } else { &names[..] };
            while !left.is_empty() {
                let size = Sizes::OF_LOGS.after(self.bytes, self.all_logs_bytes(), &shared.view());
                let (segment, taken) = Sizes::OF_LOGS.pack(left, size);
                left = &left[taken..];
                // Meanwhile new names wait in a buffer that has a limit.
                while self.store(&segment).await.is_err() {
                    sleep(INDEX_BATCH / 4).await;
                }
                self.bytes = self.bytes.wrapping_add(segment.len());
            }
            shared.new_keys().stored();
        }
    }

    /// About how much all sidecars have in logs, if the others are as busy as this one.
    fn all_logs_bytes(&mut self) -> usize {
        self.unmerged.retain(|(opened_at, _)| opened_at.elapsed() < LOG_SETTLES_AFTER);
        let own = self.unmerged.front().map_or(0, |(_, before)| self.bytes.wrapping_sub(*before));
        own.saturating_mul(self.runs) / self.unmerged.len().max(1)
    }

    async fn store(&mut self, names: &Bytes) -> Result<(), IndexError> {
        let mut log = match self.log.take().filter(|log| self.is_open(log)) {
            Some(log) => log,
            None => self.open_log().await?,
        };
        let key = Mark::Segment(log.id, log.segments).key();
        let result = segments::store(&self.context, &key, names).await;
        // After a pause the log may have been merged already, and the names go in another.
        let is_in_time = self.is_open(&log);
        log.segments += u32::from(result.is_ok());
        self.log = Some(log);
        result.and(if is_in_time { Ok(()) } else { Err(IndexError::Nodes) })
    }

    fn is_open(&self, log: &OpenLog) -> bool {
        log.segments < LOG_SEGMENTS
            && log.opened_at.elapsed() < LOG_OPEN_FOR
            && log.epoch == self.epoch()
    }

    async fn open_log(&mut self) -> Result<OpenLog, IndexError> {
        let (id, made_at) = (self.context.random(), self.context.now());
        let log = OpenLog { id, opened_at: Instant::now(), epoch: self.epoch(), segments: 0 };
        let run = Run { id, made_at, kind: RunKind::Log };
        self.runs = catalog::change(&self.context, &[run], &[]).await?;
        self.unmerged.push_back((log.opened_at, self.bytes));
        Ok(log)
    }

    fn epoch(&self) -> Option<u64> {
        // That follows the newest view.
        self.context.peers();
        self.context.index_epoch(self.context.now())
    }
}
