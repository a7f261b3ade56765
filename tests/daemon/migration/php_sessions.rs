//! A real application through a whole migration: PHP's session handler, with locking.

use std::fs;
use std::io::{self, PipeWriter};
use std::net::SocketAddr;
use std::process::Command;

use tempfile::NamedTempFile;

use crate::rig::{Fleet, Memcached, Process, wait_for};

const VISITS_PER_PASS: usize = 3;

/// A PHP process that keeps visiting the session, and prints the count that each visit stored.
struct Visitor {
    process: Process,
    /// It stops when this is closed.
    input: Option<PipeWriter>,
    output: NamedTempFile,
}

fn php(server: SocketAddr, protocol: &str, action: &str) -> Command {
    let mut command = Command::new("php");
    command
        .args(["-d", "zend.assertions=1", "with_one_session.php"])
        .args([&server.port().to_string(), protocol, action])
        .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/clients"));
    command
}

impl Visitor {
    fn start(server: SocketAddr, protocol: &str) -> Self {
        let ((reader, input), output) = (io::pipe().unwrap(), NamedTempFile::new().unwrap());
        let mut command = php(server, protocol, "visit");
        let process = Process::spawn(command.stdin(reader).stdout(output.reopen().unwrap()));
        Self { process, input: Some(input), output }
    }

    fn printed(&self) -> String {
        fs::read_to_string(&self.output).unwrap()
    }

    /// Waits until it has made some more visits.
    fn pass(&mut self) {
        let goal = self.printed().lines().count() + VISITS_PER_PASS;
        wait_for("more visits", || {
            assert_eq!(self.process.exited(), None, "{}", self.printed());
            self.printed().lines().count() >= goal
        });
    }

    fn finish(mut self) -> Vec<usize> {
        self.input = None;
        wait_for("PHP to exit", || self.process.exited().is_some());
        assert!(self.process.exited().unwrap().success(), "{}", self.printed());
        self.printed().lines().map(|line| line.parse().expect(line)).collect()
    }
}

#[test]
fn a_php_session_stays_logged_in_and_counts_exactly_through_a_whole_migration() {
    let mut old = Memcached::new("old");
    let login = php(old.address, "text", "log-in").output().expect("scripts/test installs PHP");
    assert!(login.status.success(), "{login:?}");
    let mut unmoved = Visitor::start(old.address, "binary");
    unmoved.pass();

    let mut fleet: Fleet = Fleet::start(&[old.address], "");
    let on_host =
        |host: usize| ["text", "binary"].map(|p| Visitor::start(fleet.sidecars[host].address, p));
    let mut visitors = Vec::from_iter([0, 1].into_iter().flat_map(on_host));
    let mut pass = || visitors.iter_mut().for_each(Visitor::pass);
    pass();
    unmoved.pass();
    let mut counts = unmoved.finish();

    fleet.take_over("complete");
    pass();
    fleet.go_back();
    pass();
    fleet.take_over("complete");
    pass();
    fleet.remove_table();
    pass();
    old.kill();
    pass();

    counts.extend(visitors.into_iter().flat_map(Visitor::finish));
    counts.sort_unstable();
    assert_eq!(counts, Vec::from_iter(1..=counts.len()));
}
