//! Writing a merged run.

use super::packing::Sizes;
use super::{IndexError, segments};
use crate::pool::context::Context;
use crate::pool::keys::Mark;
use crate::protocol::Key;

pub struct Output<'a> {
    context: &'a Context,
    pub id: u64,
    pub names: u64,
    pub segments: u32,
    bytes: usize,
    /// About how many bytes it will have.
    total: usize,
    /// Names that are in no segment yet.
    waiting: Vec<u8>,
}

impl<'a> Output<'a> {
    pub fn new(context: &'a Context, total: usize) -> Self {
        let (id, waiting) = (context.random(), Vec::new());
        Self { context, id, names: 0, segments: 0, bytes: 0, total, waiting }
    }

    pub async fn push(&mut self, key: &Key) -> Result<(), IndexError> {
        self.waiting.push(key.as_bytes().len() as u8);
        self.waiting.extend_from_slice(key.as_bytes());
        self.names += 1;
        if self.waiting.len() >= self.size() { self.store_segment().await } else { Ok(()) }
    }

    pub async fn finish(&mut self) -> Result<(), IndexError> {
        while !self.waiting.is_empty() {
            self.store_segment().await?;
        }
        Ok(())
    }

    fn size(&self) -> usize {
        Sizes::OF_MERGED.after(self.bytes, self.total, &self.context.peers().view)
    }

    async fn store_segment(&mut self) -> Result<(), IndexError> {
        let key = Mark::Segment(self.id, self.segments).key();
        let (segment, taken) = Sizes::OF_MERGED.pack(&self.waiting, self.size());
        self.waiting.drain(..taken);
        (self.segments, self.bytes) = (self.segments + 1, self.bytes + segment.len());
        segments::store(self.context, &key, &segment).await
    }
}
