//! What a sweep does to the copies on one node, as they are.

use futures_util::future::join_all;

use crate::consensus::copy::ttl_to_keep;
use crate::consensus::fence::Fence;
use crate::node::{Answer, Command, Condition, Link, Want, Write};
use crate::pool::context::Context;
use crate::pool::marks::node_marks::found;
use crate::pool::read::outline::{Outline, by_size};
use crate::protocol::Key;

/// Removes a copy from a node that is not one of the key's replicas.
pub async fn remove(link: &Link, key: &Key) {
    if let Ok(Some(copy)) = found(link.ask(Command::Get(key, Want::FlagsAndCas)).await) {
        link.ask(Command::Delete(key, Some(copy.cas))).await;
    }
}

/// Stores again the copies that the node's fence lets through and the `next` would not, which gives
/// them new CAS values. Returns their bytes.
pub async fn renew(
    context: &Context,
    link: &Link,
    keys: &[Key],
    fence: &Fence,
    next: &Fence,
) -> u64 {
    let is_due = |key: &Key, cas: u64| (fence.limit(key)..next.limit(key)).contains(&cas);
    let keys: Vec<&Key> = keys.iter().filter(|key| fence.limit(key) < next.limit(key)).collect();
    let answers = join_all(keys.iter().map(|key| link.ask(Command::Get(key, Want::Outline)))).await;
    let due = keys.into_iter().zip(answers).filter_map(|(key, answer)| match answer {
        Answer::Done(copy) if is_due(key, copy.cas) => {
            Some((key, Outline::Unsettled { size: copy.size }))
        }
        _ => None,
    });
    let due: Vec<(&Key, Outline)> = due.collect();
    let renew_one = async |&(key, _): &(&Key, Outline)| {
        if let Answer::Done(copy) = link.ask(Command::Get(key, Want::EverythingQuietly)).await
            && is_due(key, copy.cas)
        {
            let ttl = ttl_to_keep(&copy, context.now());
            let write = Write::mark(Condition::Unchanged(copy.cas), ttl, &copy.value);
            link.ask(Command::Set(key, Write { flags: copy.flags, ..write })).await;
        }
    };
    for run in by_size(&due) {
        join_all(run.iter().map(renew_one)).await;
    }
    due.iter().map(|(_, outline)| outline.size()).sum()
}
