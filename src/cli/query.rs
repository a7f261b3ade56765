//! `status` and `inspect`, which ask a running sidecar over its admin port.

use std::error::Error;
use std::io;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Empty, Limited};
use humantime::format_duration;
use hyper::Request;
use hyper::header::HOST;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep, timeout};

use super::table::{cell, printable, seconds, table};
use super::{inspect, print};
use crate::admin::Report;
use crate::causes;
use crate::node::Address;
use crate::protocol::Key;
use crate::status::{
    CopyReport, MigrationState, MigrationStatus, NodeState, NodeStatus, OldServerStatus,
};

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY: usize = 16 << 20;
const POLL: Duration = Duration::from_millis(100);

pub async fn status(address: &Address, json: bool, check: bool) -> io::Result<()> {
    let report = show(address, json, "/status", describe).await?;
    if check && !report.cluster.ready {
        return Err(io::Error::other("the sidecar is not ready"));
    }
    Ok(())
}

/// Prints the last status that it got. A sidecar that does not answer may be restarting, so it is
/// asked again.
pub async fn wait_until_up(address: &Address, json: bool, longest: Duration) -> io::Result<()> {
    let started = Instant::now();
    let mut last = Err(io::Error::other(format!("the sidecar at {address} does not answer")));
    let poll = async {
        loop {
            let waited = started.elapsed();
            last = ask::<Report>(address, "/status").await;
            if last.as_ref().is_ok_and(|(report, _)| is_all_up(report, waited)) {
                return;
            }
            sleep(POLL).await;
        }
    };
    let outcome = timeout(longest, poll).await;
    let (report, body) = last?;
    print(if json { body } else { describe(&report).into() })?;
    let longest = format_duration(longest);
    outcome.map_err(|_| io::Error::other(format!("not every node was seen up within {longest}")))
}

/// A node that was restarted just before the wait began is still shown as up, until the sidecar
/// next looks at it.
fn is_all_up(report: &Report, waited: Duration) -> bool {
    let is_up = |node: &NodeStatus| {
        let is_fresh = node.checked_seconds_ago.is_some_and(|age| age < waited.as_secs_f64());
        node.state == NodeState::Up && is_fresh
    };
    report.cluster.ready && report.cluster.nodes.iter().all(is_up)
}

pub async fn inspect(address: &Address, json: bool, key: &Key) -> io::Result<()> {
    let path = format!("/copies/{}", percent_encode(key.as_bytes(), NON_ALPHANUMERIC));
    show(address, json, &path, |copies: &Vec<CopyReport>| inspect::describe(copies)).await?;
    Ok(())
}

async fn show<T: DeserializeOwned>(
    address: &Address,
    json: bool,
    path: &str,
    describe: impl Fn(&T) -> String,
) -> io::Result<T> {
    let (answer, body) = ask(address, path).await?;
    print(if json { body } else { describe(&answer).into() })?;
    Ok(answer)
}

async fn ask<T: DeserializeOwned>(address: &Address, path: &str) -> io::Result<(T, Bytes)> {
    let ask = async {
        let body =
            timeout(TIMEOUT, get(address, path)).await.map_err(|_| "it does not answer")??;
        Ok((serde_json::from_slice(&body)?, body))
    };
    ask.await.map_err(|error: Box<dyn Error>| {
        io::Error::other(format!(
            "cannot ask the sidecar at {address}: {}; \
             give its admin address with --admin-listen or --config",
            printable(&causes::describe(&*error))
        ))
    })
}

async fn get(address: &Address, path: &str) -> Result<Bytes, Box<dyn Error>> {
    // The routes about keys take only some names as the host, and this one always.
    let request = Request::get(format!("http://{address}{path}")).header(HOST, "localhost");
    let client = Client::builder(TokioExecutor::new()).build_http();
    let response = client.request(request.body(Empty::<Bytes>::new())?).await?;
    if !response.status().is_success() {
        return Err(format!("it answered {}", response.status()).into());
    }
    let body = Limited::new(response.into_body(), MAX_REPLY).collect().await;
    Ok(body.map_err(|error| error.to_string())?.to_bytes())
}

fn describe(report: &Report) -> String {
    let cluster = &report.cluster;
    let heads =
        ["NODE", "ADDRESS", "ZONE", "STATE", "FOR", "LATENCY", "BACKLOG", "VERSION", "REASON"];
    let mut notes = vec![format!(
        "{}; {} copies of each key; ring {}; memquorum {}",
        if cluster.ready { "ready" } else { "not ready" },
        cluster.replicas,
        cluster.ring,
        report.version,
    )];
    notes.extend(cluster.sweep.iter().map(|sweep| {
        format!(
            "sweep for {}: {} of about {} keys checked, {} repaired",
            sweep.targets.join(", "),
            sweep.keys_checked,
            sweep.keys_total,
            sweep.keys_repaired,
        )
    }));
    notes.extend(cluster.migration.iter().flat_map(migration_notes));
    notes.extend(cluster.warnings.iter().map(|warning| format!("warning: {warning}")));
    let notes: String = notes.iter().map(|note| printable(note) + "\n").collect();
    let memory_heads = ["NODE", "MEMORY", "LIMIT", "ITEMS", "EVICTIONS", "EVICTED AFTER"];
    let memory: Vec<_> = cluster.nodes.iter().filter_map(memory_row).collect();
    let memory = if memory.is_empty() {
        String::new()
    } else {
        table(memory_heads, memory.into_iter()) + "\n"
    };
    format!("{}\n{memory}{notes}", table(heads, cluster.nodes.iter().map(node_row)))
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
        node.name.clone(),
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
