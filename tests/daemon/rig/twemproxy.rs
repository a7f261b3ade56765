//! A real twemproxy, which takes only the classic commands and closes the connection on others.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::process::{Command, Stdio};

use tempfile::NamedTempFile;

use super::{Client, Memcached, Process, Relay, free_port, wait_for};

pub struct Twemproxy {
    pub address: SocketAddr,
    _process: Process,
    _config: NamedTempFile,
}

impl Twemproxy {
    pub fn in_front_of(servers: &[Memcached]) -> Self {
        Self::start(servers.iter().map(|server| server.address), "")
    }

    /// It sends the keys of a server that has failed to the others, for 3 seconds at a time.
    pub fn ejecting(servers: &[Relay]) -> Self {
        let settings = "  auto_eject_hosts: true\n  timeout: 400\n  \
                        server_failure_limit: 1\n  server_retry_timeout: 3000\n";
        Self::start(servers.iter().map(|server| server.address), settings)
    }

    fn start(servers: impl Iterator<Item = SocketAddr>, settings: &str) -> Self {
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, free_port()));
        let servers = String::from_iter(servers.map(|server| format!("    - {server}:1\n")));
        let config = NamedTempFile::new().unwrap();
        let pool = format!("pool:\n  listen: {address}\n{settings}  servers:\n{servers}");
        fs::write(&config, pool).unwrap();
        // Debian puts it where only root's path leads.
        let path = format!("{}:/usr/sbin", std::env::var("PATH").unwrap_or_default());
        let mut process = Process::spawn(
            Command::new("nutcracker")
                .env("PATH", path)
                .args(["--stats-addr=127.0.0.1", &format!("--stats-port={}", free_port())])
                .arg("--conf-file")
                .arg(config.path())
                .stderr(Stdio::null()),
        );
        wait_for("twemproxy to listen", || {
            assert_eq!(process.exited(), None, "twemproxy did not start");
            TcpStream::connect(address).is_ok()
        });
        Self { address, _process: process, _config: config }
    }

    pub fn client(&self) -> Client {
        Client::connect(self.address)
    }
}
