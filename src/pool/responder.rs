//! Where a reply is to go.

use std::cell::Cell;
use std::rc::Rc;

use crate::protocol::{Failure, Reply};

pub trait Sink {
    fn complete(&self, id: u64, reply: Reply);
}

impl<F: FnOnce(Reply)> Sink for Cell<Option<F>> {
    fn complete(&self, _: u64, reply: Reply) {
        if let Some(then) = self.take() {
            then(reply);
        }
    }
}

/// Completed exactly once, perhaps before the call that it was given to returns.
pub struct Responder {
    sink: Rc<dyn Sink>,
    id: u64,
}

impl Responder {
    #[inline]
    pub fn new(sink: Rc<dyn Sink>, id: u64) -> Self {
        Self { sink, id }
    }

    pub fn calling(then: impl FnOnce(Reply) + 'static) -> Self {
        Self::new(Rc::new(Cell::new(Some(then))), 0)
    }

    #[inline]
    pub fn complete(self, reply: Reply) {
        self.sink.complete(self.id, reply);
    }

    /// A responder, and the reply that it will be given.
    pub fn with_reply() -> (Self, impl Future<Output = Reply>) {
        let (sender, receiver) = tokio::sync::oneshot::channel();
        let reply =
            async { receiver.await.unwrap_or(Reply::Failed(Failure::Server("shutting down"))) };
        (Self::calling(|reply| drop(sender.send(reply))), reply)
    }

    /// Starts a request and waits for its reply.
    pub async fn wait(start: impl FnOnce(Self)) -> Reply {
        let (responder, reply) = Self::with_reply();
        start(responder);
        reply.await
    }
}
