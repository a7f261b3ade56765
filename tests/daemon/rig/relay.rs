//! A path to a node that can be cut while the node keeps its data.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use super::{Member, Memcached, free_port, wait_for};

const IDLE: Duration = Duration::from_millis(400);

pub struct Relay {
    pub name: String,
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    /// Shared with the connections made since the last heal, which stay cut for good.
    cut: Arc<AtomicBool>,
    connections: Vec<Connection>,
    dropped: bool,
}

/// Closed when it is dropped.
struct Connection {
    sockets: [TcpStream; 2],
    used_at: Arc<Mutex<Instant>>,
}

impl Relay {
    pub fn to(node: &Memcached) -> Self {
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, free_port()));
        let listener = TcpListener::bind(address).unwrap();
        let state = Arc::<Mutex<State>>::default();
        let (target, shared) = (node.address, Arc::clone(&state));
        thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let mut state = shared.lock().unwrap();
                if state.dropped {
                    return;
                }
                let Ok(far) = TcpStream::connect(target) else { continue };
                let used_at = Arc::new(Mutex::new(Instant::now()));
                for (from, to) in [(&near, &far), (&far, &near)] {
                    let (from, to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                    let (cut, used_at) = (Arc::clone(&state.cut), Arc::clone(&used_at));
                    thread::spawn(move || pump(from, to, &cut, &used_at));
                }
                state.connections.push(Connection { sockets: [near, far], used_at });
            }
        });
        Self { name: node.name.clone(), address, state }
    }

    pub fn to_each(nodes: &[Memcached]) -> Vec<Self> {
        nodes.iter().map(Self::to).collect()
    }

    /// From now on it accepts connections and swallows all that is sent either way.
    pub fn cut(&self) {
        self.state.lock().unwrap().cut.store(true, SeqCst);
    }

    /// The connections that it has taken, and has not closed itself.
    pub fn open(&self) -> usize {
        self.state.lock().unwrap().connections.len()
    }

    /// Waits until so many connections have not been used for a while, and closes all those, as a
    /// load balancer would.
    pub fn close_when_idle(&self, count: usize) {
        let is_idle = |connection: &Connection| connection.used_at.lock().unwrap().elapsed() > IDLE;
        wait_for("idle connections", || {
            let connections = &mut self.state.lock().unwrap().connections;
            let are_idle =
                connections.iter().filter(|connection| is_idle(connection)).count() >= count;
            connections.retain(|connection| !are_idle || !is_idle(connection));
            are_idle
        });
    }

    /// Closes the connections that it has, since they have lost bytes, and relays new ones.
    pub fn heal(&self) {
        let mut state = self.state.lock().unwrap();
        state.cut = Arc::default();
        state.connections.clear();
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        for socket in &self.sockets {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}

fn pump(mut from: TcpStream, mut to: TcpStream, cut: &AtomicBool, used_at: &Mutex<Instant>) {
    let _ = to.set_nodelay(true);
    let mut buffer = vec![0; 64 << 10];
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        *used_at.lock().unwrap() = Instant::now();
        if !cut.load(SeqCst) && to.write_all(&buffer[..length]).is_err() {
            break;
        }
    }
    if !cut.load(SeqCst) {
        let _ = to.shutdown(Shutdown::Both);
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.state.lock().unwrap().dropped = true;
        self.heal();
        // Wakes the thread that accepts, so that it ends.
        let _ = TcpStream::connect(self.address);
    }
}

impl From<&Relay> for Member {
    fn from(relay: &Relay) -> Self {
        Self::new(&relay.name, relay.address)
    }
}
