//! The right to sweep, which one sidecar holds at a time. It only saves work: two sweeps at once
//! would do no harm.

use std::cell::Cell;

use bytes::Bytes;
use tokio::time::sleep;

use crate::protocol::{Delete, Mode, Op, Reply, Store, Token, Ttl};
use crate::replication::{Engine, Mark, Responder, Update};
use crate::timing::{SWEEP_LEASE_RENEWAL, SWEEP_LEASE_TTL};

pub struct SweepLease<'a> {
    engine: &'a Engine,
    token: Cell<Token>,
}

impl<'a> SweepLease<'a> {
    pub async fn acquire(engine: &'a Engine) -> Option<Self> {
        let lease = Self { engine, token: Cell::default() };
        lease.try_store(Mode::Add, None).await.then_some(lease)
    }

    /// Renews the lease, and returns when another sidecar has it.
    pub async fn renew_until_lost(&self) {
        loop {
            sleep(SWEEP_LEASE_RENEWAL).await;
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
