//! How loaders speak HTTP: connections, encodings and certificates.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use flate2::Compression;
use flate2::read::{GzEncoder, ZlibEncoder};
use memquorum::node::tls::{certificates, private_key};
use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::rustls::{ServerConfig, ServerConnection, StreamOwned};

use crate::rig::{Authority, Memcached, Proxy, fake_server, memquorum, static_source};

/// Answers requests by the key after `p:`, until the connection closes.
fn serve(stream: impl Read + Write) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    for served in 0.. {
        let lines = (&mut stream).lines().map_while(Result::ok);
        let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
        let Some(key) = head.first().and_then(|line| line.split([' ', 'A']).nth(2)) else { break };
        let (text, level, mut body) = (&b"the value"[..], Compression::fast(), Vec::new());
        let (encoding, mut source): (_, Box<dyn Read>) = match key {
            "hang-up" if served > 0 => break,
            "gzip" => ("gzip", Box::new(GzEncoder::new(text, level))),
            "deflate" => ("identity, Deflate", Box::new(ZlibEncoder::new(text, level))),
            "bomb" => ("gzip", Box::new(GzEncoder::new(io::repeat(0).take(4 << 20), level))),
            "cut" => ("gzip", Box::new(GzEncoder::new(text, level).take(15))),
            "brotli" => ("br", Box::new(text)),
            _ => ("identity", Box::new(text)),
        };
        source.read_to_end(&mut body)?;
        let (status, length) = (if key == "absent" { 404 } else { 200 }, body.len());
        let head = format!(
            "HTTP/1.1 {status} -\r\nContent-Encoding: {encoding}\r\nContent-Length: {length}\r\n\r\n"
        );
        stream.get_mut().write_all(&[head.as_bytes(), &body].concat())?;
    }
    Ok(())
}

/// Also gives the count of its connections.
fn plain_origin() -> (SocketAddr, Arc<AtomicUsize>) {
    let connections = Arc::<AtomicUsize>::default();
    let count = Arc::clone(&connections);
    let address = fake_server(move |stream| {
        count.fetch_add(1, SeqCst);
        serve(stream.get_mut())
    });
    (address, connections)
}

fn secure_origin(authority: &Authority) -> SocketAddr {
    let chain = certificates(&authority.file("leaf.pem")).unwrap();
    let key = private_key(&authority.file("leaf.key")).unwrap();
    let config = ServerConfig::builder_with_provider(aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
    let config = Arc::new(config.unwrap());
    fake_server(move |stream| {
        let connection = ServerConnection::new(Arc::clone(&config)).unwrap();
        serve(StreamOwned::new(connection, stream.get_ref().try_clone()?))
    })
}

fn loader(origin: &str) -> String {
    format!("[[loader]]\nprefix = 'p:'\nurl = '{origin}/{{key}}'\ntimeout = '20s'\n")
}

#[test]
fn loads_share_a_connection_and_outlast_its_end() {
    let (nodes, (origin, connections)) = (Memcached::cluster(1), plain_origin());
    let proxy = Proxy::start(&nodes, &loader(&format!("http://{origin}")));
    let mut client = proxy.client();
    assert_eq!(client.get("p:absent"), None);
    assert!((0..20).all(|i| client.get(&format!("p:{i}")).is_some()));
    assert_eq!(connections.load(SeqCst), 1);
    assert_eq!(client.get("p:hang-up").unwrap(), "the value");
}

#[test]
fn a_compressed_body_is_stored_decoded_or_not_at_all() {
    let (nodes, (origin, _)) = (Memcached::cluster(1), plain_origin());
    let mut proxy = Proxy::start(&nodes, &loader(&format!("http://{origin}")));
    let mut client = proxy.client();
    for key in ["p:gzip", "p:deflate"] {
        assert_eq!(client.get(key).unwrap(), "the value");
    }
    for key in ["p:bomb", "p:cut", "p:brotli"] {
        assert_eq!(client.get(key), None);
    }
    proxy.expect_log("a load failed: the origin sent more than");
    proxy.allow("a load failed");
    assert_eq!(proxy.metric("memquorum_loads_failed_total"), 3.0);
}

#[test]
fn an_https_origin_is_trusted_by_the_ca_file_or_by_the_systems_roots() {
    let (private, public, node) =
        (Authority::generate(), Authority::generate(), Memcached::new("n0"));
    let mut command = memquorum();
    command.env("SSL_CERT_FILE", public.file("ca.pem"));
    let config = |tls: &str, origin: &Authority| {
        let loader = loader(&format!("https://localhost:{}", secure_origin(origin).port()));
        format!("replication.timeout = '2s'\n{tls}\n{loader}{}", static_source([&node]))
    };
    let mut proxy = Proxy::with_command(command, &config("", &private));
    assert_eq!(proxy.client().get("p:1"), None);
    proxy.expect_log("invalid peer certificate");

    let tls = format!("tls = {{ enabled = false, ca_file = {:?} }}", private.file("ca.pem"));
    for (key, origin) in [("p:2", &private), ("p:3", &public)] {
        proxy.reload_config(&config(&tls, origin));
        crate::rig::wait_for("a load", || proxy.client().get(key).is_some());
    }
}
