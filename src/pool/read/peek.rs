//! What a `get` would find, learnt without repairing the key or counting as a use of it.

use super::outline::Outline;
use super::reader::stands_as_it_is;
use crate::consensus::copy::{Copy, Entry};
use crate::consensus::presence::Presence;
use crate::consensus::transaction::{NO_MAJORITY, NO_NODE};
use crate::node::{Answer, Command, Want};
use crate::pool::context::Context;
use crate::pool::update::driver::observe;
use crate::protocol::{Failure, Key, Listed};

/// The item under `key`, for a list in which it is called `name`.
pub async fn peek(
    context: &Context,
    key: &Key,
    name: Key,
    outline: Outline,
) -> Result<Option<Listed>, Failure> {
    let copy = match outline {
        Outline::Missing => return Ok(None),
        Outline::Same { fingerprint, .. } => agreed_copy(context, key, fingerprint).await,
        Outline::Unsettled { .. } => None,
    };
    let copy = match copy {
        Some(copy) => Some(copy),
        None => winning_copy(context, key).await?,
    };
    let now = context.now();
    let live = copy
        .filter(|c| c.entry.is_live(now) && c.version.ballot.time >= context.flushes().floor(now));
    Ok(live.map(|Copy { entry: Entry { value, flags, token, expires, .. }, .. }| Listed {
        key: name,
        size: value.len(),
        flags,
        token,
        expires,
    }))
}

/// One replica is enough, as long as it still has the copy that all had.
async fn agreed_copy(context: &Context, key: &Key, fingerprint: u32) -> Option<Copy> {
    let peers = context.peers();
    let peer = peers.open_holders(key).next()?;
    peer.flush_check.send_if_due(&peer.link, context.now());
    match peer.link.ask(Command::Get(key, Want::EverythingQuietly)).await {
        Answer::Done(found) => Copy::decode_own(fingerprint, found.value)
            .filter(|copy| stands_as_it_is(copy, key, &peers.view, context, context.now())),
        _ => None,
    }
}

async fn winning_copy(context: &Context, key: &Key) -> Result<Option<Copy>, Failure> {
    let (_, attempt) = observe(context, key).await;
    if attempt.has_quorum && attempt.snapshot.presence != Presence::Unknown {
        Ok(attempt.snapshot.winner)
    } else {
        Err(if attempt.snapshot.answered() == 0 { NO_NODE } else { NO_MAJORITY })
    }
}
