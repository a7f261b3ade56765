//! Reading a node's flush mark along with the requests on one link.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use crate::clock::Timestamp;
use crate::consensus::flushes::Flushes;
use crate::node::{Answer, Command, Link, Listener, Patience, Want};
use crate::pool::keys::Mark;
use crate::pool::shared::Shared;
use crate::protocol::Key;
use crate::timing::FLUSH_CHECK_INTERVAL;

pub struct FlushCheck {
    key: Key,
    sent_at: Cell<Timestamp>,
    shared: Arc<Shared>,
}

impl FlushCheck {
    pub fn new(shared: Arc<Shared>) -> Rc<Self> {
        Rc::new(Self { key: Mark::Flushes.key(), sent_at: Cell::default(), shared })
    }

    pub fn is_unsent(&self) -> bool {
        self.sent_at.get() == Timestamp::ZERO
    }

    /// Comes before any read on `link`, so the mark's answer comes before the read's.
    #[inline]
    pub fn send_if_due(self: &Rc<Self>, link: &Link, now: Timestamp) {
        if u128::from(now.0.abs_diff(self.sent_at.get().0)) > FLUSH_CHECK_INTERVAL.as_nanos() {
            self.send(link, now);
        }
    }

    pub fn send(self: &Rc<Self>, link: &Link, now: Timestamp) {
        self.sent_at.set(now);
        let command = Command::Get(&self.key, Want::FlagsAndValue);
        link.send(command, Some(self.clone()), 0, Patience::Wait);
    }
}

impl Listener for FlushCheck {
    fn answered(self: Rc<Self>, _: u64, answer: Answer) {
        match answer {
            Answer::Done(mark) => self.shared.learn_flushes(Flushes::decode(&mark.value)),
            Answer::No => {}
            // The mark was not read, so the next read of this node has to ask again.
            _ => self.sent_at.set(Timestamp::ZERO),
        }
    }
}
