//! A real memcached: the program that `MEMCACHED` names, or else the one on the path.

use std::env;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpStream};
use std::process::{Command, Stdio};

use rustix::process::{Signal, geteuid};

use super::process::Process;
use super::{Client, Member, free_port, wait_for};

pub struct Memcached {
    pub name: String,
    pub address: SocketAddr,
    command: Command,
    process: Process,
}

impl Memcached {
    pub fn new(name: &str) -> Self {
        Self::with_args(name, &[])
    }

    /// Nodes named `n0`, `n1` and so on.
    pub fn cluster(count: usize) -> Vec<Self> {
        (0..count).map(|i| Self::new(&format!("n{i}"))).collect()
    }

    pub fn with_args(name: &str, args: &[&str]) -> Self {
        Self::at(name, (IpAddr::V4(Ipv4Addr::LOCALHOST), free_port()).into(), args)
    }

    pub fn at(name: &str, address: SocketAddr, args: &[&str]) -> Self {
        let program = env::var_os("MEMCACHED").unwrap_or("memcached".into());
        Self::running(Command::new(program), name, address, args)
    }

    /// The one on the path, whatever `MEMCACHED` says.
    pub fn installed(name: &str, args: &[&str]) -> Self {
        let address = (Ipv4Addr::LOCALHOST, free_port()).into();
        Self::running(Command::new("memcached"), name, address, args)
    }

    /// The one that `scripts/test` installs, since other builds may lack SASL.
    pub fn with_sasl(name: &str) -> Self {
        let mut command = Command::new("memcached");
        // It does not start without a place for SASL's settings.
        command.env("SASL_CONF_PATH", env::temp_dir());
        Self::running(command, name, (Ipv4Addr::LOCALHOST, free_port()).into(), &["-S"])
    }

    fn running(mut command: Command, name: &str, address: SocketAddr, args: &[&str]) -> Self {
        command
            .args(["-l", &address.to_string(), "-t", "1", "-m", "256"])
            .args(args)
            .stderr(Stdio::null());
        if geteuid().is_root() {
            command.args(["-u", "root"]);
        }
        let process = launch(&mut command, address);
        Self { name: name.to_owned(), address, command, process }
    }

    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// Starts it again, empty and on the same port, killing it first if it runs.
    pub fn start(&mut self) {
        self.kill();
        self.process = launch(&mut self.command, self.address);
    }

    pub fn freeze(&self) {
        self.process.freeze();
    }

    pub fn thaw(&self) {
        self.process.signal(Signal::CONT);
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    pub fn client(&self) -> Client {
        Client::connect(self.address)
    }
}

fn launch(command: &mut Command, address: SocketAddr) -> Process {
    let mut process = Process::spawn(command);
    wait_for("memcached to listen", || {
        assert_eq!(process.exited(), None, "memcached did not start: {command:?}");
        TcpStream::connect(address).is_ok()
    });
    process
}

impl From<&Memcached> for Member {
    fn from(node: &Memcached) -> Self {
        Self::new(&node.name, node.address)
    }
}
