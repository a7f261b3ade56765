//! Load that keeps coming while a reply is late.
//!
//! A closed loop waits for each reply, so it sends nothing during a stall, and counts that as one
//! slow request. Here each request is due at a time that is fixed beforehand, and is timed from then.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::rig::Client;

/// If all are waiting, the next request starts late, which counts against it.
const CONNECTIONS: usize = 64;

/// The time to the next of events that come independently of each other.
pub fn random_gap(mean: Duration, rng: &mut SmallRng) -> Duration {
    mean.mul_f64(-(1.0 - rng.random::<f64>()).ln())
}

/// How long each request took. `request` is given its number.
pub fn run(
    address: SocketAddr,
    per_second: u32,
    span: Duration,
    request: impl Fn(&mut Client, usize) + Sync,
) -> Vec<Duration> {
    let (mut rng, mean) = (SmallRng::seed_from_u64(0), Duration::from_secs(1) / per_second);
    let later = |due: &Duration| Some(*due + random_gap(mean, &mut rng)).filter(|due| *due < span);
    let schedule: Vec<Duration> = std::iter::successors(Some(mean), later).collect();
    let clients: Vec<Client> = (0..CONNECTIONS).map(|_| Client::connect(address)).collect();
    let (next, started) = (AtomicUsize::new(0), Instant::now() + Duration::from_millis(20));
    let serve = |mut client: Client| {
        let mut times = Vec::new();
        loop {
            let number = next.fetch_add(1, Ordering::Relaxed);
            let Some(due) = schedule.get(number).map(|&due| started + due) else { return times };
            thread::sleep(due.saturating_duration_since(Instant::now()));
            request(&mut client, number);
            times.push(due.elapsed());
        }
    };
    thread::scope(|scope| {
        let threads: Vec<_> = clients.into_iter().map(|own| scope.spawn(|| serve(own))).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    })
}
