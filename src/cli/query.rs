//! `status` and `inspect`, which ask a running sidecar over its admin port.

use std::error::Error;
use std::io;
use std::time::Duration;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http_body_util::{BodyExt, Empty, Limited};
use humantime::format_duration;
use hyper::header::{AUTHORIZATION, HOST};
use hyper::{Request, StatusCode};
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep, timeout};

use super::status::describe;
use super::table::printable;
use super::{inspect, print};
use crate::admin::Report;
use crate::causes;
use crate::node::Address;
use crate::protocol::Key;
use crate::status::{CopyReport, NodeState, NodeStatus};

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY: usize = 16 << 20;
const LOGIN: &str = "MEMQUORUM_LOGIN";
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
    let mut request = Request::get(format!("http://{address}{path}")).header(HOST, "localhost");
    if let Ok(login) = std::env::var(LOGIN) {
        request = request.header(AUTHORIZATION, format!("Basic {}", STANDARD.encode(login)));
    }
    let client = Client::builder(TokioExecutor::new()).build_http();
    let response = client.request(request.body(Empty::<Bytes>::new())?).await?;
    if response.status() == StatusCode::UNAUTHORIZED {
        return Err(format!("it wants a login, so put a valid user:password in {LOGIN}").into());
    }
    if !response.status().is_success() {
        return Err(format!("it answered {}", response.status()).into());
    }
    let body = Limited::new(response.into_body(), MAX_REPLY).collect().await;
    Ok(body.map_err(|error| error.to_string())?.to_bytes())
}
