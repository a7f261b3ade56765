//! What the listener lets clients do: `[clients.auth]`, `clients.flush` and a socket's mode.

use std::fs;
use std::os::unix::fs::MetadataExt;

use tempfile::NamedTempFile;

use crate::rig::{Client, Memcached, Proxy, config_for, http, memquorum};

pub struct Users(NamedTempFile);

impl Users {
    pub fn shop() -> Self {
        let users = Self(NamedTempFile::new().unwrap());
        fs::write(&users.0, "shop:sesame\n").unwrap();
        users
    }

    pub fn setting(&self) -> String {
        format!("clients.auth.users_file = {:?}\n", self.0.path())
    }
}

fn logged_in(proxy: &Proxy, login: &str) -> Client {
    let mut client = proxy.client();
    client.set("login", login);
    client
}

#[test]
fn a_stranger_can_do_nothing_and_a_login_leaves_no_trace() {
    let (nodes, users) = (Memcached::cluster(3), Users::shop());
    let proxy = Proxy::start(&nodes, &format!("log.level = 'trace'\n{}", users.setting()));
    let mut user = logged_in(&proxy, "shop sesame");
    user.set("k", "v");
    for command in ["get k", "mg k v", "delete k", "flush_all", "stats", "lru_crawler metadump all"]
    {
        assert_eq!(proxy.client().ask(command), "CLIENT_ERROR unauthenticated", "{command}");
    }
    let mut guesser = proxy.client();
    guesser.send("set k 0 0 10\r\nshop guess\r\n".repeat(8));
    assert_eq!(guesser.rest(), "CLIENT_ERROR authentication failure\r\n".repeat(8));
    let mut greedy = proxy.client();
    greedy.send("set k 0 0 1000000\r\n");
    assert_eq!(greedy.rest(), "CLIENT_ERROR unauthenticated\r\n");

    let mut pipelined = proxy.client();
    assert_eq!(pipelined.ask("set login 0 0 11\r\nshop sesame\r\nmg k v"), "STORED");
    assert_eq!([pipelined.line(), pipelined.line()], ["VA 1", "v"]);
    assert_eq!(user.get("login"), None);
    assert_eq!(proxy.metric("memquorum_logins_refused_total"), 8.0);
    assert!(!proxy.log().contains("sesame") && !proxy.log().contains("guess"));
}

#[test]
fn a_replacement_keeps_users_logged_in_and_strangers_out() {
    let (nodes, users) = (Memcached::cluster(3), Users::shop());
    let mut proxy = Proxy::start(&nodes, &users.setting());
    let (mut user, mut stranger) = (logged_in(&proxy, "shop sesame"), proxy.client());
    assert_eq!(stranger.ask("get k"), "CLIENT_ERROR unauthenticated");
    proxy.replace();
    user.set("k", "v");
    assert_eq!(stranger.ask("get k"), "CLIENT_ERROR unauthenticated");
    stranger.set("login", "shop sesame");
    assert_eq!(stranger.get("k").unwrap(), "v");
}

#[test]
fn a_reload_reads_the_users_again() {
    let (nodes, users) = (Memcached::cluster(1), Users::shop());
    let mut proxy = Proxy::start(&nodes, &users.setting());
    fs::write(&users.0, "blog:other\n").unwrap();
    proxy.reload(&nodes);
    assert!(proxy.client().store("set", "login", "shop sesame", 0).contains("failure"));
    logged_in(&proxy, "blog other").set("k", "v");
}

#[test]
fn the_admin_routes_about_keys_need_a_login() {
    let (nodes, users) = (Memcached::cluster(1), Users::shop());
    let proxy = Proxy::start(&nodes, &format!("admin.serve_keys = true\n{}", users.setting()));
    logged_in(&proxy, "shop sesame").set("k", "v");
    for path in ["/keys/k", "/copies/k", "/hot-keys"] {
        let code = |login: &str| {
            let host = format!("localhost\r\nAuthorization: Basic {login}");
            http(proxy.admin, &format!("GET {path}"), &host).unwrap().code
        };
        let [right, wrong] = ["c2hvcDpzZXNhbWU=", "c2hvcDpndWVzcw=="];
        assert_eq!([proxy.get(path).code, code(wrong), code(right)], [401, 401, 200], "{path}");
    }
    let mut inspect = memquorum();
    inspect.args(["inspect", "k", &format!("--admin-listen={}", proxy.admin)]);
    assert!(!inspect.output().unwrap().status.success());
    assert!(inspect.env("MEMQUORUM_LOGIN", "shop:sesame").output().unwrap().status.success());
}

#[test]
fn clients_can_be_forbidden_to_flush() {
    let nodes = Memcached::cluster(3);
    let proxy = Proxy::start(&nodes, "clients.flush = false");
    let mut client = proxy.client();
    client.set("k", "v");
    for command in ["flush_all", "flush_all 1"] {
        assert_eq!(client.ask(command), "CLIENT_ERROR flush_all not allowed");
    }
    assert_eq!(client.get("k").unwrap(), "v");
}

#[test]
fn a_unix_socket_gets_its_mode_and_group() {
    let (nodes, folder) = (Memcached::cluster(1), tempfile::tempdir().unwrap());
    let (path, group) = (folder.path().join("socket"), rustix::process::getegid().as_raw());
    let mut command = memquorum();
    command.arg(format!("--listen=unix:{}", path.display()));
    let settings = format!("clients = {{ socket_mode = '0620', socket_group = '{group}' }}");
    let proxy = Proxy::with_command(command, &config_for(&nodes, &settings));
    proxy.settle_on(&["n0"]);
    let socket = fs::metadata(&path).unwrap();
    assert_eq!((socket.mode() & 0o777, socket.gid()), (0o620, group));
    Client::connect_unix(&path).set("k", "v");
}
