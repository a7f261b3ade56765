//! Repairing the keys of unfinished writes.

use std::rc::Rc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use tokio::time::sleep;

use crate::cluster::UnfinishedWrite;
use crate::metrics::Event;
use crate::protocol::Key;
use crate::replication::{Context, finish_write};

/// Each holds a value from every replica, of a size that is not known beforehand.
const KEYS_AT_ONCE: usize = 8;
const RETRY: Duration = Duration::from_millis(250);

/// Never returns.
pub async fn run(context: &Rc<Context>) {
    let unfinished = &context.board.unfinished;
    let finish = async |(key, write): (Key, UnfinishedWrite)| {
        if finish_write(context, &key).await {
            unfinished.remove(&key, write);
            context.meter.count(Event::FinishedWrite);
        }
    };
    loop {
        unfinished.noted.notified().await;
        // A dead sidecar has several watchers, which should not all start on the same keys.
        let mut writes = unfinished.all();
        writes.shuffle(&mut SmallRng::seed_from_u64(context.random()));
        stream::iter(writes).for_each_concurrent(KEYS_AT_ONCE, &finish).await;
        if !unfinished.is_empty() {
            sleep(RETRY).await;
            unfinished.noted.notify_one();
        }
    }
}
