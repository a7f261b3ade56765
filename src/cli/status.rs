//! What `status` prints.

use super::table::{cell, printable, seconds, table};
use crate::admin::Report;
use crate::status::{
    MigrationState, MigrationStatus, NodeStatus, OldServerStatus, PoolStatus, SweepStatus,
};

pub fn describe(report: &Report) -> String {
    let cluster = &report.cluster;
    let mut text = String::new();
    let mut notes = Vec::new();
    if cluster.pools.len() > 1 {
        for pool in &cluster.pools {
            let nodes = Vec::from_iter(cluster.nodes.iter().filter(|node| node.pool == pool.name));
            text += &format!("{}{}", lines(pool_notes(pool)), node_tables(&nodes));
        }
        notes.push(format!("{}; memquorum {}", readiness(cluster.ready), report.version));
    } else {
        text += &node_tables(&Vec::from_iter(&cluster.nodes));
        let placement = placement(cluster.ready, cluster.replicas, &cluster.ring);
        notes.push(format!("{placement}; memquorum {}", report.version));
        notes.extend(cluster.sweep.iter().map(sweep_note));
        notes.extend(cluster.migration.iter().flat_map(migration_notes));
    }
    notes.extend(cluster.warnings.iter().map(|warning| format!("warning: {warning}")));
    text + &lines(notes)
}

fn lines(notes: Vec<String>) -> String {
    notes.iter().map(|note| printable(note) + "\n").collect()
}

fn readiness(is_ready: bool) -> &'static str {
    if is_ready { "ready" } else { "not ready" }
}

fn placement(is_ready: bool, replicas: usize, ring: &str) -> String {
    let copies = if replicas == 1 { "copy" } else { "copies" };
    format!("{}; {replicas} {copies} of each key; ring {ring}", readiness(is_ready))
}

fn pool_notes(pool: &PoolStatus) -> Vec<String> {
    let keys =
        if pool.prefixes.is_empty() { "all other keys".into() } else { pool.prefixes.join(" ") };
    let placement = placement(pool.ready, pool.replicas, &pool.ring);
    let mut notes = vec![format!("pool {} ({keys}): {placement}", pool.name)];
    notes.extend(pool.sweep.iter().map(sweep_note));
    notes.extend(pool.migration.iter().flat_map(migration_notes));
    notes
}

fn sweep_note(
    SweepStatus { targets, keys_total, keys_checked, keys_repaired }: &SweepStatus,
) -> String {
    let targets = targets.join(", ");
    format!(
        "sweep for {targets}: {keys_checked} of about {keys_total} keys checked, {keys_repaired} repaired"
    )
}

fn node_tables(nodes: &[&NodeStatus]) -> String {
    let heads =
        ["NODE", "ADDRESS", "ZONE", "STATE", "FOR", "LATENCY", "BACKLOG", "VERSION", "REASON"];
    let mut text = table(heads, nodes.iter().copied().map(node_row)) + "\n";
    let memory = Vec::from_iter(nodes.iter().copied().filter_map(memory_row));
    if !memory.is_empty() {
        let heads = ["NODE", "MEMORY", "LIMIT", "ITEMS", "EVICTIONS", "EVICTED AFTER"];
        text += &(table(heads, memory.into_iter()) + "\n");
    }
    text
}

fn memory_row(node: &NodeStatus) -> Option<[String; 6]> {
    let memory = node.memory.as_ref()?;
    let mebibytes = |bytes: u64| format!("{:.1}MiB", bytes as f64 / f64::from(1 << 20));
    Some([
        node.name.clone(),
        mebibytes(memory.bytes),
        mebibytes(memory.limit_bytes),
        memory.items.to_string(),
        memory.evictions.to_string(),
        cell(memory.evicted_age_seconds.map(seconds)),
    ])
}

fn migration_notes(migration: &MigrationStatus) -> impl Iterator<Item = String> {
    let server = |old: &OldServerStatus| {
        let OldServerStatus { address, keys_checked, keys_total, .. } = old;
        let progress = match migration.state {
            _ if old.stale => "stale".into(),
            _ if old.error.is_some() => "down".into(),
            MigrationState::Forwarding => "answers".into(),
            _ if old.copied => format!("{keys_checked} keys copied"),
            MigrationState::Complete => "nothing left to copy".into(),
            MigrationState::Copying if *keys_total == 0 => {
                "keys are copied as they are used".into()
            }
            _ => format!("{keys_checked} of about {keys_total} keys copied"),
        };
        format!("old server {address}: {progress}")
    };
    let switching = if migration.switching { ", and switching" } else { "" };
    let state = format!("migration: {}{switching}", migration.state.name());
    [state].into_iter().chain(migration.old_servers.iter().map(server))
}

fn node_row(node: &NodeStatus) -> [String; 9] {
    [
        if node.is_witness { format!("{} (witness)", node.name) } else { node.name.clone() },
        node.address.clone(),
        cell(node.zone.as_ref()),
        format!("{:?}", node.state).to_lowercase(),
        seconds(node.for_seconds),
        cell(node.latency_seconds.map(|latency| format!("{:.2}ms", latency * 1e3))),
        node.backlog.to_string(),
        cell(node.version.as_ref()),
        node.reason.clone().unwrap_or_default(),
    ]
}
