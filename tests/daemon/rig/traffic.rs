//! A client that writes and reads back in the background, on one connection.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::{Client, wait_for};

const KEYS: u64 = 50;

pub struct Traffic {
    rounds: Arc<AtomicU64>,
    thread: JoinHandle<()>,
}

impl Traffic {
    pub fn through(mut client: Client) -> Self {
        let rounds = Arc::<AtomicU64>::default();
        let counter = Arc::downgrade(&rounds);
        let thread = thread::spawn(move || {
            while let Some(round) = counter.upgrade().map(|rounds| rounds.fetch_add(1, SeqCst)) {
                let key = format!("traffic:{}", round % KEYS);
                let last = round.checked_sub(KEYS).map(|round| round.to_string());
                assert_eq!(client.get(&key), last, "{key}");
                client.set(&key, &round.to_string());
                // Leaves the cores to the other tests.
                thread::sleep(Duration::from_millis(2));
            }
        });
        Self { rounds, thread }
    }

    /// Waits until every key has been read and written once more.
    pub fn pass(&self) {
        let goal = self.rounds.load(SeqCst) + KEYS + 1;
        wait_for("traffic", || {
            assert!(!self.thread.is_finished(), "the client saw an error or a wrong value");
            self.rounds.load(SeqCst) >= goal
        });
    }

    /// Fails the test if the client ever saw an error, a miss or an old value.
    pub fn finish(self) {
        self.pass();
        drop(self.rounds);
        self.thread.join().unwrap();
    }
}
