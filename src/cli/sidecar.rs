//! The sidecar through which a command changes the cluster.
//!
//! The admin port has no authentication and changes nothing, so such commands go to the nodes
//! themselves, through a sidecar of their own that serves no clients.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::spawn_local;
use tokio::time::timeout;

use crate::clock::Clock;
use crate::config::Config;
use crate::discovery::Discovery;
use crate::node::TcpDialer;
use crate::sidecar::Sidecar;

/// For the sources, and then again for the nodes.
const START_WAIT: Duration = Duration::from_secs(10);

pub async fn start(config: &Config) -> io::Result<Sidecar> {
    let dialer = Arc::new(TcpDialer::default());
    dialer.configure(config.tls.as_ref(), config.auth.as_ref())?;
    let sidecar =
        Sidecar::new(config.engine.clone(), dialer.clone(), Clock::System, rand::random());
    // It will not live long enough for a sweep or a copy.
    sidecar.begin_stop();
    let (supervised, told) = (sidecar.clone(), sidecar.clone());
    spawn_local(async move { supervised.supervise().await });
    let discovery = Discovery::new(dialer, move |members| told.set_members(members));
    discovery.configure(&config.sources, config.engine.discovery_interval);
    // With a part of the list it would go to the wrong nodes.
    if timeout(START_WAIT, discovery.open(START_WAIT * 2)).await.is_err() {
        return Err(io::Error::other("a source gives no list of nodes; see `memquorum status`"));
    }
    // If this runs out, the command says what is wrong.
    let _ = timeout(START_WAIT, sidecar.started()).await;
    Ok(sidecar)
}
