//! How a sidecar ends: its clients are passed on or let go, and its writes are finished.

use std::time::Duration;

use tokio::time::{Instant, sleep, timeout, timeout_at};
use tracing::{info, warn};

use super::hand_over::Successor;
use super::threads::Threads;
use crate::metrics::Event;
use crate::node::is_reading_lists;
use crate::server::Ending;
use crate::sidecar::Sidecar;
use crate::timing::INDEX_WINDOW;

/// With no successor, open connections are served this much longer, so that page views can finish.
const GRACE: Duration = Duration::from_secs(2);
/// That ends early once no client has sent anything for this long.
const QUIET: Duration = Duration::from_secs(1);
/// How long a stopping sidecar goes on replaying missed writes.
const RECOVERY_WAIT: Duration = Duration::from_secs(2);
/// How long a client may take over its replies, while all the others wait for this process to end.
const STRAGGLER_WAIT: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(5);

pub async fn stop(
    sidecar: &Sidecar,
    threads: &Threads,
    successor: Option<Successor>,
    limit: Duration,
) {
    let deadline = Instant::now() + limit;
    sidecar.begin_stop();
    let connections = threads.connections();
    let is_awaited = successor.as_ref().is_some_and(|successor| successor.comes_later);
    if let Some(successor) = successor {
        info!(connections, "handing over to the next sidecar");
        let patience = if is_awaited { limit.min(STRAGGLER_WAIT) } else { limit };
        // Under systemd, page views have had their time already.
        let tls_grace = if is_awaited { Duration::ZERO } else { GRACE.min(limit / 2) };
        threads.end_connections(Ending::HandOver, tls_grace);
        let _ = timeout(patience, pass_clients_on(threads, successor)).await;
    } else {
        info!(connections, "draining");
        let_page_views_finish(sidecar, threads, limit).await;
        threads.end_connections(Ending::Close, Duration::ZERO);
        until(deadline, || threads.connections() == 0).await;
    }
    if let connections @ 1.. = threads.connections() {
        let why =
            if is_awaited { "the other clients are waiting" } else { "drain_timeout has passed" };
        warn!(connections, "{why}; closing connections that await replies");
    }
    finish_work(sidecar, deadline, if is_awaited { Duration::ZERO } else { RECOVERY_WAIT }).await;
}

async fn pass_clients_on(threads: &Threads, successor: Successor) {
    loop {
        sleep(POLL).await;
        let is_last = threads.connections() == 0;
        if let Err(error) = successor.send(&threads.take_paused()).await {
            return warn!("cannot pass the clients on, so they have to reconnect: {error}");
        }
        if is_last {
            return;
        }
    }
}

pub async fn let_page_views_finish(sidecar: &Sidecar, threads: &Threads, limit: Duration) {
    let received = || sidecar.totals().event(Event::BytesRead);
    let (mut bytes, mut heard_at) = (received(), Instant::now());
    let is_over = || {
        if std::mem::replace(&mut bytes, received()) != bytes {
            heard_at = Instant::now();
        }
        threads.connections() == 0 || heard_at.elapsed() >= QUIET
    };
    until(Instant::now() + GRACE.min(limit / 2), is_over).await;
}

async fn finish_work(sidecar: &Sidecar, deadline: Instant, recovery_wait: Duration) {
    if !until(deadline, || !sidecar.has_trailing_writes()).await {
        warn!("drain_timeout has passed; a slow node may miss the last writes");
    }
    // What the nodes missed is known best here. Afterwards only its debt in the ledger tells of it.
    let backlog = || sidecar.status().nodes.iter().map(|node| node.backlog).sum::<usize>();
    if !until(deadline.min(Instant::now() + recovery_wait), || backlog() == 0).await {
        info!(keys = backlog(), "leaving missed writes for a sweep to repair");
    }
    if !until(Instant::now() + INDEX_WINDOW, || sidecar.has_handed_over()).await {
        info!("the nodes do not answer, so the key index may lack the newest keys");
    }
    if !until(deadline, || !is_reading_lists()).await {
        warn!("drain_timeout has passed; leaving a node's list of keys unread");
    }
}

/// Whether `done` came to hold in time.
pub async fn until(deadline: Instant, mut done: impl FnMut() -> bool) -> bool {
    let poll = async {
        while !done() {
            sleep(POLL).await;
        }
    };
    timeout_at(deadline, poll).await.is_ok()
}
