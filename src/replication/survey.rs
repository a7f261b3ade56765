//! What the replicas of one key hold, which copy wins, and what each replica still needs.

use std::time::Duration;

use super::copy::Copy;
use super::version::{Ballot, Version};
use crate::clock::Timestamp;
use crate::cluster::{Replica, Role, Trust};
use crate::node::Found;
use crate::timing::{BACKDATE, NODE_TICK, YOUNG_COPY};

/// One replica that answered.
#[derive(Clone, Debug)]
pub struct Seat {
    pub replica: Replica,
    pub trust: Trust,
    /// The item as the node has it.
    pub found: Option<Found>,
    /// `None` also when the item was found but counts for nothing.
    pub copy: Option<Copy>,
}

impl Seat {
    pub fn new(replica: Replica, trust: Trust, found: Option<Found>, now: Timestamp) -> Self {
        let copy = found.as_ref().map(|found| Copy::decode(found, now));
        Self { replica, trust, found, copy }
    }

    pub fn version(&self) -> Version {
        self.copy.as_ref().map_or(Version::NONE, |copy| copy.version)
    }

    pub fn promised(&self) -> Ballot {
        self.copy.as_ref().map_or(Ballot::default(), |copy| copy.promised)
    }

    fn is_empty(&self) -> bool {
        self.version() == Version::NONE
    }

    /// Whether this replica would hold any current copy that `other` holds.
    fn outranks(&self, other: &Self) -> bool {
        let (own, others) = (self.replica.role, other.replica.role);
        self.trust.is_full() && own < others || own == others && self.trust.outranks(other.trust)
    }
}

/// What a replica needs before an answer may be given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fix {
    /// The winning copy.
    Write,
    /// To lose a copy that counts for nothing.
    Remove,
    /// To keep its copy for longer: while it is updated, or until a replica that missed it is
    /// known to be behind.
    Prolong,
}

#[derive(Clone, Copy, Debug)]
pub struct Goal {
    /// Every replica must hold this version or a later one.
    pub version: Version,
    /// It is a write of ours, which even an empty replica must take.
    pub written: bool,
    /// A replica missed that write, so the others must keep it this long.
    pub hold: Option<Duration>,
}

#[derive(Debug)]
pub struct Survey {
    /// In ring order.
    pub seats: Vec<Seat>,
    pub winner: Option<Copy>,
    pub now: Timestamp,
    floor: Timestamp,
    /// The winner is in its last second, when replicas that lack it are left alone.
    fading: bool,
    /// The winner has expired here, but perhaps not on another clock or node, or for an update
    /// that is under way. A tombstone has to settle that before a client is told.
    pub lapsed: bool,
}

impl Survey {
    pub fn new(seats: Vec<Seat>, floor: Timestamp, now: Timestamp) -> Self {
        let mut survey = Self { seats, winner: None, now, floor, fading: false, lapsed: false };
        survey.drop_flushed();
        survey.drop_unconfirmed();
        let holders = survey.seats.iter().filter(|seat| !seat.is_empty());
        survey.winner = holders.max_by_key(|seat| seat.version()).and_then(|s| s.copy.clone());
        survey.follow_expiry();
        survey
    }

    fn drop_flushed(&mut self) {
        for seat in self.seats.iter_mut().filter(|seat| seat.version().ballot.time < self.floor) {
            seat.copy =
                seat.copy.take().filter(|copy| copy.promised.time >= self.floor).map(|c| Copy {
                    arbiter: c.arbiter,
                    ..Copy::placeholder(c.promised, Timestamp(c.entry.token.0))
                });
        }
    }

    /// A copy that only doubtful replicas hold may be one whose tombstone has expired.
    fn drop_unconfirmed(&mut self) {
        let doubted = |seat: &Seat| self.seats.iter().any(|witness| witness.outranks(seat));
        if self.seats.iter().any(|seat| !seat.is_empty() && !doubted(seat)) {
            return;
        }
        let doubts: Vec<bool> = self.seats.iter().map(doubted).collect();
        for (seat, doubted) in self.seats.iter_mut().zip(doubts) {
            seat.copy.take_if(|copy| doubted && copy.entry.age(self.now) >= YOUNG_COPY);
        }
    }

    /// Once a replica has dropped an item, a read may have missed it, so it must stay gone.
    fn follow_expiry(&mut self) {
        let Some(winner) = &mut self.winner else { return };
        let (entry, now) = (&winner.entry, self.now);
        self.fading = entry.age(now) >= NODE_TICK
            && entry.expires.is_some_and(|expires| expires.since(now) <= NODE_TICK);
        let dropped = self.fading && !entry.is_gone(now) && self.seats.iter().any(Seat::is_empty);
        if !winner.is_foreign() {
            self.lapsed = dropped || entry.has_just_expired(now);
        } else if dropped {
            // It may have no room for a promise, so only this look takes it for gone.
            winner.entry.expires = Some(now);
        }
    }

    /// The seats whose nodes could drop the winner before its successor reaches them.
    pub fn slipping(&self) -> Vec<(usize, Fix)> {
        let slips = |seat: &Seat| {
            seat.version() == self.newest()
                && seat.found.as_ref().is_some_and(|found| found.ttl.is_some_and(|left| left <= 1))
                && seat.copy.as_ref().is_some_and(|c| c.entry.is_live(self.now) && !c.is_foreign())
        };
        let seats = self.seats.iter().enumerate().filter(|(_, seat)| slips(seat));
        seats.map(|(index, _)| (index, Fix::Prolong)).collect()
    }

    pub fn newest(&self) -> Version {
        self.winner.as_ref().map_or(Version::NONE, |winner| winner.version)
    }

    /// The highest ballot that any replica has promised.
    pub fn top(&self) -> Ballot {
        self.seats.iter().map(Seat::promised).max().unwrap_or_default()
    }

    /// Whether an arbiter is being chosen. Until it has written, no copy may be passed on.
    pub fn is_contested(&self) -> bool {
        self.top() > self.newest().ballot
    }

    /// The seat of the top ballot's arbiter.
    pub fn arbiter(&self) -> Option<usize> {
        let top = self.top();
        let is_arbiter = |seat: &Seat| seat.copy.as_ref().is_some_and(|copy| copy.arbiter);
        self.seats.iter().position(|seat| is_arbiter(seat) && seat.promised() == top)
    }

    pub fn next_ballot(&self, nonce: u32) -> Ballot {
        let top = self.top();
        let first = (self.now - BACKDATE).max(self.floor);
        let time = if top.time == Timestamp::ZERO { first } else { top.time };
        Ballot { time, term: top.term.saturating_add(1), nonce }
    }

    /// Whether the winner is a plain write younger than `window` that has yet to reach some
    /// replica. It would land there on top of any update.
    pub fn awaits_plain_write(&self, window: Duration) -> bool {
        let newest = self.newest();
        let copies = || self.seats.iter().filter_map(|seat| seat.copy.as_ref());
        let originals = || copies().filter(|copy| copy.version == newest && copy.fanout > 0);
        let sent = originals().map(|copy| usize::from(copy.fanout)).max().unwrap_or(0);
        self.now.since(newest.ballot.time) < window
            && originals().count() < sent.min(self.seats.len())
    }

    /// Whether the winner is a value that some replica knows nothing of.
    pub fn would_revive(&self) -> bool {
        self.winner.as_ref().is_some_and(|winner| !winner.entry.is_gone(self.now))
            && self.seats.iter().any(Seat::is_empty)
    }

    /// Whether the winner is a value, and a replica that has been filled looks as a flush would
    /// leave it: empty, or with a key that an `add` has started again, dated back.
    pub fn may_have_been_emptied(&self) -> bool {
        let looks_emptied = |seat: &Seat| {
            let Ballot { time, term, .. } = seat.promised();
            seat.trust.whole_since.is_some()
                && seat.replica.role != Role::Joining
                && (seat.is_empty() || term > 0 && time < self.newest().ballot.time)
        };
        self.winner.as_ref().is_some_and(|winner| !winner.entry.is_gone(self.now))
            && self.seats.iter().any(looks_emptied)
    }

    /// The seats that fall short of `goal`.
    pub fn fixes(&self, goal: Goal) -> Vec<(usize, Fix)> {
        let fix = |(index, seat)| Some((index, self.fix(seat, goal)?));
        self.seats.iter().enumerate().filter_map(fix).collect()
    }

    fn fix(&self, seat: &Seat, goal: Goal) -> Option<Fix> {
        let as_good_as_missing = self
            .winner
            .as_ref()
            .is_none_or(|winner| !goal.written && (self.fading || winner.entry.is_gone(self.now)));
        if seat.is_empty() && as_good_as_missing {
            return (seat.found.is_some() && seat.copy.is_none()).then_some(Fix::Remove);
        }
        if seat.version() < goal.version {
            return Some(Fix::Write);
        }
        let left = Duration::from_secs(seat.found.as_ref()?.ttl?.into());
        (seat.version() == goal.version && left + YOUNG_COPY < goal.hold?).then_some(Fix::Prolong)
    }
}

#[cfg(test)]
#[path = "survey_tests.rs"]
mod tests;
