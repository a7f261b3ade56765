//! Nodes that were started with `-Y`.

use std::fs;

use tempfile::TempDir;

use crate::rig::{Interceptor, Memcached, Proxy, data, memquorum, static_source};

const PASSWORD: &str = "open-sesame";

struct Secrets(TempDir);

impl Secrets {
    /// The nodes take `PASSWORD`, and the sidecar is given this one.
    fn new(password: &str) -> Self {
        let secrets = Self(tempfile::tempdir().unwrap());
        fs::write(secrets.0.path().join("users"), format!("app:{PASSWORD}\n")).unwrap();
        secrets.give(password);
        secrets
    }

    fn give(&self, password: &str) {
        fs::write(self.0.path().join("password"), format!("{password}\n")).unwrap();
    }

    fn node(&self, name: &str) -> Memcached {
        Memcached::with_args(name, &["-Y", self.0.path().join("users").to_str().unwrap()])
    }

    fn settings(&self) -> String {
        let file = self.0.path().join("password");
        format!("log.level = 'trace'\nauth = {{ username = 'app', password_file = {file:?} }}\n")
    }
}

#[test]
fn every_connection_logs_in_and_nothing_shows_the_password() {
    let (secrets, data) = (Secrets::new(PASSWORD), data(200));
    let mut nodes = ["n0", "n1", "n2"].map(|name| secrets.node(name));
    let mut proxy = Proxy::start(&nodes, &secrets.settings());
    proxy.allow("node is down");
    proxy.client().write_all(&data, 0, 0);
    for node in &mut nodes {
        node.kill();
        proxy.wait_for_state(&node.name, "down");
        node.start();
        proxy.settle();
    }
    proxy.client().assert_reads(&data);

    let checked = memquorum().arg("check-config").arg(proxy.config_file()).output().unwrap();
    let checked = String::from_utf8(checked.stdout).unwrap();
    assert!(checked.contains("password_file"), "{checked}");
    for text in [checked, proxy.log(), proxy.get("/status").body, proxy.get("/metrics").body] {
        assert!(!text.contains(PASSWORD), "{text}");
    }
}

#[test]
fn a_missing_or_wrong_password_is_named_and_a_reload_mends_it() {
    let secrets = Secrets::new("guess");
    let node = secrets.node("n0");
    let mut proxy = Proxy::start_unsettled([&node], "");
    proxy.expect_log("it asks for a password; set auth.username");

    let config = secrets.settings() + &static_source([&node]);
    proxy.reload_config(&config);
    crate::rig::wait_for("the login to fail", || {
        proxy.get("/status").body.contains("it did not accept auth.username")
    });
    secrets.give(PASSWORD);
    proxy.reload_config(&config);
    proxy.settle();
}

#[test]
fn a_node_that_asks_for_no_password_is_not_sent_it() {
    let (secrets, node) = (Secrets::new(PASSWORD), Memcached::new("n0"));
    let (path, (seen, commands)) = (Interceptor::to(&node), std::sync::mpsc::channel());
    path.set_rule(move |line| seen.send(line.to_owned()).ok().and(None));
    Proxy::start([&path], &secrets.settings()).client().set("k", "v");
    let commands: Vec<String> = commands.try_iter().collect();
    assert!(commands.iter().any(|line| line.starts_with("ms k ")));
    assert!(!commands.iter().any(|line| line.starts_with("set ") || line.contains(PASSWORD)));
}
