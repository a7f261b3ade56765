//! Short-lived marks by which sidecars that forward, and those that do not or have other old
//! servers, learn of each other.

use std::time::Duration;

use bytes::Bytes;

use super::state::ListId;
use crate::config::Migration;
use crate::pool::engine::Engine;
use crate::pool::keys::Mark;
use crate::pool::responder::Responder;
use crate::protocol::{Mode, Op, Reply, Store};

const TTL: Duration = Duration::from_secs(4);

/// Whether some sidecar does not forward to these old servers.
pub async fn is_split(engine: &Engine, migration: &Migration) -> bool {
    is_other_list_in_use(engine, migration).await || read(engine, Mark::Bypasser).await.is_some()
}

/// Says that this sidecar forwards. True if another does not, or to other servers.
pub async fn show_forwarding(engine: &Engine, migration: &Migration) -> bool {
    if is_other_list_in_use(engine, migration).await {
        leave(engine, Mark::Bypasser, Bytes::new()).await;
    }
    leave(engine, Mark::Forwarder, spelled(migration)).await;
    read(engine, Mark::Bypasser).await.is_some()
}

/// Tells those that forward that this sidecar does not. True if there are any.
pub async fn show_bypassing(engine: &Engine) -> bool {
    let is_split = read(engine, Mark::Forwarder).await.is_some();
    if is_split {
        leave(engine, Mark::Bypasser, Bytes::new()).await;
    }
    is_split
}

async fn is_other_list_in_use(engine: &Engine, migration: &Migration) -> bool {
    read(engine, Mark::Forwarder).await.is_some_and(|list| list != spelled(migration))
}

fn spelled(migration: &Migration) -> Bytes {
    ListId::of(migration).0.to_string().into()
}

async fn leave(engine: &Engine, mark: Mark, value: Bytes) {
    let (sign, now) =
        (Op::Store(Store::new(Mode::Set, value, 0, TTL.into())), engine.context.now());
    Responder::wait(|responder| engine.change(mark.key(), sign, responder, now)).await;
}

async fn read(engine: &Engine, mark: Mark) -> Option<Bytes> {
    if let Reply::Item(sign) = engine.fetch(mark.key()).await { Some(sign.value) } else { None }
}
