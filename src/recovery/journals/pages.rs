//! Reading another sidecar's journal on one node.

use bytes::Bytes;
use futures_util::future::join_all;

use super::round::Round;
use crate::cluster::{NodeId, PageNumber, SidecarId};
use crate::replication::Mark;

/// A journal has ended where this many pages in a row are missing. A shorter gap can be pages that
/// other threads of the sidecar had opened, and had yet to send.
const ENDING_GAP: usize = 4;
/// A sidecar has more than a few pages only after a node has stalled.
const MOST_PAGES: usize = 1 << 14;

pub struct Page {
    pub node: NodeId,
    pub number: PageNumber,
    pub bytes: Bytes,
}

/// Each round trip asks for three times as many pages as all before it.
pub async fn read(round: &Round<'_>, node: NodeId, sidecar: SidecarId) -> Vec<Page> {
    let read_page = async |number: PageNumber| {
        let bytes = round.read(node, &Mark::Journal(sidecar, number).key()).await?;
        Some(Page { node, number, bytes })
    };
    let (mut pages, mut numbers) = (Vec::new(), 0..2 * ENDING_GAP);
    loop {
        let found = join_all(numbers.clone().map(PageNumber).map(&read_page)).await;
        pages.extend(found.into_iter().flatten());
        let has_ended = pages.last().is_none_or(|last| last.number.0 + ENDING_GAP < numbers.end);
        if has_ended || numbers.end >= MOST_PAGES {
            return pages;
        }
        numbers = numbers.end..MOST_PAGES.min(4 * numbers.end);
    }
}
