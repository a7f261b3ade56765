//! Lets the writes that wait for a repair of one key share it.
//!
//! A repair reads the key's value from every replica, whatever the size of the write that asked for
//! it. One for each of a hot key's writes could flood the links that all clients share.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use hashbrown::HashMap;
use tokio::sync::Mutex;

use crate::consensus::version::Version;
use crate::protocol::Key;

/// A key is in it only while a repair of it is under way.
#[derive(Default)]
pub struct SharedRepairs(RefCell<HashMap<Key, Rc<Turns>>>);

#[derive(Default)]
struct Turns {
    running: Mutex<()>,
    begun: Cell<u64>,
    /// What the last one found.
    newest: Cell<Version>,
}

impl SharedRepairs {
    /// Returns the version that a repair found which began after this call. That is `repair`,
    /// unless another caller's comes first.
    pub async fn run(&self, key: &Key, repair: impl Future<Output = Version>) -> Version {
        let turns = self.0.borrow_mut().entry(key.clone()).or_default().clone();
        let begun_before = turns.begun.get();
        let _running = turns.running.lock().await;
        if turns.begun.get() == begun_before {
            turns.begun.set(begun_before + 1);
            turns.newest.set(repair.await);
        }
        // The table has one reference, and each caller one.
        if Rc::strong_count(&turns) == 2 {
            self.0.borrow_mut().remove(key);
        }
        turns.newest.get()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures_util::future::join_all;
    use tokio::time::{Instant, sleep};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn callers_share_the_first_repair_of_their_key_that_begins_after_their_call() {
        let (repairs, origin, count) = (SharedRepairs::default(), Instant::now(), Cell::new(0));
        let call = async |(key, at): (&str, u64)| {
            sleep(Duration::from_secs(at)).await;
            let repair = async {
                count.set(count.get() + 1);
                sleep(Duration::from_secs(10)).await;
                Version::NONE
            };
            repairs.run(&Key::new(key.as_bytes()).unwrap(), repair).await;
            origin.elapsed().as_secs()
        };
        let calls = [("a", 0), ("a", 1), ("a", 9), ("b", 2), ("a", 11)];
        assert_eq!(join_all(calls.map(call)).await, [10, 20, 20, 12, 30]);
        assert_eq!(count.get(), 4);
        assert!(repairs.0.borrow().is_empty());
    }
}
