//! A delete as a plain write of a tombstone, where no conditional write can get through: the key is
//! being set without pause, or holds a foreign value that has no room for a promise.
//!
//! Each replica is asked for its copy just ahead of the tombstone, in the same round trip. The
//! delete has happened if a majority still had a value then. A node with several threads can let a
//! rival in between the two, so both may count the same value. That is the reason to wait for a
//! stream: either delete may as well have removed one of the other values that came and went
//! meanwhile.

use rand::RngExt;

use super::Transaction;
use super::attempt::Attempt;
use super::decision::Decision;
use super::fate::WriteId;
use super::io::{Action, Env, Request, UNKNOWN};
use super::phase::Phase;
use super::retry::Retry;
use crate::consensus::copy::{Copy, Entry};
use crate::consensus::update::Update;
use crate::consensus::version::Version;
use crate::node::{Answer, Condition, Patience};
use crate::protocol::{Delete, Op, Reply, Token};

/// So many plain writes have to come between a delete's attempts.
const SETS_IN_A_STREAM: u32 = 6;

impl Transaction {
    /// Whether it only deletes, and this `winner` is one more in a stream of plain writes.
    pub(super) fn is_outrun_by_sets(&mut self, winner: &Copy, env: &Env) -> bool {
        let is_delete = |update: &Update| *update == Update::Client(Op::Delete(Delete::default()));
        if winner.version.is_plain() {
            self.retries.sets.so_far(winner.version, env.elapsed);
        }
        self.retries.sets.versions() >= SETS_IN_A_STREAM
            && winner.version.is_plain()
            && self.updates.iter().all(is_delete)
    }

    pub(super) fn overwrite(
        &mut self,
        attempt: Box<Attempt>,
        replies: Vec<Reply>,
        env: &Env,
    ) -> Action {
        let time = env.now.max(env.flushes.floor(env.now));
        let version = Version::plain(time, self.rng.random());
        let snapshot = &attempt.snapshot;
        let copy = Copy::plain(version, Entry::tombstone(Token(time.0)), snapshot.answered());
        let ttl = copy.entry.node_ttl(env.now);
        let requests = snapshot.iter().flat_map(|(replica, state)| {
            let copy = Copy { arbiter: replica == snapshot.candidate(), ..copy.clone() };
            let read = Request::Read { quiet: true, patience: Patience::Wait };
            [read, Request::store(&copy, Condition::Always, ttl)].map(|it| (state.replica.node, it))
        });
        let batch = requests.collect();
        let decision = Decision::own(replies, WriteId::of(&copy, true), env.elapsed);
        self.owns_write = true;
        self.send(Phase::Overwrite(attempt, Box::new(decision)), batch, env)
    }

    pub(super) fn after_overwrite(
        &mut self,
        attempt: Box<Attempt>,
        decision: Decision,
        answers: &[Answer],
        env: &Env,
    ) -> Action {
        let (snapshot, floor) = (&attempt.snapshot, env.flushes.floor(env.now));
        let has_replaced_value = |answers: &[Answer]| {
            let [Answer::Done(item), Answer::Done(_)] = answers else { return false };
            let copy = Copy::decode(item, env.now);
            copy.entry.is_live(env.now) && copy.version.ballot.time >= floor
        };
        let has_replaced = |node| {
            let mut replicas = snapshot.iter().zip(answers.chunks(2));
            replicas.any(|((_, state), it)| state.replica.node == node && has_replaced_value(it))
        };
        let is_clear = |answer: &Answer| matches!(answer, Answer::Done(_) | Answer::No);
        if env.view.has_quorum(&self.key, has_replaced) {
            self.decisions.push(Decision { is_final: true, ..decision });
        } else if !attempt.absent.is_empty() || !answers.iter().all(is_clear) {
            return self.finish(attempt, Err(UNKNOWN), env);
        }
        self.retry(attempt, Retry::ReadAgain, env)
    }
}
