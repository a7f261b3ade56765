//! Reading and removing another sidecar's journal on one node.

use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::join_all;

use super::round::Round;
use crate::cluster::{NodeId, PageNumber, SidecarId};
use crate::node::{Answer, Command};
use crate::protocol::Key;
use crate::replication::{Mark, Peer};

/// A journal has ended where this many pages in a row are missing. A shorter gap can be pages that
/// other threads of the sidecar had opened, and had yet to send.
const ENDING_GAP: usize = 4;
/// A sidecar has more than a few pages only after a node has stalled.
const MOST_PAGES: usize = 1 << 14;

pub async fn read(round: &Round<'_>, node: NodeId, sidecar: SidecarId) -> Vec<Bytes> {
    walk(sidecar, async |key| round.read(node, &key).await).await
}

/// Waits for the node even if it is one that every round skips.
pub async fn remove(peer: Rc<Peer>, sidecar: SidecarId) {
    let remove_page = async |key: Key| {
        let answer = peer.link.ask(Command::Delete(&key, None)).await;
        matches!(answer, Answer::Done(_)).then_some(())
    };
    walk(sidecar, remove_page).await;
}

/// Visits each page's key up to the journal's end. `visit` gives `None` for a page that is missing.
/// Each round trip asks for three times as many pages as all before it.
async fn walk<T>(sidecar: SidecarId, visit: impl AsyncFn(Key) -> Option<T>) -> Vec<T> {
    let (mut pages, mut numbers) = (Vec::new(), 0..2 * ENDING_GAP);
    loop {
        let keys = numbers.clone().map(|number| Mark::Journal(sidecar, PageNumber(number)).key());
        let found = join_all(keys.map(|key| visit(key))).await;
        let has_ended = found.iter().rev().take(ENDING_GAP).all(Option::is_none);
        pages.extend(found.into_iter().flatten());
        if has_ended || numbers.end >= MOST_PAGES {
            return pages;
        }
        numbers = numbers.end..MOST_PAGES.min(4 * numbers.end);
    }
}
