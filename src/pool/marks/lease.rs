//! The right to a background job, such as a sweep, which one sidecar holds at a time. It only saves
//! work: two at once would do no harm.

use std::cell::Cell;

use bytes::Bytes;
use tokio::time::sleep;

use crate::consensus::update::Update;
use crate::pool::engine::Engine;
use crate::pool::keys::Mark;
use crate::protocol::{Delete, Mode, Op, Reply, Store, Token, Ttl};
use crate::timing::{LEASE_RENEWAL, LEASE_TTL};

pub struct Lease<'a> {
    engine: &'a Engine,
    mark: Mark,
    token: Cell<Token>,
}

impl<'a> Lease<'a> {
    pub async fn acquire(engine: &'a Engine, mark: Mark) -> Option<Self> {
        let lease = Self { engine, mark, token: Cell::default() };
        lease.try_store(Mode::Add, None).await.then_some(lease)
    }

    /// Renews the lease, and returns when another sidecar has it.
    pub async fn renew_until_lost(&self) {
        loop {
            sleep(LEASE_RENEWAL).await;
            let renewed = self.try_store(Mode::Set, Some(self.token.get())).await;
            if !renewed && !self.try_store(Mode::Add, None).await {
                return;
            }
        }
    }

    pub async fn release(self) {
        self.run(Op::Delete(Delete { cas: Some(self.token.get()), ..Delete::default() })).await;
    }

    async fn try_store(&self, mode: Mode, cas: Option<Token>) -> bool {
        let store = Store { cas, ..Store::new(mode, Bytes::new(), 0, Ttl::from(LEASE_TTL)) };
        let Reply::Stored { token, .. } = self.run(Op::Store(store)).await else { return false };
        self.token.set(token);
        true
    }

    async fn run(&self, op: Op) -> Reply {
        self.engine.apply(self.mark.key(), Update::Client(op)).await
    }
}
