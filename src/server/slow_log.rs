//! Logs slow requests, with what they waited for and without their keys.

use std::sync::Mutex;
use std::time::Duration;

use tokio::time::Instant;
use tracing::info;

use crate::metrics::{Command, Event};
use crate::pool::context::Context;
use crate::pool::keys::key_on_nodes;
use crate::protocol::Key;
use crate::sync::lock;

/// For the whole sidecar.
const ONE_LINE_EVERY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct SlowLog(Mutex<LastLine>);

#[derive(Default)]
struct LastLine {
    at: Option<Instant>,
    /// Slow requests since then.
    unlogged: u64,
}

impl SlowLog {
    #[cold]
    pub fn note(&self, context: &Context, command: Command, key: Option<&Key>, took: Duration) {
        context.meter.count(Event::SlowRequest);
        let key = key.cloned().map(key_on_nodes);
        let phase = key.as_ref().and_then(|key| context.slow_phases.take(key, took));
        let mut last = lock(&self.0);
        if last.at.is_some_and(|at| at.elapsed() < ONE_LINE_EVERY) {
            last.unlogged += 1;
            return;
        }
        let unlogged = std::mem::take(&mut last.unlogged);
        last.at = Some(Instant::now());
        drop(last);
        let node = slowest_node(context, key.as_ref(), took);
        let phase = match (phase, command) {
            (Some(phase), _) => phase,
            (None, Command::Flush) => "flush",
            (None, Command::Get) if node.is_some() => "read",
            (None, Command::Set) if node.is_some() => "write",
            (None, _) => "queue",
        };
        let (command, took_ms) = (command.name(), took.as_millis() as u64);
        let view = &context.peers().view;
        info!(
            command,
            took_ms,
            phase,
            pool = view.settings.log_name(),
            node,
            unlogged,
            "a request was slow"
        );
    }
}

/// The replica that has kept a command waiting longest, if that was for a good part of the request.
fn slowest_node(context: &Context, key: Option<&Key>, took: Duration) -> Option<String> {
    let view = &context.peers().view;
    let nodes: Vec<_> = match key {
        Some(key) => view.replicas(key).iter().map(|replica| replica.node).collect(),
        None => view.ids().collect(),
    };
    let waits = nodes.into_iter().map(|node| (view.node(node).wait_within(took), &view[node].name));
    waits.max().filter(|(wait, _)| *wait * 8 >= took).map(|(_, name)| name.clone())
}
