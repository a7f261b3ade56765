//! An item on the first old server that holds the number of the era, for when the nodes cannot tell.
//!
//! Forwarding needs no node, and must not stop when the nodes do. But a sidecar that reaches none
//! cannot see a take-over announced. So it goes by this *permit*, which a take-over first
//! *withdraws* by storing its own era there. That also shows the take-over to a sidecar that finds
//! no mark on the nodes.

use super::old::{OldServers, ServerId, UNREACHABLE};
use super::state::{Era, Side};
use crate::config::DEFAULT_POOL;
use crate::protocol::{Delete, Failure, Fetch, Item, Key, Mode, Op, Reply, Store, Ttl};

/// That of the default pool. Another pool's is followed by a colon and its name.
const KEY: &str = "memquorum:forwarding";

pub fn is_its_key(key: &Key) -> bool {
    key.as_bytes().starts_with(KEY.as_bytes())
}

async fn run(old: &OldServers, op: Op) -> Option<Reply> {
    let key = match old.settings.to.as_str() {
        DEFAULT_POOL => KEY.into(),
        pool => format!("{KEY}:{pool}"),
    };
    Some(old[ServerId(0)].run(&Key::new(key.as_bytes())?, &op).await)
}

async fn fetch(old: &OldServers, wants_token: bool) -> Option<Reply> {
    run(old, Op::Fetch(Fetch { wants_token, ..Fetch::default() })).await
}

/// An earlier release withdraws it with a word, which stands for the first take-over.
fn era_of(permit: &Item) -> Era {
    Era(str::from_utf8(&permit.value).ok().and_then(|number| number.parse().ok()).unwrap_or(1))
}

/// The era that it names. `None` if the server has no such item.
pub async fn read(old: &OldServers) -> Result<Option<Era>, Failure> {
    match fetch(old, false).await {
        Some(Reply::Item(permit)) => Ok(Some(era_of(&permit))),
        Some(Reply::NotFound) => Ok(None),
        _ => Err(UNREACHABLE),
    }
}

/// The era in which it lets the old servers answer, if it does.
pub async fn granted_era(old: &OldServers) -> Option<Era> {
    read(old).await.ok()?.filter(|era| era.side() == Side::OldServers)
}

/// `is_open` is asked after the item is read, so a permit that was withdrawn is never put back.
pub async fn grant(old: &OldServers, era: Era, is_open: impl AsyncFnOnce() -> bool) {
    // A proxy may route no `gets`, which only a permit from an earlier era needs.
    let (mode, cas) = match fetch(old, false).await {
        Some(Reply::NotFound) => (Mode::Add, None),
        Some(Reply::Item(permit)) if era_of(&permit) != era => {
            let Some(Reply::Item(permit)) = fetch(old, true).await else { return };
            (Mode::Set, Some(permit.token))
        }
        _ => return,
    };
    if is_open().await {
        let store = Store::new(mode, era.0.to_string().into(), 0, Ttl::FOREVER);
        run(old, Op::Store(Store { cas, ..store })).await;
    }
}

/// A server that does not answer cannot keep the nodes from taking over, so this may fail, and is
/// repeated for as long as the nodes answer.
pub async fn withdraw(old: &OldServers, taken_over: Era) {
    let number = taken_over.0.to_string().into();
    run(old, Op::Store(Store::new(Mode::Set, number, 0, Ttl::FOREVER))).await;
}

/// For going back, which has begun `era`. No sidecar may be running to grant the next permit, and
/// none can replace the item through a proxy that routes no `cas`.
pub async fn remove_earlier(old: &OldServers, era: Era) {
    if read(old).await.is_ok_and(|named| named.is_some_and(|named| named < era)) {
        run(old, Op::Delete(Delete::default())).await;
    }
}
