//! Repairing the keys of unfinished writes.

use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use tokio::time::sleep;

use crate::metrics::Event;
use crate::protocol::Key;
use crate::replication::{Context, Outline, by_size, finish_write, outline};

/// The keys that are compared in one round trip.
const BATCH: usize = 256;
const RETRY: Duration = Duration::from_millis(250);

/// Never returns.
pub async fn run(context: &Rc<Context>) {
    let unfinished = &context.board.unfinished;
    loop {
        unfinished.noted.notified().await;
        // A dead sidecar has several watchers, which should not all start on the same keys.
        let mut writes = unfinished.all();
        writes.shuffle(&mut SmallRng::seed_from_u64(context.random()));
        for batch in writes.chunks(BATCH) {
            let keys = Vec::from_iter(batch.iter().map(|(key, _)| key.clone()));
            let failed = finish(context, &keys).await;
            for (key, write) in batch.iter().filter(|(key, _)| !failed.contains(&key)) {
                unfinished.remove(key, *write);
                context.meter.count(Event::FinishedWrite);
            }
        }
        if !unfinished.is_empty() {
            sleep(RETRY).await;
            unfinished.noted.notify_one();
        }
    }
}

/// Most of these writes did reach every replica, so fingerprints are compared before any value is
/// read. Returns the keys that could not be repaired.
async fn finish<'a>(context: &Rc<Context>, keys: &'a [Key]) -> Vec<&'a Key> {
    let peers = context.peers();
    let mut outlines = outline(context, keys).await;
    // A replica that was not asked needs a debt, whatever the others hold.
    outlines.retain(|(key, outline)| {
        matches!(outline, Outline::Unsettled { .. })
            || peers.view.replicas(key).iter().any(|replica| peers.open(replica.node).is_none())
    });
    let mut failed = Vec::new();
    for run in by_size(&outlines) {
        let repair = async |&(key, _): &(&'a Key, Outline)| {
            (!finish_write(context, key).await).then_some(key)
        };
        failed.extend(join_all(run.iter().map(repair)).await.into_iter().flatten());
    }
    failed
}
