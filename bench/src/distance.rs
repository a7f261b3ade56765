//! A node that is far away: a relay that holds back its answers.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, Weak, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use rand::SeedableRng;
use rand::rngs::SmallRng;

use crate::open_loop::random_gap;
use crate::rig::{Member, Memcached};

const STALL: Duration = Duration::from_millis(25);
/// The mean time from one stall to the next, so that they take 3% of the time.
const BETWEEN_STALLS: Duration = Duration::from_millis(808);

pub struct Distant {
    pub member: Member,
    /// When the last stall ends.
    silent_until: Arc<Mutex<Instant>>,
}

impl Distant {
    /// Adds so many milliseconds to each round trip.
    pub fn new(node: &Memcached, millis: u64) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let member = Member::new(&node.name, listener.local_addr().unwrap());
        let silent_until = Arc::new(Mutex::new(Instant::now()));
        let (target, shared) = (node.address, Arc::downgrade(&silent_until));
        thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Some(silent_until) = shared.upgrade() else { return };
                // A client sees the connection close, as it would if the node had refused it.
                let _ = relay(near, target, Duration::from_millis(millis), silent_until);
            }
        });
        Self { member, silent_until }
    }

    /// Also goes silent now and then, as a busy host does.
    pub fn stalling(self, seed: u64) -> Self {
        let shared: Weak<Mutex<Instant>> = Arc::downgrade(&self.silent_until);
        let mut rng = SmallRng::seed_from_u64(seed);
        thread::spawn(move || {
            loop {
                thread::sleep(STALL + random_gap(BETWEEN_STALLS, &mut rng));
                let Some(silent_until) = shared.upgrade() else { return };
                *silent_until.lock().unwrap() = Instant::now() + STALL;
            }
        });
        self
    }
}

impl From<&Distant> for Member {
    fn from(node: &Distant) -> Self {
        node.member.clone()
    }
}

fn relay(
    mut near: TcpStream,
    target: SocketAddr,
    delay: Duration,
    silent_until: Arc<Mutex<Instant>>,
) -> io::Result<()> {
    let mut far = TcpStream::connect(target)?;
    near.set_nodelay(true)?;
    far.set_nodelay(true)?;
    let (mut commands, mut to_node) = (near.try_clone()?, far.try_clone()?);
    thread::spawn(move || {
        let _ = io::copy(&mut commands, &mut to_node);
        to_node.shutdown(Shutdown::Both)
    });
    let (sender, answers) = mpsc::sync_channel::<(Instant, Vec<u8>)>(4096);
    thread::spawn(move || {
        let mut buffer = vec![0; 64 << 10];
        while let Ok(length @ 1..) = far.read(&mut buffer) {
            let due = (Instant::now() + delay).max(*silent_until.lock().unwrap());
            if sender.send((due, buffer[..length].to_vec())).is_err() {
                return;
            }
        }
    });
    thread::spawn(move || {
        let _ = answers.iter().try_for_each(|(due, bytes)| {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            near.write_all(&bytes)
        });
        near.shutdown(Shutdown::Both)
    });
    Ok(())
}
