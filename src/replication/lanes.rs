//! Writes of one key take turns, and the updates that wait together go out as one.

use std::collections::VecDeque;
use std::rc::Rc;

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;

use super::{Engine, Ticket, Update};
use crate::clock::Timestamp;
use crate::metrics::Event;
use crate::protocol::{Key, Op, Reply};

const MAX_BATCH: usize = 256;

/// What waits for each key that is being updated. Connections limit how much that can be.
pub(super) type Lanes = HashMap<Key, VecDeque<(Update, Ticket)>>;

impl Engine {
    /// Carries out any operation but a pure read. Those on one key take effect in this order.
    #[inline]
    pub fn change(self: &Rc<Self>, key: Key, op: Op, ticket: Ticket, now: Timestamp) {
        if op.is_plain_write() && !self.lanes.borrow().contains_key(&key) {
            self.write_plain(key, op, ticket, now);
        } else {
            self.update(key, Update::Client(op), ticket);
        }
    }

    #[inline]
    fn write_plain(&self, key: Key, op: Op, ticket: Ticket, now: Timestamp) {
        self.write(key, if let Op::Store(store) = op { Some(store) } else { None }, ticket, now);
    }

    pub fn update(self: &Rc<Self>, key: Key, update: Update, ticket: Ticket) {
        match self.lanes.borrow_mut().entry(key) {
            Entry::Occupied(mut lane) => lane.get_mut().push_back((update, ticket)),
            Entry::Vacant(lane) => {
                tokio::task::spawn_local(self.clone().run_lane(lane.key().clone()));
                lane.insert([(update, ticket)].into());
            }
        }
    }

    async fn run_lane(self: Rc<Self>, key: Key) {
        let waits_alone =
            |update: &Update| matches!(update, Update::Client(op) if op.is_plain_write());
        while let Some((first, ticket)) = self.next_in_lane(&key, |_| true) {
            let (mut updates, mut tickets) = match first {
                Update::Client(op) if op.is_plain_write() => {
                    self.write_plain(key.clone(), op, ticket, self.now());
                    continue;
                }
                first => (vec![first], vec![ticket]),
            };
            while updates.len() < MAX_BATCH
                && let Some((update, ticket)) = self.next_in_lane(&key, |next| !waits_alone(next))
            {
                updates.push(update);
                tickets.push(ticket);
            }
            self.meter.add(Event::CombinedUpdate, updates.len() - 1);
            let replies = self.apply(&key, &updates).await;
            let replies = replies.unwrap_or_else(|why| vec![Reply::Failed(why); tickets.len()]);
            tickets.into_iter().zip(replies).for_each(|(ticket, reply)| ticket.complete(reply));
        }
        self.lanes.borrow_mut().remove(&key);
    }

    fn next_in_lane(
        &self,
        key: &Key,
        wanted: impl Fn(&Update) -> bool,
    ) -> Option<(Update, Ticket)> {
        self.lanes.borrow_mut().get_mut(key)?.pop_front_if(|(update, _)| wanted(update))
    }
}
