//! The right to sweep, which one sidecar holds at a time. It only saves work: two sweeps at once
//! would do no harm.

use std::cell::Cell;

use bytes::Bytes;
use tokio::time::sleep;

use crate::protocol::{Delete, Mode, Op, Reply, Store, Token, Ttl};
use crate::replication::{Engine, Mark, Responder, Update};
use crate::timing::{SWEEP_LEASE_RENEWAL, SWEEP_LEASE_TTL};

pub struct Lease<'a> {
    engine: &'a Engine,
    token: Cell<Token>,
}

impl<'a> Lease<'a> {
    pub async fn take(engine: &'a Engine) -> Option<Self> {
        let lease = Self { engine, token: Cell::default() };
        lease.store(Mode::Add, None).await.then_some(lease)
    }

    /// Renews the lease, and returns when another sidecar has it.
    pub async fn keep(&self) {
        loop {
            sleep(SWEEP_LEASE_RENEWAL).await;
            let renewed = self.store(Mode::Set, Some(self.token.get())).await;
            if !renewed && !self.store(Mode::Add, None).await {
                return;
            }
        }
    }

    pub async fn release(self) {
        self.run(Op::Delete(Delete { cas: Some(self.token.get()), ..Delete::default() })).await;
    }

    async fn store(&self, mode: Mode, cas: Option<Token>) -> bool {
        let store = Store { cas, ..Store::new(mode, Bytes::new(), 0, Ttl::from(SWEEP_LEASE_TTL)) };
        let Reply::Stored { token, .. } = self.run(Op::Store(store)).await else { return false };
        self.token.set(token);
        true
    }

    async fn run(&self, op: Op) -> Reply {
        Responder::wait(|responder| {
            self.engine.update(Mark::Lease.key(), Update::Client(op), responder)
        })
        .await
    }
}
