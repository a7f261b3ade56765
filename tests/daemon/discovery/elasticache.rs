//! The real SDK, against a server that answers `DescribeCacheClusters` as the API reference says.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::{Arc, Mutex};

use super::{FAILING, ONE_NODE, SETTINGS, addresses, follows_its_source, wait_for_source_error};
use crate::rig::{Memcached, Proxy, fake_server};

#[derive(Clone)]
enum Answer {
    Cluster { engine: &'static str, nodes: Vec<SocketAddr> },
    Error(u16, &'static str),
    HangUp,
    Silence,
}

fn cluster(nodes: &[Memcached]) -> Answer {
    Answer::Cluster { engine: "memcached", nodes: nodes.iter().map(|node| node.address).collect() }
}

fn start(first: Answer) -> (Proxy, impl Fn(Answer)) {
    let answer = Arc::new(Mutex::new(first));
    let shared = Arc::clone(&answer);
    let address = fake_server(move |stream| {
        let form = read_form(stream)?;
        let answer = shared.lock().unwrap().clone();
        let (code, body) = match answer {
            Answer::Cluster { engine, nodes } => (200, page(&form, engine, &nodes)),
            Answer::Error(code, name) => (code, error(name)),
            Answer::HangUp => return Ok(()),
            Answer::Silence => return stream.read_to_end(&mut Vec::new()).map(drop),
        };
        let head = format!("Content-Type: text/xml\r\nContent-Length: {}", body.len());
        let response = format!("HTTP/1.1 {code} -\r\n{head}\r\nConnection: close\r\n\r\n{body}");
        stream.get_mut().write_all(response.as_bytes())
    });
    let mut proxy = Proxy::with_config(&format!(
        "{SETTINGS}[[source]]\nkind = 'elasticache'\nregion = 'eu-west-1'\n\
         cluster_id = 'sessions'\nendpoint_url = 'http://{address}'"
    ));
    // On a busy machine, setting up the SDK can outlast the wait at start-up.
    proxy.allow("no answer yet; starting without this source");
    (proxy, move |next| *answer.lock().unwrap() = next)
}

/// The fields of a signed `DescribeCacheClusters` request for the cluster.
fn read_form(stream: &mut BufReader<TcpStream>) -> io::Result<Vec<String>> {
    let head = stream.lines().map_while(Result::ok).take_while(|line| !line.is_empty());
    let head = Vec::from_iter(head.map(|line| line.to_lowercase()));
    let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    let mut body = String::new();
    stream.take(length.ok_or(io::ErrorKind::UnexpectedEof)?).read_to_string(&mut body)?;
    assert!(head.iter().any(|line| line.contains("/eu-west-1/elasticache/aws4_request")));
    assert!(body.contains("Action=DescribeCacheClusters") && body.contains("ClusterId=sessions"));
    Ok(body.split('&').map(String::from).collect())
}

/// Two nodes to a page, each page with another that is still being created.
fn page(form: &[String], engine: &str, nodes: &[SocketAddr]) -> String {
    let first = form.iter().find_map(|field| field.strip_prefix("Marker=")?.parse().ok());
    let (first, next) = first.map_or((0, 2), |first| (first, first + 2));
    let node = |at: &SocketAddr| {
        format!(
            "<CacheNode><CacheNodeStatus>available</CacheNodeStatus><Endpoint><Address>{}</Address>\
             <Port>{}</Port></Endpoint>\
             <CustomerAvailabilityZone>eu-west-1b</CustomerAvailabilityZone></CacheNode>",
            at.ip(),
            at.port()
        )
    };
    let mut listed: String = nodes.iter().skip(first).take(2).map(node).collect();
    listed += "<CacheNode><CacheNodeStatus>creating</CacheNodeStatus></CacheNode>";
    if !form.iter().any(|field| field == "ShowCacheNodeInfo=true") {
        listed.clear();
    }
    let marker =
        if next < nodes.len() { format!("<Marker>{next}</Marker>") } else { String::new() };
    format!(
        "<DescribeCacheClustersResponse xmlns=\"http://elasticache.amazonaws.com/doc/2015-02-02/\">\
         <DescribeCacheClustersResult>{marker}<CacheClusters><CacheCluster>\
         <CacheClusterId>sessions</CacheClusterId><Engine>{engine}</Engine>\
         <CacheNodes>{listed}</CacheNodes></CacheCluster></CacheClusters>\
         </DescribeCacheClustersResult></DescribeCacheClustersResponse>"
    )
}

fn error(code: &str) -> String {
    format!(
        "<ErrorResponse><Error><Type>Sender</Type><Code>{code}</Code>\
         <Message>first line\nERROR second line</Message></Error></ErrorResponse>"
    )
}

#[test]
fn nodes_come_and_go_and_the_api_fails_with_no_client_error() {
    let nodes = Memcached::cluster(4);
    let (mut proxy, answer) = start(cluster(&nodes[..3]));
    proxy.expect_warning("losing zone eu-west-1b");
    follows_its_source(proxy, &nodes, |listed| answer(listed.map_or(Answer::HangUp, cluster)));
}

#[test]
fn each_failure_has_its_own_message_and_the_nodes_stay_with_their_zones() {
    let nodes = Memcached::cluster(1);
    let (mut proxy, answer) = start(cluster(&nodes));
    proxy.settle_on(&addresses(&nodes));
    proxy.expect_warning(ONE_NODE);
    proxy.allow(FAILING);
    for (failure, message) in [
        (Answer::Error(404, "CacheClusterNotFound"), "cluster sessions was not found"),
        (Answer::Cluster { engine: "redis", nodes: Vec::new() }, "cluster sessions runs redis"),
        (Answer::Error(403, "AccessDenied"), "IAM action elasticache:DescribeCacheClusters"),
        (Answer::Error(400, "Throttling"), "throttled"),
        (Answer::Error(403, "InvalidClientTokenId"), "refused the credentials"),
        (Answer::Error(500, "InternalFailure"), "answered InternalFailure"),
        (Answer::Silence, "timed out"),
    ] {
        answer(failure);
        wait_for_source_error(&proxy, message);
    }
    proxy.settle_on(&addresses(&nodes));
    assert_eq!(proxy.status()["nodes"][0]["zone"], "eu-west-1b");
}
