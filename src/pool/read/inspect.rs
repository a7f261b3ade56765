//! Each replica's copy of one key, for an operator.

use crate::consensus::copy::{Copy, Kind};
use crate::consensus::replica_state::ReplicaState;
use crate::consensus::snapshot::Snapshot;
use crate::consensus::version::Version;
use crate::consensus::view::NodeId;
use crate::node::Found;
use crate::pool::context::Context;
use crate::pool::update::driver::observe;
use crate::protocol::Key;
use crate::status::CopyReport;

/// Changes nothing on the nodes.
pub async fn inspect(context: &Context, key: &Key) -> Vec<CopyReport> {
    let (peers, attempt) = observe(context, key).await;
    let (view, snapshot) = (&peers.view, &attempt.snapshot);
    let is_leftover = |node: NodeId, found: &Found| {
        let copy = Copy::decode(found, snapshot.now);
        copy.entry.kind == Kind::Value && copy.version.ballot.time < view[node].gained_at(key)
    };
    let describe = |node: NodeId| {
        let held = snapshot.iter().map(|(_, held)| held).find(|held| held.replica.node == node);
        let report = match held {
            Some(ReplicaState { found: Some(found), .. })
                if found.cas < view[node].fence.limit(key) || is_leftover(node, found) =>
            {
                CopyReport { state: "fenced".into(), ..CopyReport::default() }
            }
            Some(held) => report(held, snapshot),
            None => CopyReport { state: "unreachable".into(), ..CopyReport::default() },
        };
        CopyReport { node: view[node].name.clone(), pool: view.settings.name.clone(), ..report }
    };
    view.replicas(key).iter().map(|replica| describe(replica.node)).collect()
}

fn report(held: &ReplicaState, snapshot: &Snapshot) -> CopyReport {
    let Some(found) = &held.found else {
        return CopyReport { state: "missing".into(), ..CopyReport::default() };
    };
    let copy = Copy::decode(found, snapshot.now);
    let state = match copy.entry.kind {
        // A placeholder holds only a promise.
        _ if copy.version == Version::NONE => "missing",
        Kind::Value if copy.version.ballot.time < snapshot.floor() => "flushed",
        Kind::Value if copy.entry.is_gone(snapshot.now) => "expired",
        Kind::Value if copy.is_header_only => "header",
        Kind::Value if copy.is_foreign() => "foreign",
        Kind::Value => "value",
        _ => "tombstone",
    };
    let value = Some(&copy.entry).filter(|entry| entry.kind == Kind::Value);
    CopyReport {
        state: state.into(),
        newest: snapshot.winner.is_some() && held.version() == snapshot.newest(),
        version: (!copy.is_foreign()).then(|| copy.version.to_string()),
        cas: value.map(|entry| entry.token.0),
        flags: value.map(|entry| entry.flags),
        size: value.filter(|_| !copy.is_header_only).map(|entry| entry.value.len()),
        ttl: value.map_or(found.ttl, |entry| entry.seconds_left(snapshot.now)),
        ..CopyReport::default()
    }
}
