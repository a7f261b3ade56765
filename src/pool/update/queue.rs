//! Writes of one key run one after another, and the updates that wait together go out as one.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;
use smallvec::smallvec;
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep};

use super::driver::{self, Recipient, Responders};
use crate::clock::Timestamp;
use crate::consensus::transaction::{Outcome, Task};
use crate::consensus::update::Update;
use crate::metrics::Event;
use crate::pool::context::Context;
use crate::pool::responder::Responder;
use crate::pool::shared::Signal;
use crate::pool::write::writer::Writer;
use crate::protocol::{Key, Op, Reply};
use crate::timing::{FLUSH_POLL, LEDGER_SPREAD};

/// The most updates that one transaction applies.
const MAX_COMBINED: usize = 256;
/// No connection limits the transactions whose clients have gone on, so this does.
const MAX_TRAILING: usize = 2048;

struct Waiting {
    update: Update,
    responder: Responder,
    arrived: Timestamp,
    /// Names the flush that was expected when it arrived, which it has to follow.
    follows: Timestamp,
}

pub struct UpdateQueues {
    context: Rc<Context>,
    writer: Rc<Writer>,
    /// What waits for each key that is being updated. Connections limit how much that can be.
    waiting: RefCell<HashMap<Key, VecDeque<Waiting>>>,
    /// The keys that have something waiting and nothing under way. They are started once the
    /// worker has taken in its clients' requests, so that those combine.
    ready: RefCell<Vec<Key>>,
    /// How many transactions are going on whose clients have been answered.
    trailing: Cell<usize>,
}

/// What a key's queue has next.
enum Next {
    Nothing,
    /// It has to wait for a flush, or for the ledger.
    Held,
    Write(Op, Responder),
    Updates(Vec<Update>, Responders),
}

/// The clients of one transaction.
struct Clients {
    queues: Rc<UpdateQueues>,
    /// `None` once they have been answered early.
    responders: Option<Responders>,
}

impl Recipient for Clients {
    fn release(&mut self) -> Option<Responders> {
        let UpdateQueues { context, trailing, .. } = &*self.queues;
        let responders = self.responders.take_if(|_| trailing.get() < MAX_TRAILING)?;
        trailing.update(|count| count + 1);
        context.shared.begin_trailing_write();
        Some(responders)
    }

    fn finish(self, key: &Key, Outcome { replies, .. }: Outcome) {
        let Self { queues, responders } = self;
        if let Some(responders) = responders {
            let replies = replies.unwrap_or_else(|why| vec![Reply::Failed(why); responders.len()]);
            for (responder, reply) in responders.into_iter().zip(replies) {
                responder.complete(reply);
            }
        } else {
            queues.trailing.update(|count| count - 1);
            queues.context.shared.end_trailing_write();
        }
        queues.go_on(key);
    }
}

impl UpdateQueues {
    pub fn new(context: Rc<Context>, writer: Rc<Writer>) -> Rc<Self> {
        Rc::new(Self {
            context,
            writer,
            waiting: RefCell::default(),
            ready: RefCell::default(),
            trailing: Cell::new(0),
        })
    }

    #[inline]
    pub fn is_busy(&self, key: &Key) -> bool {
        self.waiting.borrow().contains_key(key)
    }

    pub fn push(self: &Rc<Self>, key: Key, update: Update, responder: Responder, now: Timestamp) {
        let follows = self.context.flush_news().expected_until;
        let waiting = Waiting { update, responder, arrived: now, follows };
        match self.waiting.borrow_mut().entry(key) {
            Entry::Occupied(mut queue) => queue.get_mut().push_back(waiting),
            Entry::Vacant(queue) => {
                self.make_ready(queue.key().clone());
                queue.insert([waiting].into());
            }
        }
    }

    fn make_ready(self: &Rc<Self>, key: Key) {
        let mut ready = self.ready.borrow_mut();
        if ready.is_empty() {
            let queues = self.clone();
            spawn_local(async move {
                // The next turn is likely to bring as many.
                let keys = queues.ready.take();
                queues.ready.borrow_mut().reserve(keys.len());
                for key in keys {
                    queues.start(key);
                }
            });
        }
        ready.push(key);
    }

    fn start(self: &Rc<Self>, key: Key) {
        loop {
            let instant = Instant::now();
            let now = self.context.shared.clock().at(instant);
            match self.take_next(&key, now) {
                Next::Nothing => return drop(self.waiting.borrow_mut().remove(&key)),
                Next::Held => {
                    let queues = self.clone();
                    spawn_local(async move {
                        sleep(FLUSH_POLL).await;
                        queues.start(key);
                    });
                    return;
                }
                Next::Write(op, responder) => self.writer.write(key.clone(), op, responder, now),
                Next::Updates(updates, responders) => {
                    self.context.meter.add(Event::CombinedUpdate, updates.len() - 1);
                    let guess = self.context.recent.borrow_mut().guess(&key, now);
                    let task = Task::Update(updates, guess);
                    let clients = Clients { queues: self.clone(), responders: Some(responders) };
                    return driver::start(&self.context, key, task, instant, clients);
                }
            }
        }
    }

    fn take_next(&self, key: &Key, now: Timestamp) -> Next {
        let mut waiting = self.waiting.borrow_mut();
        let Some(queue) = waiting.get_mut(key) else { return Next::Nothing };
        let may_start =
            |first: &mut Waiting| !self.is_held(first, now) && !self.awaits_ledger(key, first, now);
        let Some(first) = queue.pop_front_if(may_start) else {
            return if queue.is_empty() { Next::Nothing } else { Next::Held };
        };
        let (mut updates, mut responders) = match first.update {
            Update::Client(op) if op.is_plain_write() => return Next::Write(op, first.responder),
            update => (vec![update], smallvec![first.responder] as Responders),
        };
        let combines = |next: &mut Waiting| {
            !matches!(&next.update, Update::Client(op) if op.is_plain_write())
                && !self.is_held(next, now)
        };
        while updates.len() < MAX_COMBINED
            && let Some(Waiting { update, responder, .. }) = queue.pop_front_if(combines)
        {
            updates.push(update);
            responders.push(responder);
        }
        Next::Updates(updates, responders)
    }

    fn go_on(self: Rc<Self>, key: &Key) {
        match self.waiting.borrow_mut().entry(key.clone()) {
            Entry::Occupied(queue) if queue.get().is_empty() => drop(queue.remove()),
            _ => self.make_ready(key.clone()),
        }
    }

    /// Whether it has to wait for a new reading of the ledger, which this then asks for. There is
    /// no point in that while too few replicas answer.
    fn awaits_ledger(&self, key: &Key, waiting: &Waiting, now: Timestamp) -> bool {
        let peers = self.context.peers();
        let awaits = self.context.is_view_outdated(now)
            && peers.view.has_quorum(key, |node| peers.open(node).is_some())
            && now.distance(waiting.arrived) < LEDGER_SPREAD;
        if awaits {
            self.context.shared.signal(Signal::LedgerWanted);
        }
        awaits
    }

    /// Whether it has to wait for a flush. One flush after another cannot hold it for ever.
    fn is_held(&self, waiting: &Waiting, now: Timestamp) -> bool {
        let news = self.context.flush_news();
        news.is_expected(now) && news.expected_until == waiting.follows
            || news.flushes.holds(waiting.arrived.max(waiting.follows), now)
    }
}
