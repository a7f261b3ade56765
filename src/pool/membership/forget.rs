//! An operator's word that nodes are gone for good, so that keys may move without them.

use bytes::Bytes;
use futures_util::future::join_all;

use crate::clock::Timestamp;
use crate::consensus::ledger::Ledger;
use crate::consensus::view::View;
use crate::pool::context::Context;
use crate::pool::marks::node_marks::{Delivery, Marks, write_ledger};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ForgetError {
    #[error("the sources still list {0}; remove it, or start an empty memcached in its place")]
    Listed(String),
    #[error("{0} still answers, so keys will move off it without help")]
    Answers(String),
    #[error("no keys are waiting to move off a node named {0:?}; see `memquorum status`")]
    Unknown(String),
    #[error("no node could be reached to record it")]
    Unrecorded,
}

/// Records it for all of the nodes or for none.
pub async fn forget(context: &Context, names: &[String]) -> Result<(), ForgetError> {
    let peers = context.peers();
    if peers.all_open().next().is_none() {
        return Err(ForgetError::Unrecorded);
    }
    let mut note = Ledger::default();
    for name in names {
        check(&peers.view, name)?;
        note.forget(name, context.now());
    }
    let text = Bytes::from(note.encode());
    let writes = peers.all_open().map(async |(_, peer)| {
        write_ledger(&peer.link, &Marks::default(), &note, &text, Timestamp::MAX).await
    });
    let is_recorded = join_all(writes).await.contains(&Delivery::Confirmed);
    if is_recorded { Ok(()) } else { Err(ForgetError::Unrecorded) }
}

fn check(view: &View, name: &str) -> Result<(), ForgetError> {
    if view.layout().nodes.contains_key(name) {
        Err(ForgetError::Listed(name.into()))
    } else if view.oldest_ring().ring.place_of(name).is_none() {
        Err(ForgetError::Unknown(name.into()))
    } else if view.reachable().any(|node| view[node].name == name) {
        Err(ForgetError::Answers(name.into()))
    } else {
        Ok(())
    }
}
