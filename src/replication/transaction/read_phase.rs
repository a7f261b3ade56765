//! The phase that every attempt starts with: asking the replicas for their copies.

use std::time::Duration;

use super::attempt::{Attempt, Held, Refusals};
use super::io::{Batch, Env, LinkState, Request};
use crate::clock::Timestamp;
use crate::cluster::{NodeId, Replica, Role};
use crate::node::{Answer, Patience};
use crate::protocol::Key;
use crate::replication::snapshot::{ReplicaState, Snapshot};
use crate::timing::patience;

#[derive(Clone, Debug, Default)]
pub struct ReadOptions {
    /// Do without a slow replica if a majority can be had. That is enough for a read.
    pub hedged: bool,
    /// How long a client has been waiting, if one is.
    pub waited: Option<Duration>,
    /// Do not count as a use of the item.
    pub quiet: bool,
    /// Read the flush mark afresh.
    pub check_flushes: bool,
    /// The nodes that have refused the item. They count as unreachable.
    pub refusals: Refusals,
}

#[derive(Debug)]
pub struct ReadPhase {
    asked: Vec<Replica>,
    absent: Vec<NodeId>,
    skipped: usize,
    started: Timestamp,
    ledger_read_at: Timestamp,
}

impl ReadPhase {
    pub fn start(key: &Key, options: &ReadOptions, env: &Env) -> (Self, Batch) {
        let (view, replicas) = (env.view, env.view.replicas(key));
        let state = |replica: &Replica| match options.refusals.by(&view[replica.node].node) {
            Some(_) => LinkState::Closed,
            None => env.links.state(replica.node),
        };
        let is_prompt_and_trusted = |replica: &&Replica| {
            view[replica.node].trust.is_trusted() && state(replica) == LinkState::Prompt
        };
        let can_spare = replicas.iter().filter(is_prompt_and_trusted).count() >= view.majority();
        let hedged = options.hedged
            && can_spare
            && replicas.iter().all(|replica| replica.role == Role::Steady);
        // An update takes several round trips, so a node that answers each just in time could
        // hold it for many timeouts. Such a node counts as unreachable for as long as it lags.
        let may_exclude = can_spare && options.waited.is_some();
        let is_overdue = options.waited >= Some(patience(view.settings.timeout));

        let (started, ledger_read_at) = (env.now, env.ledger_read_at);
        let mut phase =
            Self { asked: Vec::new(), absent: Vec::new(), skipped: 0, started, ledger_read_at };
        for replica in replicas {
            match state(&replica) {
                LinkState::Closed => phase.absent.push(replica.node),
                LinkState::Lagging | LinkState::Excluded if hedged => phase.skipped += 1,
                LinkState::Excluded if may_exclude => phase.absent.push(replica.node),
                LinkState::Lagging if may_exclude && is_overdue => phase.absent.push(replica.node),
                _ => phase.asked.push(replica),
            }
        }
        let ReadOptions { quiet, check_flushes, .. } = *options;
        let patience = if hedged { Patience::Hedge } else { Patience::Wait };
        let read =
            |replica: &Replica| (replica.node, Request::Read { quiet, check_flushes, patience });
        let batch = phase.asked.iter().map(read).collect();
        (phase, batch)
    }

    pub fn finish(self, key: &Key, answers: Vec<Answer>, env: &Env) -> Attempt {
        let Self { asked, mut absent, mut skipped, started, ledger_read_at } = self;
        let (mut replicas, mut refusals) = (Vec::with_capacity(asked.len()), Refusals::default());
        let mut interrupted = false;
        for (replica, answer) in asked.into_iter().zip(answers) {
            let node = &env.view[replica.node];
            let state = |found| ReplicaState::new(replica, node.trust, found, started);
            match answer {
                Answer::Done(found) => replicas.push(state(Some(found))),
                Answer::No => replicas.push(state(None)),
                Answer::Late => skipped += 1,
                Answer::Refused(failure) => {
                    refusals.push(&node.node, failure, Held::Unseen);
                    absent.push(replica.node);
                }
                Answer::Lost | Answer::Stats(_) => {
                    interrupted |= env.is_open(replica.node);
                    absent.push(replica.node);
                }
            }
        }
        // A ballot dated after a delayed flush shows that its time has come on some clock.
        let latest = replicas.iter().map(|state| state.promised().time).fold(started, Ord::max);
        let snapshot = Snapshot::new(replicas, env.flushes.floor(latest), started);
        let has_quorum = env.view.can_answer(key, |node| snapshot.has(node));
        let ledger_age = started.since(ledger_read_at);
        Attempt { snapshot, absent, skipped, interrupted, has_quorum, ledger_age, refusals }
    }
}
