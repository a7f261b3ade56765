//! Clients that race in the background for a counter and for a lock.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::rig::{Client, wait_for};

const ROUNDS_PER_PASS: u64 = 10;

pub struct Racers(Vec<Racer>);

struct Racer {
    /// It runs until this is dropped.
    rounds: Arc<AtomicU64>,
    thread: JoinHandle<Tally>,
}

#[derive(Default)]
struct Tally {
    /// What each `incr` returned.
    counts: Vec<u64>,
    times_locked: u64,
}

impl Racers {
    pub fn through(clients: impl IntoIterator<Item = Client>) -> Self {
        let is_locked = Arc::<AtomicBool>::default();
        let start = |client| {
            let (rounds, is_locked) = (Arc::default(), Arc::clone(&is_locked));
            let weak = Arc::downgrade(&rounds);
            Racer { rounds, thread: thread::spawn(move || race(client, &weak, &is_locked)) }
        };
        Self(clients.into_iter().map(start).collect())
    }

    /// Waits until every client has made some more rounds.
    pub fn pass(&self) {
        for Racer { rounds, thread } in &self.0 {
            let goal = rounds.load(SeqCst) + ROUNDS_PER_PASS;
            wait_for("the racers", || {
                assert!(!thread.is_finished(), "a client saw an error or a wrong reply");
                rounds.load(SeqCst) >= goal
            });
        }
    }

    /// Fails the test unless each count was given out exactly once, and no change that was made
    /// under the lock is lost. Returns the last count.
    pub fn finish(self, client: &mut Client) -> u64 {
        self.pass();
        let threads = Vec::from_iter(self.0.into_iter().map(|racer| racer.thread));
        let tallies = Vec::from_iter(threads.into_iter().map(|thread| thread.join().unwrap()));
        let mut counts = Vec::from_iter(tallies.iter().flat_map(|tally| &tally.counts).copied());
        counts.sort_unstable();
        let total = counts.len() as u64;
        assert_eq!(counts, Vec::from_iter(1..=total));
        assert_eq!(client.get("counter"), Some(total.to_string()));
        let times_locked: u64 = tallies.iter().map(|tally| tally.times_locked).sum();
        assert_eq!(client.get("guarded"), Some(times_locked.to_string()));
        total
    }
}

fn race(mut client: Client, rounds: &Weak<AtomicU64>, is_locked: &AtomicBool) -> Tally {
    let mut tally = Tally::default();
    client.store("add", "counter", "0", 0);
    while rounds.upgrade().map(|rounds| rounds.fetch_add(1, SeqCst)).is_some() {
        let count = client.ask("incr counter 1");
        tally.counts.push(count.parse().expect(&count));
        match &*client.store("add", "lock", "held", 600) {
            "STORED" => {
                assert!(!is_locked.swap(true, SeqCst), "the lock has two holders");
                let guarded: u64 = client.get("guarded").map_or(0, |text| text.parse().unwrap());
                client.set("guarded", &(guarded + 1).to_string());
                tally.times_locked += 1;
                is_locked.store(false, SeqCst);
                assert_eq!(client.ask("delete lock"), "DELETED");
            }
            reply => assert_eq!(reply, "NOT_STORED"),
        }
        // Leaves the cores to the other tests.
        thread::sleep(Duration::from_millis(3));
    }
    tally
}
