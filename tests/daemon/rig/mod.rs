//! Processes and clients for tests, all on loopback. Each process is killed when it is dropped.

mod authority;
mod browser;
mod client;
mod data;
mod fake;
mod fleet;
mod http;
mod interceptor;
mod memcached;
mod process;
mod prometheus;
mod proxy;
mod relay;
mod rewriter;
mod traffic;
mod twemproxy;

use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant};

use rustix::net::{AddressFamily, SocketFlags, SocketType, bind, socket_with, sockopt};

pub use authority::Authority;
pub use browser::render;
pub use client::{Client, Value};
pub use data::{Data, data};
pub use fake::fake_server;
pub use fleet::{Fleet, migration_from};
pub use http::{Response, http};
pub use interceptor::Interceptor;
pub use memcached::Memcached;
pub use process::Process;
pub use prometheus::{Prometheus, Sample};
pub use proxy::{Member, Proxy, config_for, memquorum, pool, run, static_source};
pub use relay::Relay;
pub use rewriter::rewriting_path;
pub use traffic::Traffic;
pub use twemproxy::Twemproxy;

/// How long anything may take. Generous, since only a failing test waits it out.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// A port below the ephemeral range, so that it is still free when its owner restarts.
pub fn free_port() -> u16 {
    // Holding the UDP port of the same number keeps other test processes off it.
    static CLAIMS: Mutex<Vec<UdpSocket>> = Mutex::new(Vec::new());
    const PORTS: u32 = 8_000;
    let first = std::process::id().wrapping_mul(389) % PORTS;
    for port in (0..PORTS).map(|step| (12_000 + (first + step) % PORTS) as u16) {
        if let Ok(claim) = UdpSocket::bind((Ipv4Addr::LOCALHOST, port)) {
            CLAIMS.lock().unwrap().push(claim);
            if can_bind(port) {
                return port;
            }
        }
    }
    panic!("no free port");
}

/// It does not listen. A child that is just being started would keep the socket open for a moment,
/// and be taken for the server that is to come.
fn can_bind(port: u16) -> bool {
    let socket = socket_with(AddressFamily::INET, SocketType::STREAM, SocketFlags::CLOEXEC, None);
    let socket = socket.unwrap();
    sockopt::set_socket_reuseaddr(&socket, true).unwrap();
    bind(socket, &SocketAddrV4::new(Ipv4Addr::LOCALHOST, port)).is_ok()
}

/// Polls until `condition` holds, and fails the test if it never does.
#[track_caller]
pub fn wait_for(what: &str, condition: impl FnMut() -> bool) {
    wait_up_to(PATIENCE, what, condition);
}

#[track_caller]
pub fn wait_up_to(patience: Duration, what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + patience;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(10));
    }
}
