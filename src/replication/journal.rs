//! The record of the writes that a sidecar has sent to a node, for others to finish if it dies.
//!
//! A write is *finished* when every replica has it or has a debt for it. Until then a majority may
//! show it to readers while the last replica holds the older value, which would come back once the
//! write had expired or been evicted. So each batch of writes on a link is preceded by a *page*
//! that names them, so no node gets a write from its sidecar without the page.
//!
//! A page is not removed when its writes are finished. Its number is then free, and a later page
//! overwrites it. `recovery::journals` reads the pages.

use std::cell::{RefCell, RefMut};
use std::rc::{Rc, Weak};
use std::sync::Arc;

use bytes::{Buf, BufMut};
use smallvec::SmallVec;

use super::keys::Mark;
use super::peers::Peer;
use super::version::Version;
use crate::clock::Timestamp;
use crate::cluster::{Board, Node, PageNumber, UnfinishedWrite};
use crate::protocol::{Key, Ttl};

/// Of pages and heartbeats. Other sidecars remove them within seconds of their writer's end, so
/// this only clears away what they could not reach.
pub const JOURNAL_TTL: Ttl = Ttl(Ttl::MAX_RELATIVE);

/// What a page has before each key: two numbers of its version, and its length.
const WRITE_HEAD: usize = 8 + 8 + 1;

/// One link's part of the journal.
pub struct Journal {
    board: Arc<Board>,
    /// Those of the first pages, which nearly every batch uses.
    keys: [Key; 4],
    /// The page that is the link's preface, if it still has one.
    last_page: RefCell<Weak<OpenPage>>,
}

struct OpenPage {
    node: Arc<Node>,
    number: PageNumber,
}

impl Drop for OpenPage {
    fn drop(&mut self) {
        self.node.open_pages().close(self.number);
    }
}

/// The pages that name one write, one for each node. They stay as they are until this is dropped,
/// which must not be before the write is finished.
#[derive(Default)]
pub struct Journaled(SmallVec<[Rc<OpenPage>; 3]>);

impl Journaled {
    /// To be called before the write is queued on the peer's link.
    #[inline]
    pub fn add(&mut self, peer: &Peer, key: &Key, version: Version) {
        let preface = peer.link.preface(WRITE_HEAD + key.as_bytes().len());
        let last = peer.journal.last_page.borrow().upgrade().zip(preface);
        let (page, mut bytes) = last.unwrap_or_else(|| open_page(peer));
        put_write(&mut bytes, key, version);
        // A transaction's later version stands in for its earlier ones.
        match self.0.iter_mut().find(|earlier| earlier.node == page.node) {
            Some(earlier) => *earlier = page,
            None => self.0.push(page),
        }
    }
}

impl Journal {
    pub fn new(board: Arc<Board>) -> Self {
        let keys = std::array::from_fn(|number| Mark::Journal(board.id, PageNumber(number)).key());
        Self { board, keys, last_page: RefCell::default() }
    }
}

fn open_page(peer: &Peer) -> (Rc<OpenPage>, RefMut<'_, Vec<u8>>) {
    let (board, mut pages) = (&peer.journal.board, peer.node.open_pages());
    // Read under the lock, the time cannot be earlier than a heartbeat that has missed this page.
    let now = board.clock.now();
    let number = pages.open(now);
    drop(pages);
    let page = Rc::new(OpenPage { node: peer.node.clone(), number });
    peer.journal.last_page.replace(Rc::downgrade(&page));
    let known = peer.journal.keys.get(number.0).cloned();
    let key = known.unwrap_or_else(|| Mark::Journal(board.id, number).key());
    let mut bytes = peer.link.begin_preface(key, JOURNAL_TTL);
    bytes.put_u64(now.0);
    (page, bytes)
}

#[inline]
fn put_write(page: &mut Vec<u8>, key: &Key, version: Version) {
    let mut head = [key.as_bytes().len() as u8; WRITE_HEAD];
    let (time, count) = version.as_journaled();
    head[..8].copy_from_slice(&time.0.to_be_bytes());
    head[8..16].copy_from_slice(&count.to_be_bytes());
    page.extend_from_slice(&head);
    page.extend_from_slice(key.as_bytes());
}

/// The writes that a page names, up to its padding.
pub fn journaled_writes(mut page: &[u8]) -> impl Iterator<Item = (Key, UnfinishedWrite)> {
    let journaled_at = page.try_get_u64().ok().map(Timestamp);
    std::iter::from_fn(move || {
        let version = (Timestamp(page.try_get_u64().ok()?), page.try_get_u64().ok()?);
        let length = usize::from(page.try_get_u8().ok()?);
        let key = Key::new(page.split_off(..length)?)?;
        Some((key, UnfinishedWrite { version, journaled_at: journaled_at? }))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_is_spelled_the_same_in_every_release_and_is_read_as_far_as_it_is_whole() {
        let version = Version { count: 3, ..Version::plain(Timestamp(2), 9) };
        let keys = [&b"k"[..], &[b' '; Key::MAX_LEN]].map(|key| Key::new(key).unwrap());
        let mut page = 1_u64.to_be_bytes().to_vec();
        put_write(&mut page, &keys[0], version);
        assert_eq!(page, b"\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0\x02\0\0\0\0\0\0\0\x03\x01k");
        let first_end = page.len();
        put_write(&mut page, &keys[1], version);

        let write = UnfinishedWrite { version: (Timestamp(2), 3), journaled_at: Timestamp(1) };
        let writes = keys.map(|key| (key, write));
        for end in 0..=page.len() {
            let whole = usize::from(end >= first_end) + usize::from(end == page.len());
            assert_eq!(Vec::from_iter(journaled_writes(&page[..end])), writes[..whole]);
        }
        page.resize(1024, 0);
        assert_eq!(Vec::from_iter(journaled_writes(&page)), writes);
    }
}
