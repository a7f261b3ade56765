//! The real binary, with its config file and its log.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::process::{Command, ExitStatus};
use std::thread;

use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::process::Process;
use super::{Client, Response, free_port, http, wait_for};

/// An entry of a static source.
#[derive(Clone)]
pub struct Member {
    pub name: String,
    pub address: SocketAddr,
    pub zone: Option<String>,
    pub is_witness: bool,
}

impl Member {
    pub fn new(name: &str, address: SocketAddr) -> Self {
        Self { name: name.to_owned(), address, zone: None, is_witness: false }
    }

    pub fn in_zone(self, zone: &str) -> Self {
        Self { zone: Some(zone.to_owned()), ..self }
    }

    pub fn witness(self) -> Self {
        Self { is_witness: true, ..self }
    }
}

pub fn static_source(nodes: impl IntoIterator<Item = impl Into<Member>>) -> String {
    let entries =
        nodes.into_iter().map(Into::into).map(|Member { name, address, zone, is_witness }| {
            let zone = zone.map(|zone| format!(", zone = {}", json!(zone))).unwrap_or_default();
            let witness = if is_witness { ", witness = true" } else { "" };
            format!("{{ name = {}, address = \"{address}\"{zone}{witness} }},", json!(name))
        });
    format!("[[source]]\nkind = \"static\"\nnodes = [{}]\n", entries.collect::<String>())
}

/// A `[[pool]]` table. `settings` is TOML; use dotted keys.
pub fn pool(
    name: &str,
    prefix: &str,
    nodes: impl IntoIterator<Item = impl Into<Member>>,
    settings: &str,
) -> String {
    let tables = config_for(nodes, settings).replace("[[source]]", "[[pool.source]]");
    format!("[[pool]]\nname = {name:?}\nprefixes = [{prefix:?}]\n{tables}")
}

/// The binary, in an environment from which it can reach no DNS server and no AWS account.
pub fn memquorum() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_memquorum"));
    command.env_clear().envs([
        ("RES_OPTIONS", "attempts:0"),
        ("AWS_ACCESS_KEY_ID", "dummy"),
        ("AWS_SECRET_ACCESS_KEY", "dummy"),
        ("AWS_EC2_METADATA_DISABLED", "true"),
        ("AWS_CONFIG_FILE", "/dev/null"),
        ("AWS_SHARED_CREDENTIALS_FILE", "/dev/null"),
    ]);
    command
}

/// Runs the binary to its end. Returns the exit code, standard output and standard error.
pub fn run(args: &[&str]) -> (i32, String, String) {
    let output = memquorum().args(args).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

/// Dropping it fails the test if it logged a warning or an error that was not allowed.
pub struct Proxy {
    pub address: SocketAddr,
    pub admin: SocketAddr,
    command: Command,
    process: Process,
    folder: TempDir,
    settings: String,
    names: Vec<String>,
    allowed: Vec<String>,
}

impl Proxy {
    /// Starts it and waits until every node is up. `settings` is TOML; use dotted keys.
    pub fn start(nodes: impl IntoIterator<Item = impl Into<Member>>, settings: &str) -> Self {
        let proxy = Self::start_unsettled(nodes, settings);
        proxy.settle();
        proxy
    }

    pub fn start_unsettled(
        nodes: impl IntoIterator<Item = impl Into<Member>>,
        settings: &str,
    ) -> Self {
        let (names, config) = compose(nodes, settings);
        let mut proxy = Self::with_config(&config);
        (proxy.names, proxy.settings) = (names, settings.to_owned());
        proxy
    }

    /// Starts it with exactly this file; the ports are given as flags.
    pub fn with_config(config: &str) -> Self {
        Self::with_command(memquorum(), config)
    }

    pub fn with_command(mut command: Command, config: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let [address, admin] = [(); 2].map(|()| (Ipv4Addr::LOCALHOST, free_port()).into());
        let file = folder.path().join("memquorum.toml");
        fs::write(&file, config).unwrap();
        let log = File::options().create(true).append(true).open(folder.path().join("log"));
        command.arg("--config").arg(file).stderr(log.unwrap());
        command.args([format!("--listen={address}"), format!("--admin-listen={admin}")]);
        let process = Process::spawn(&mut command);
        let (settings, names, allowed) = Default::default();
        let mut proxy = Self { address, admin, command, process, folder, settings, names, allowed };
        proxy.wait_until_listening();
        proxy
    }

    fn wait_until_listening(&mut self) {
        wait_for("memquorum to listen", || {
            assert_eq!(self.process.exited(), None, "memquorum did not start");
            http(self.admin, "GET /healthz", "localhost").is_ok()
        });
    }

    pub fn client(&self) -> Client {
        Client::connect(self.address)
    }

    pub fn get(&self, path: &str) -> Response {
        http(self.admin, &format!("GET {path}"), &self.admin.to_string()).unwrap()
    }

    pub fn status(&self) -> Value {
        serde_json::from_str(&self.get("/status").body).unwrap()
    }

    /// The value of one series in `/metrics`, named with its labels as it is printed there.
    #[track_caller]
    pub fn metric(&self, series: &str) -> f64 {
        let page = self.get("/metrics").body;
        let value = page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
        value.unwrap_or_else(|| panic!("no {series} in:\n{page}")).parse().unwrap()
    }

    /// The warnings in `/status`, one a line.
    pub fn warnings(&self) -> String {
        let status = self.status();
        let warnings = status["warnings"].as_array().unwrap().iter();
        Vec::from_iter(warnings.map(|warning| warning.as_str().unwrap())).join("\n")
    }

    /// Waits until both `/status` and the log have a warning that contains `text`, and allows it.
    #[track_caller]
    pub fn expect_warning(&mut self, text: &str) {
        wait_for(&format!("{text:?} in /status"), || self.warnings().contains(text));
        self.expect_log(text);
    }

    /// How many times it has marked a node down.
    pub fn failures(&self) -> u64 {
        let status = self.status();
        let nodes = status["nodes"].as_array().unwrap();
        nodes.iter().map(|node| node["counts"]["failures"].as_u64().unwrap()).sum()
    }

    /// The state of each node of the default pool, by name.
    pub fn states(&self) -> BTreeMap<String, String> {
        self.states_in("default")
    }

    pub fn states_in(&self, pool: &str) -> BTreeMap<String, String> {
        let text = |value: &Value| value.as_str().unwrap().to_owned();
        let status = self.status();
        let nodes = status["nodes"].as_array().unwrap();
        let nodes = nodes.iter().filter(|node| node["pool"].as_str().unwrap_or("default") == pool);
        nodes.map(|node| (text(&node["name"]), text(&node["state"]))).collect()
    }

    #[track_caller]
    pub fn wait_for_state(&self, node: &str, state: &str) {
        wait_for(&format!("{node} to be {state}"), || {
            self.states().get(node).is_some_and(|now| now == state)
        });
    }

    /// Waits until exactly the configured nodes are listed, all of them up.
    #[track_caller]
    pub fn settle(&self) {
        self.settle_on(&self.names);
    }

    #[track_caller]
    pub fn settle_on(&self, names: &[impl ToString]) {
        let wanted = names.iter().map(|name| (name.to_string(), "up".to_owned())).collect();
        wait_for(&format!("{wanted:?}"), || self.states() == wanted);
    }

    #[track_caller]
    pub fn settle_pool(&self, pool: &str) {
        wait_for(&format!("every node of {pool} to be up"), || {
            let states = self.states_in(pool);
            !states.is_empty() && states.values().all(|state| state == "up")
        });
    }

    /// Reloads with these nodes and the same settings. Follow it with `settle`.
    pub fn reload(&mut self, nodes: impl IntoIterator<Item = impl Into<Member>>) {
        let (names, config) = compose(nodes, &self.settings);
        self.names = names;
        self.reload_config(&config);
    }

    /// The same, with other settings.
    pub fn reload_with(
        &mut self,
        nodes: impl IntoIterator<Item = impl Into<Member>>,
        settings: &str,
    ) {
        settings.clone_into(&mut self.settings);
        self.reload(nodes);
    }

    /// Replaces the whole file, and waits until the reload has been taken or refused.
    pub fn reload_config(&self, config: &str) {
        let reloads = || self.log().matches("reloaded").count();
        let before = reloads();
        fs::write(self.config_file(), config).unwrap();
        self.signal(Signal::HUP);
        wait_for("the reload", || reloads() > before);
    }

    pub fn config_file(&self) -> PathBuf {
        self.folder.path().join("memquorum.toml")
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    /// Lets warnings and errors that contain `text` pass.
    pub fn allow(&mut self, text: &str) {
        self.allowed.push(text.to_owned());
    }

    /// Waits for a log line that contains `text`, and allows it.
    #[track_caller]
    pub fn expect_log(&mut self, text: &str) {
        self.allow(text);
        wait_for(&format!("{text:?} in the log"), || self.log().contains(text));
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    pub fn signal(&self, signal: Signal) {
        self.process.signal(signal);
    }

    pub fn freeze(&self) {
        self.process.freeze();
    }

    pub fn thaw(&self) {
        self.signal(Signal::CONT);
    }

    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// Starts it again with the same file and ports, killing it first if it runs.
    pub fn restart(&mut self) {
        self.kill();
        self.process = Process::spawn(&mut self.command);
        self.wait_until_listening();
    }

    /// The command that would replace it.
    pub fn successor(&self) -> Command {
        let mut command = memquorum();
        let log = File::options().append(true).open(self.folder.path().join("log")).unwrap();
        command.args(self.command.get_args()).arg("--replace").stderr(log);
        command
    }

    /// Has a new process take over, and waits until the old one has ended.
    #[track_caller]
    pub fn replace(&mut self) {
        let next = Process::spawn(&mut self.successor());
        assert!(std::mem::replace(&mut self.process, next).wait_for_exit().success());
    }

    pub fn wait_for_exit(&mut self) -> ExitStatus {
        self.process.wait_for_exit()
    }
}

/// The text of a config file with these nodes and settings.
pub fn config_for(nodes: impl IntoIterator<Item = impl Into<Member>>, settings: &str) -> String {
    compose(nodes, settings).1
}

fn compose(
    nodes: impl IntoIterator<Item = impl Into<Member>>,
    settings: &str,
) -> (Vec<String>, String) {
    let nodes: Vec<Member> = nodes.into_iter().map(Into::into).collect();
    let names = nodes.iter().map(|node| node.name.clone()).collect();
    // Tests share the cores with each other, and a starved node must not look like a dead one.
    let timeout = match settings.split("[[pool]]").next().unwrap().contains("replication.timeout") {
        true => "",
        false => "replication.timeout = \"1s\"\n",
    };
    (names, format!("{timeout}{settings}\n{}", static_source(nodes)))
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.kill();
        let log = self.log();
        if thread::panicking() {
            return eprintln!("log of the proxy on {}:\n{log}", self.address);
        }
        let unexpected = log.lines().find(|line| {
            let alarming = ["WARN", "ERROR"].iter().any(|level| line.contains(level));
            let allowed = self.allowed.iter().any(|text| line.contains(text));
            line.contains("panicked") || (alarming && !allowed)
        });
        assert_eq!(unexpected, None, "an unexpected warning in:\n{log}");
    }
}
