//! A real twemproxy, which takes only the classic commands and closes the connection on others.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::process::{Command, Stdio};

use tempfile::NamedTempFile;

use super::{Client, Memcached, Process, free_port, wait_for};

pub struct Twemproxy {
    pub address: SocketAddr,
    _process: Process,
    _config: NamedTempFile,
}

impl Twemproxy {
    pub fn in_front_of(servers: &[Memcached]) -> Self {
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, free_port()));
        let servers = servers.iter().map(|server| format!("    - {}:1\n", server.address));
        let config = NamedTempFile::new().unwrap();
        let pool =
            format!("pool:\n  listen: {address}\n  servers:\n{}", String::from_iter(servers));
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
