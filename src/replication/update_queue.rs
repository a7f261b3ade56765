//! Writes of one key run one after another, and the updates that wait together go out as one.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;

use super::context::Context;
use super::driver;
use super::responder::Responder;
use super::update::Update;
use super::write::Writer;
use crate::metrics::Event;
use crate::protocol::{Key, Reply};

/// The most updates that one transaction applies.
const MAX_COMBINED: usize = 256;

pub struct UpdateQueues {
    context: Rc<Context>,
    writer: Rc<Writer>,
    /// What waits for each key that is being updated. Connections limit how much that can be.
    waiting: RefCell<HashMap<Key, VecDeque<(Update, Responder)>>>,
}

impl UpdateQueues {
    pub fn new(context: Rc<Context>, writer: Rc<Writer>) -> Rc<Self> {
        Rc::new(Self { context, writer, waiting: RefCell::default() })
    }

    #[inline]
    pub fn is_busy(&self, key: &Key) -> bool {
        self.waiting.borrow().contains_key(key)
    }

    pub fn push(self: &Rc<Self>, key: Key, update: Update, responder: Responder) {
        match self.waiting.borrow_mut().entry(key) {
            Entry::Occupied(mut queue) => queue.get_mut().push_back((update, responder)),
            Entry::Vacant(queue) => {
                tokio::task::spawn_local(self.clone().drain(queue.key().clone()));
                queue.insert([(update, responder)].into());
            }
        }
    }

    async fn drain(self: Rc<Self>, key: Key) {
        let combines = |next: &Update| !matches!(next, Update::Client(op) if op.is_plain_write());
        while let Some((first, responder)) = self.pop(&key, |_| true) {
            let (mut updates, mut responders) = match first {
                Update::Client(op) if op.is_plain_write() => {
                    self.writer.write(key.clone(), op, responder, self.context.now());
                    continue;
                }
                first => (vec![first], vec![responder]),
            };
            while updates.len() < MAX_COMBINED
                && let Some((update, responder)) = self.pop(&key, combines)
            {
                updates.push(update);
                responders.push(responder);
            }
            self.context.meter.add(Event::CombinedUpdate, updates.len() - 1);
            let replies = driver::apply(&self.context, &key, updates).await;
            let replies = replies.unwrap_or_else(|why| vec![Reply::Failed(why); responders.len()]);
            for (responder, reply) in responders.into_iter().zip(replies) {
                responder.complete(reply);
            }
        }
        self.waiting.borrow_mut().remove(&key);
    }

    fn pop(&self, key: &Key, wanted: impl Fn(&Update) -> bool) -> Option<(Update, Responder)> {
        self.waiting.borrow_mut().get_mut(key)?.pop_front_if(|(update, _)| wanted(update))
    }
}
