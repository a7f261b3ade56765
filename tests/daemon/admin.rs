//! The admin port's routes and their guards.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::rig::{Memcached, PATIENCE, Proxy, http, wait_for};

#[test]
fn users_data_is_not_served_unless_allowed() {
    let nodes = Memcached::cluster(1);
    let proxy = Proxy::start(&nodes, "");
    proxy.client().set("private-key", "private-value");
    for path in ["/keys/private-key", "/hot-keys"] {
        let response = proxy.get(path);
        assert_eq!(response.code, 403);
        assert!(response.body.contains("admin.serve_keys"));
    }
    for path in ["/", "/status", "/metrics", "/copies/private-key"] {
        let response = proxy.get(path);
        assert_eq!(response.code, 200);
        assert!(!response.body.contains("private"), "{path}");
    }
}

#[test]
fn a_key_is_served_as_opaque_bytes_with_its_flags() {
    let nodes = Memcached::cluster(3);
    let proxy = Proxy::start(&nodes, "admin.serve_keys = true");
    let mut client = proxy.client();
    assert_eq!(client.ask("set a/b?% 7 100 8\r\n<script>"), "STORED");

    let hit = proxy.get("/keys/a/b%3F%25");
    assert_eq!((hit.code, &*hit.body), (200, "<script>"));
    for header in ["application/octet-stream", "nosniff", "memquorum-flags: 7", "memquorum-ttl: "] {
        assert!(hit.head.contains(header), "{}", hit.head);
    }
    assert_eq!(proxy.get("/keys/absent").code, 404);
    assert_eq!(proxy.get("/keys/").code, 400);
    assert_eq!(proxy.get(&format!("/keys/{}", "k".repeat(251))).code, 400);

    assert_eq!(proxy.get("/keys/x%0D%0Aflush_all%0D%0A").code, 404);
    assert_eq!(client.get("a/b?%").unwrap(), "<script>");
}

#[test]
fn the_hottest_keys_are_listed_where_allowed() {
    let nodes = Memcached::cluster(1);
    let proxy = Proxy::start(&nodes, "admin.serve_keys = true");
    let mut client = proxy.client();
    wait_for("the key to be listed", || {
        client.fetch(&format!("get{}", " popular".repeat(200))).unwrap();
        proxy.get("/hot-keys").body.contains("\"popular\"")
    });
}

#[test]
fn routes_about_keys_refuse_a_host_name_that_is_not_listed() {
    let nodes = Memcached::cluster(1);
    let proxy =
        Proxy::start(&nodes, "admin = { serve_keys = true, allowed_hosts = ['ours.test'] }");
    proxy.client().set("k", "v");
    let code = |path, host| http(proxy.admin, &format!("GET {path}"), host).unwrap().code;
    for path in ["/keys/k", "/copies/k", "/hot-keys"] {
        for host in ["localhost:1", "127.0.0.1", "[::1]:11280", "OURS.test:11280"] {
            assert_eq!(code(path, host), 200, "{path} as {host}");
        }
        for host in ["other.test", "localhost.other.test", "127.0.0.1.other.test", "é"] {
            assert_eq!(code(path, host), 403, "{path} as {host}");
        }
    }
    assert_eq!(code("/metrics", "other.test"), 200);
}

#[test]
fn other_methods_and_paths_are_refused() {
    let nodes = Memcached::cluster(1);
    let proxy = Proxy::start(&nodes, "admin.serve_keys = true");
    assert_eq!(http(proxy.admin, "DELETE /keys/k", "localhost").unwrap().code, 405);
    assert_eq!(proxy.get("/nothing").code, 404);
    let head = http(proxy.admin, "HEAD /healthz", "localhost").unwrap();
    assert_eq!((head.code, &*head.body), (200, ""));
}

#[test]
fn stalled_connections_are_bounded_and_lock_no_probe_out() {
    let nodes = Memcached::cluster(1);
    let proxy = Proxy::start(&nodes, "");
    let stall = |_| {
        let mut stream = TcpStream::connect(proxy.admin).unwrap();
        stream.write_all(b"GET /status HTTP/1.1\r\n").unwrap();
        stream
    };
    let mut stalled = Vec::from_iter((0..100).map(stall));
    assert_eq!(proxy.get("/healthz").code, 200);

    stalled[0].set_read_timeout(Some(PATIENCE)).unwrap();
    let _closed_or_reset = stalled[0].read(&mut [0]);
    let is_open = |stream: &&TcpStream| {
        stream.set_nonblocking(true).unwrap();
        stream.peek(&mut [0]).is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock)
    };
    assert!((1..=64).contains(&stalled.iter().filter(is_open).count()));
}
