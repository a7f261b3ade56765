//! An item on the first old server that says that the old servers answer.
//!
//! Forwarding needs no node, and must not stop when the nodes do. But a sidecar that reaches none
//! cannot see a take-over announced. So it goes by this item, which a take-over withdraws first.

use super::old::{OldServers, ServerId};
use super::state::{Era, Side};
use crate::protocol::{Fetch, Item, Key, Mode, Op, Reply, Store, Ttl};

const KEY: &[u8] = b"memquorum:forwarding";
const WITHDRAWN: &str = "no";

pub fn is_its_key(key: &Key) -> bool {
    key.as_bytes() == KEY
}

async fn run(old: &OldServers, op: Op) -> Option<Reply> {
    Some(old[ServerId(0)].run(&Key::new(KEY)?, &op).await)
}

async fn fetch(old: &OldServers, wants_token: bool) -> Option<Reply> {
    run(old, Op::Fetch(Fetch { wants_token, ..Fetch::default() })).await
}

fn era_of(permit: &Item) -> Option<Era> {
    let era = Era(str::from_utf8(&permit.value).ok()?.parse().ok()?);
    (era.side() == Side::OldServers).then_some(era)
}

/// The era for which it stands, if it does.
pub async fn read(old: &OldServers) -> Option<Era> {
    if let Reply::Item(permit) = fetch(old, false).await? { era_of(&permit) } else { None }
}

/// `is_open` is asked after the item is read, so a permit that was withdrawn is never put back.
pub async fn grant(old: &OldServers, era: Era, is_open: impl AsyncFnOnce() -> bool) {
    // A proxy may route no `gets`, which only a permit from an earlier era needs.
    let (mode, cas) = match fetch(old, false).await {
        Some(Reply::NotFound) => (Mode::Add, None),
        Some(Reply::Item(permit)) if era_of(&permit) != Some(era) => {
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
pub async fn withdraw(old: &OldServers) {
    run(old, Op::Store(Store::new(Mode::Set, WITHDRAWN.into(), 0, Ttl::FOREVER))).await;
}
