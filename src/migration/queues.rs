//! The requests that wait for their key. No I/O.
//!
//! A request in a migration takes several steps, so two on one key could overtake each other. A
//! worker therefore serves one batch of a key's reads at a time, and one of its changes.

use std::collections::VecDeque;

use hashbrown::HashMap;

use crate::protocol::{Fetch, Key, Op};

/// The most changes of one key that are served together.
const MAX_CHANGES: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Lane {
    Reads,
    Changes,
}

impl Lane {
    pub fn of(op: &Op) -> Self {
        match op {
            Op::Fetch(Fetch { touch: None, vivify: None, recache: None, .. }) => Self::Reads,
            _ => Self::Changes,
        }
    }
}

/// `Client` is who waits for the reply. The limits on connections bound these queues.
pub struct Queues<Client>(HashMap<(Key, Lane), VecDeque<(Op, Client)>>);

impl<Client> Queues<Client> {
    pub fn new() -> Self {
        Self(HashMap::new())
    }

    #[inline]
    pub fn has(&self, key: &Key) -> bool {
        let has_lane = |lane| self.0.contains_key(&(key.clone(), lane));
        !self.0.is_empty() && (has_lane(Lane::Reads) || has_lane(Lane::Changes))
    }

    /// True if the queue is new, and so needs somebody to serve it.
    pub fn push(&mut self, key: &Key, op: Op, client: Client) -> bool {
        let name = (key.clone(), Lane::of(&op));
        let is_new = !self.0.contains_key(&name);
        self.0.entry(name).or_default().push_back((op, client));
        is_new
    }

    /// A run of equal reads, of plain writes, or of other changes. An empty queue is removed.
    pub fn take_batch(&mut self, name: &(Key, Lane)) -> Option<(Vec<Op>, Vec<Client>)> {
        let queue = self.0.get_mut(name)?;
        let Some((first, _)) = queue.front() else {
            self.0.remove(name);
            return None;
        };
        let ops = queue.iter().map(|(op, _)| op);
        let length = match name.1 {
            Lane::Reads => ops.take_while(|op| *op == first).count(),
            Lane::Changes => {
                let is_alike = |op: &&Op| op.is_plain_write() == first.is_plain_write();
                ops.take(MAX_CHANGES).take_while(is_alike).count()
            }
        };
        Some(queue.drain(..length).unzip())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::{Mode, Store, Ttl};

    #[test]
    fn batches_keep_the_order_of_each_lane() {
        let key = Key::new(b"k").unwrap();
        let store = |mode| Op::Store(Store::new(mode, "v".into(), 0, Ttl::FOREVER));
        let read = |wins_stale| Op::Fetch(Fetch { wins_stale, ..Fetch::default() });
        let (set, add) = (|| store(Mode::Set), || store(Mode::Add));
        let ops = [set(), read(false), set(), read(false), add(), read(true), set()];
        let mut queues = Queues::new();
        let new: Vec<_> =
            (0..).zip(ops).map(|(client, op)| queues.push(&key, op, client)).collect();
        assert_eq!(new, [true, true, false, false, false, false, false]);

        let mut batches = |lane| -> Vec<Vec<i32>> {
            std::iter::from_fn(|| Some(queues.take_batch(&(key.clone(), lane))?.1)).collect()
        };
        assert_eq!(batches(Lane::Reads), [vec![1, 3], vec![5]]);
        assert_eq!(batches(Lane::Changes), [vec![0, 2], vec![4], vec![6]]);
        assert!(!queues.has(&key));
    }
}
