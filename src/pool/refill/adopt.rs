//! Taking over a value that other software placed on a node that is not one of its replicas.

use futures_util::future::join_all;

use crate::consensus::copy::{Copy, foreign_ttl};
use crate::node::{Answer, Command, Condition, Want, Write};
use crate::pool::context::Context;
use crate::pool::peers::Peer;
use crate::protocol::Key;

/// If `holder`'s copy is foreign, gives it to the replicas that have none, and says so.
pub async fn adopt(context: &Context, key: &Key, holder: &Peer) -> bool {
    let answer = holder.link.ask(Command::Get(key, Want::EverythingQuietly)).await;
    let Answer::Done(found) = answer else { return false };
    if Copy::decode_own(found.flags, found.value.clone()).is_some() {
        return false;
    }
    let (peers, ttl) = (context.peers(), foreign_ttl(&found, context.now()));
    let write = Write { flags: found.flags, ..Write::mark(Condition::Missing, ttl, &found.value) };
    join_all(peers.open_holders(key).map(|peer| peer.link.ask(Command::Set(key, write)))).await;
    true
}
