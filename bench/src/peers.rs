//! Other proxies, to measure beside.

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::process::{Child, Command, Stdio};

use tempfile::NamedTempFile;

use crate::rig::{Member, free_port, wait_for};
use crate::subject::Subject;

pub struct Peer {
    pub subject: Subject,
    child: Child,
    _config: NamedTempFile,
}

impl Peer {
    /// Shards over the nodes, with one copy of each key.
    pub fn twemproxy(nodes: impl IntoIterator<Item = impl Into<Member>>) -> Self {
        let address = free_address();
        let servers: Vec<String> =
            nodes.into_iter().map(|node| format!("  - {}:1\n", node.into().address)).collect();
        let config = format!(
            "bench:\n  listen: {address}\n  hash: murmur\n  timeout: 1000\n  servers:\n{}",
            servers.concat()
        );
        Self::start(address, &config, "nutcracker", |path| {
            format!("--conf-file={path} --stats-addr=127.0.0.1 --stats-port={}", free_port())
        })
    }

    /// memcached's own proxy, writing three copies and reading two.
    pub fn memcached_proxy(
        program: &str,
        nodes: impl IntoIterator<Item = impl Into<Member>>,
    ) -> Self {
        let address = free_address();
        let pool =
            |node: Member| format!("{} = {{ backends = {{ '{}' }} }},", node.name, node.address);
        let config = format!(
            "settings{{ backend_use_iothread = false }}\n\
             pools{{ {} }}\n\
             routes{{\n\
               default = route_allsync{{ children = {{ 'n0', 'n1', 'n2' }} }},\n\
               cmap = {{ [mcp.CMD_GET] = route_allsync{{ children = {{ 'n0', 'n1' }} }} }},\n\
             }}\n",
            nodes.into_iter().map(Into::into).map(pool).collect::<String>()
        );
        let user = if rustix::process::geteuid().is_root() { " -u root" } else { "" };
        Self::start(address, &config, program, |path| {
            format!("-l {address} -t 1 -o proxy_config=routelib,proxy_arg={path}{user}")
        })
    }

    fn start(
        address: SocketAddr,
        config: &str,
        program: &str,
        args: impl Fn(&str) -> String,
    ) -> Self {
        let mut file = NamedTempFile::new().unwrap();
        file.write_all(config.as_bytes()).unwrap();
        let mut command = Command::new(program);
        command.args(args(file.path().to_str().unwrap()).split(' '));
        let child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().expect(program);
        wait_for(program, || TcpStream::connect(address).is_ok());
        Self { subject: Subject::on_first_core(child.id(), address), child, _config: file }
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn free_address() -> SocketAddr {
    (Ipv4Addr::LOCALHOST, free_port()).into()
}
