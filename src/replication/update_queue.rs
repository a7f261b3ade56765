//! Writes of one key run one after another, and the updates that wait together go out as one.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;
use tokio::time::{Instant, sleep};

use super::context::Context;
use super::driver;
use super::responder::Responder;
use super::update::Update;
use super::write::Writer;
use crate::clock::Timestamp;
use crate::metrics::Event;
use crate::protocol::{Key, Reply};
use crate::timing::FLUSH_LEAD;

/// The most updates that one transaction applies.
const MAX_COMBINED: usize = 256;
const FLUSH_POLL: Duration = Duration::from_millis(1);

struct Waiting {
    update: Update,
    responder: Responder,
    arrived: Instant,
    /// Names the flush that was expected when it arrived, which it has to follow.
    follows: Timestamp,
}

pub struct UpdateQueues {
    context: Rc<Context>,
    writer: Rc<Writer>,
    /// What waits for each key that is being updated. Connections limit how much that can be.
    waiting: RefCell<HashMap<Key, VecDeque<Waiting>>>,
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
        let follows = self.context.flush_news().expected_until;
        let waiting = Waiting { update, responder, arrived: Instant::now(), follows };
        match self.waiting.borrow_mut().entry(key) {
            Entry::Occupied(mut queue) => queue.get_mut().push_back(waiting),
            Entry::Vacant(queue) => {
                tokio::task::spawn_local(self.clone().drain(queue.key().clone()));
                queue.insert([waiting].into());
            }
        }
    }

    async fn drain(self: Rc<Self>, key: Key) {
        let combines = |next: &Waiting| {
            !matches!(&next.update, Update::Client(op) if op.is_plain_write())
                && !self.is_held(next)
        };
        while let Some(first) = self.pop(&key, |_| true) {
            while self.is_held(&first) {
                sleep(FLUSH_POLL).await;
            }
            let Waiting { update: first, responder, .. } = first;
            let (mut updates, mut responders) = match first {
                Update::Client(op) if op.is_plain_write() => {
                    self.writer.write(key.clone(), op, responder, self.context.now());
                    continue;
                }
                first => (vec![first], vec![responder]),
            };
            while updates.len() < MAX_COMBINED
                && let Some(Waiting { update, responder, .. }) = self.pop(&key, combines)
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

    /// Whether it has to wait for a flush. One flush after another cannot hold it for ever.
    fn is_held(&self, waiting: &Waiting) -> bool {
        let (news, now) = (self.context.flush_news(), self.context.now());
        (news.is_ahead(now) || news.is_expected(now) && news.expected_until == waiting.follows)
            && waiting.arrived.elapsed() < FLUSH_LEAD * 2
    }

    fn pop(&self, key: &Key, wanted: impl Fn(&Waiting) -> bool) -> Option<Waiting> {
        self.waiting.borrow_mut().get_mut(key)?.pop_front_if(|next| wanted(next))
    }
}
