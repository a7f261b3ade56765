//! Writing a successor to the winning copy, on the arbiter first.
//!
//! The arbiter's own CAS decides between racing updates. If no reachable replica is the arbiter,
//! one is elected first, as in the first phase of Paxos.

use rand::RngExt;
use rand::rngs::SmallRng;

use super::attempt::Attempt;
use super::disruption::Disruption;
use super::fate::WriteId;
use super::io::Env;
use super::writes::Writes;
use crate::consensus::copy::{Copy, Entry};
use crate::consensus::snapshot::{ReplicaIndex, Snapshot};
use crate::consensus::version::{Ballot, Version};

/// A full node refuses a write now and then. One that refuses every mark must not stop elections.
const MARK_RETRIES: u32 = 3;

/// The round trips of a proposal, in order. All but the last are skipped where they are not needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    /// Renews the winner, or the placeholders, on replicas that are about to drop them. A read that
    /// missed meanwhile would be followed by hits on the successor, and a rival would create the key
    /// anew.
    Extend,
    /// Makes sure that the replicas which lack the key still do, before its last copies are replaced.
    Block,
    /// Makes one replica the arbiter of a new ballot. Sidecars that see the same replicas
    /// race for the same one, so only one of them gets further.
    Elect,
    /// Has the other replicas promise to take no lower ballot, which shuts out earlier arbiters.
    /// Each promise is conditional, so the winner stays the winner.
    Promise,
    /// Writes the successor to the arbiter.
    Commit,
}

#[derive(Debug)]
pub struct Proposal {
    /// `None` until it has made a round trip.
    pub stage: Option<Stage>,
    /// Its version, promise and tags are set when it is committed.
    pub successor: Copy,
    /// Its election only changes the date, and so deposes nobody.
    pub keeps_arbiter: bool,
    mark_retries: u32,
}

impl Proposal {
    pub fn new(entry: Entry) -> Self {
        let successor = Copy { entry, ..Copy::default() };
        Self { stage: None, successor, keeps_arbiter: false, mark_retries: 0 }
    }

    /// Goes on to the next stage that is needed, after the last has succeeded on every replica.
    pub fn advance(&mut self, attempt: &Attempt, env: &Env, rng: &mut SmallRng) -> Writes {
        let (snapshot, mut writes) = (&attempt.snapshot, Writes::with_room_for(1));
        // The last stage is not over until its marks are stored.
        if !attempt.refused_marks.is_empty() && self.mark_retries < MARK_RETRIES {
            self.mark_retries += 1;
            for &(node, mark) in &attempt.refused_marks {
                writes.mark(node, [mark], env);
            }
            return writes;
        }
        let ballot = snapshot.highest_promise();
        let is_live = !self.successor.entry.is_gone(snapshot.now);
        let expiring =
            if self.stage.is_none() && is_live { snapshot.expiring() } else { Vec::new() };
        let blocks = if self.stage < Some(Stage::Block) {
            snapshot.blocks_before_election()
        } else {
            Vec::new()
        };
        let mut unpromised =
            snapshot.iter().filter(|(_, state)| state.promised() != ballot).peekable();
        let stage = match snapshot.arbiter() {
            _ if !expiring.is_empty() => {
                writes = Writes::repairs(&expiring, attempt, env);
                Stage::Extend
            }
            _ if !blocks.is_empty() => {
                writes = Writes::repairs(&blocks, attempt, env);
                Stage::Block
            }
            None => self.elect(snapshot.candidate(), &mut writes, attempt, env, rng),
            Some(arbiter) if snapshot.ballot_predates_move() => {
                self.keeps_arbiter = true;
                self.elect(arbiter, &mut writes, attempt, env, rng)
            }
            Some(_) if unpromised.peek().is_some() => {
                for (replica, _) in unpromised {
                    self.mark(&mut writes, snapshot, replica, ballot, env);
                    writes.store(replica, promising(snapshot, replica, ballot), attempt, env);
                }
                Stage::Promise
            }
            Some(arbiter) => {
                let entry = std::mem::take(&mut self.successor.entry);
                self.successor = successor(entry, snapshot.winner.as_ref(), ballot, rng);
                let successor = &self.successor;
                debug_assert!(successor.version >= snapshot.newest(), "versions never go back");
                writes.store(arbiter, successor.clone(), attempt, env);
                Stage::Commit
            }
        };
        debug_assert!(Some(stage) > self.stage, "no stage is run twice");
        self.stage = Some(stage);
        writes
    }

    fn elect(
        &self,
        replica: ReplicaIndex,
        writes: &mut Writes,
        attempt: &Attempt,
        env: &Env,
        rng: &mut SmallRng,
    ) -> Stage {
        let snapshot = &attempt.snapshot;
        let ballot = snapshot.next_ballot(rng.random_range(Ballot::RESERVED + 1..=u32::MAX));
        self.mark(writes, snapshot, replica, ballot, env);
        let elected = Copy { arbiter: true, ..promising(snapshot, replica, ballot) };
        writes.store(replica, elected, attempt, env);
        Stage::Elect
    }

    /// Goes ahead of this replica's promise of a new `ballot`.
    fn mark(
        &self,
        writes: &mut Writes,
        snapshot: &Snapshot,
        replica: ReplicaIndex,
        ballot: Ballot,
        env: &Env,
    ) {
        let state = &snapshot[replica];
        if !self.keeps_arbiter {
            writes.mark(state.replica.node, Disruption::by_promise(snapshot, state, ballot), env);
        }
    }

    /// What the commit wrote, or may have written.
    pub fn write_id(&self, is_stored: bool) -> WriteId {
        debug_assert_eq!(self.stage, Some(Stage::Commit));
        WriteId::of(&self.successor, is_stored)
    }
}

/// The arbiter's copy of the version that follows the `winner`, in this ballot.
pub fn successor(entry: Entry, winner: Option<&Copy>, ballot: Ballot, rng: &mut SmallRng) -> Copy {
    let (count, [newest, second, third, _]) =
        winner.map_or((0, [0; 4]), |winner| (winner.version.count, winner.tags));
    let (version, tags) =
        (Version { ballot, count: count.saturating_add(1) }, [rng.random(), newest, second, third]);
    Copy { version, promised: ballot, arbiter: true, tags, entry, ..Copy::default() }
}

/// A replica's own copy with a new promise on it. The replica must go on counting as a holder of
/// the key. So it keeps a copy that was outvoted, unless that has lost a race, and takes the winner
/// if it has promised to.
fn promising(snapshot: &Snapshot, replica: ReplicaIndex, promised: Ballot) -> Copy {
    debug_assert!(promised >= snapshot[replica].promised(), "promises never go back");
    let state = &snapshot[replica];
    // After a promise to a rival, taking the winner would make that look chosen.
    let awaited = |winner: &&Copy| {
        let (own, ballot) = (state.promised(), winner.version.ballot);
        state.is_empty() && own.time == ballot.time && own <= ballot
    };
    let counted = || snapshot.winner.as_ref().filter(awaited).or(state.copy.as_ref()).cloned();
    let held = match snapshot.has_lost_race(state) {
        true => snapshot.winner.as_ref().map(Copy::relayed),
        false => snapshot.outvoted(state).or_else(counted),
    };
    match held {
        Some(copy) => Copy { promised, arbiter: false, ..copy },
        None => Copy::placeholder(promised, snapshot.now),
    }
}
