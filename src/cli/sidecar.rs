//! The sidecar through which a command changes the cluster.
//!
//! The admin port changes nothing, so such commands go to the nodes themselves, through a sidecar of
//! their own that serves no clients.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::spawn_local;
use tokio::time::timeout;

use super::Failure;
use crate::config::Config;
use crate::routing::PoolEntry;
use crate::sidecar::Sidecar;
use crate::sources::Sources;

/// For the sources, and then again for the nodes.
const START_WAIT: Duration = Duration::from_secs(10);

pub async fn start(config: &Config) -> io::Result<Sources> {
    let sources = Sources::start(config)?;
    let sidecar = sources.sidecar.clone();
    // It will not live long enough for a sweep or a copy.
    sidecar.begin_stop();
    spawn_local(async move { sidecar.supervise().await });
    // With a part of the list it would go to the wrong nodes.
    if timeout(START_WAIT, sources.open(START_WAIT * 2)).await.is_err() {
        return Err(io::Error::other("a source gives no list of nodes; see `memquorum status`"));
    }
    // If this runs out, the command says what is wrong.
    let _ = timeout(START_WAIT, sources.sidecar.started()).await;
    Ok(sources)
}

pub fn pool(sidecar: &Sidecar, name: &str) -> Result<Arc<PoolEntry>, Failure> {
    let entry = sidecar.pools().into_iter().find(|entry| entry.name == name);
    entry.ok_or_else(|| Failure::NoPool(name.into()))
}
