//! Sidecars in a migration, and the three nodes that they move to.

use std::array;
use std::net::SocketAddr;

use serde_json::Value;

use super::{Client, Memcached, Proxy, run, wait_for};

/// The setting that names these old servers.
pub fn migration_from(old: &[SocketAddr]) -> String {
    format!("migration.from = {:?}\n", Vec::from_iter(old.iter().map(ToString::to_string)))
}

pub struct Fleet<const SIDECARS: usize = 2> {
    pub sidecars: [Proxy; SIDECARS],
    pub nodes: Vec<Memcached>,
    /// All but the `[migration]` table.
    settings: String,
}

impl<const SIDECARS: usize> Fleet<SIDECARS> {
    /// Returns once every sidecar is forwarding to `old`.
    pub fn start(old: &[SocketAddr], settings: &str) -> Self {
        let (nodes, all) = (Memcached::cluster(3), migration_from(old) + settings);
        let sidecars = array::from_fn(|_| Proxy::start_unsettled(&nodes, &all));
        for sidecar in &sidecars {
            sidecar.settle();
            wait_for("readiness", || sidecar.get("/readyz").code == 200);
        }
        Self { sidecars, nodes, settings: settings.to_owned() }
    }

    pub fn clients(&self) -> [Client; SIDECARS] {
        self.sidecars.each_ref().map(Proxy::client)
    }

    /// Runs `memquorum migrate`: its exit code, standard output and standard error.
    pub fn migrate(&self, args: &[&str]) -> (i32, String, String) {
        let file = self.sidecars[0].config_file();
        run(&[&["--config", file.to_str().unwrap(), "migrate"], args].concat())
    }

    /// A `migrate` that must succeed. Returns what it printed.
    #[track_caller]
    pub fn switch(&self, args: &[&str]) -> String {
        let (code, output, errors) = self.migrate(args);
        assert_eq!((code, &*errors), (0, ""), "migrate {args:?}");
        output
    }

    /// A `migrate` that must be refused. Returns why.
    #[track_caller]
    pub fn refusal(&self, args: &[&str]) -> String {
        let (code, output, errors) = self.migrate(args);
        assert_eq!((code, &*output), (1, ""), "migrate {args:?}: {errors}");
        errors
    }

    /// Has the nodes take over, and waits until the migration is in this state.
    #[track_caller]
    pub fn take_over(&self, state: &str) {
        self.switch(&["take-over"]);
        self.wait_for_state(state);
    }

    #[track_caller]
    pub fn go_back(&self) {
        self.switch(&["back"]);
        self.wait_for_state("forwarding");
    }

    #[track_caller]
    pub fn wait_for_state(&self, state: &str) {
        wait_for(&format!("the migration to be {state}"), || {
            self.sidecars.iter().all(|sidecar| {
                let migration = &sidecar.status()["migration"];
                migration["state"] == state && migration["switching"] == false
            })
        });
    }

    /// What the first sidecar's `/status` says of an old server.
    pub fn old_server(&self, index: usize) -> Value {
        self.sidecars[0].status()["migration"]["old_servers"][index].clone()
    }

    /// Lets every sidecar log warnings that contain `text`.
    pub fn allow(&mut self, text: &str) {
        self.sidecars.iter_mut().for_each(|sidecar| sidecar.allow(text));
    }

    /// Reloads one sidecar without the table.
    pub fn remove_table_of(&mut self, index: usize) {
        let sidecar = &mut self.sidecars[index];
        sidecar.reload_with(&self.nodes, &self.settings);
        wait_for("the migration to end", || sidecar.status().get("migration").is_none());
    }

    /// Ends the migration.
    pub fn remove_table(&mut self) {
        // Those that still have the table say so if another one writes meanwhile.
        self.allow("a sidecar without the [migration] table has written");
        (0..SIDECARS).for_each(|index| self.remove_table_of(index));
    }
}
