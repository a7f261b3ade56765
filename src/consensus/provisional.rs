//! Provisional copies, which an update offers to all replicas at once in its fast round.
//!
//! One may have lost a race on another replica, so no reply rests on it. Its maker replaces it with
//! the successor a round trip later. Should that fail, it has to be chosen by an election. Its form
//! sees to both, even for a sidecar that knows nothing of fast rounds:
//!
//! - Its version is that of the successor but for the nonce, which differs on each replica. So no
//!   two replicas agree on it, and a read does not take it as it is.
//! - It has the promise of a *reservation*. That looks like an election left half done, which
//!   others wait for a while, and then finish.
//! - It loses to whatever the arbiter has committed in its place.

use std::ops::Range;

use super::copy::Copy;
use super::replica_state::{ReplicaState, voters};
use super::version::{Ballot, Version};
use super::view::NodeId;
use crate::clock::Timestamp;
use crate::timing::BACKDATE;

/// The nonces that each kind of writer has, one for each node.
const NODES: u32 = 1 << 10;

/// How a provisional copy ranks among those that follow one version, the lowest first.
#[derive(Clone, Copy, Debug)]
pub enum Standing {
    ByOther(NodeId),
    /// The worker that wrote that version has made it.
    ByWriter(NodeId),
    /// The arbiter has taken it, and so has committed nothing in its place.
    OnArbiter,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OfferOf {
    NewKey,
    Successor,
}

impl Standing {
    /// Those that no provisional copy has. A ballot needs one of them to have fast rounds.
    pub const OTHER_NONCES: Range<u32> = 2 * NODES + 1..u32::MAX;

    pub fn has_nonce_for(node: NodeId) -> bool {
        node.0 < NODES as usize
    }

    fn nonce(self) -> u32 {
        match self {
            Self::ByOther(node) => 1 + node.0 as u32,
            Self::ByWriter(node) => 1 + NODES + node.0 as u32,
            Self::OnArbiter => u32::MAX,
        }
    }
}

impl Copy {
    /// This successor as it is offered to one replica.
    pub fn provisional(&self, standing: Standing, time: Timestamp) -> Self {
        let ballot = Ballot { time, nonce: standing.nonce(), ..self.version.ballot };
        let (version, promised) = (Version { ballot, ..self.version }, self.promised.reservation());
        Self { version, promised, arbiter: false, ..self.clone() }
    }

    #[inline]
    pub fn is_provisional(&self) -> bool {
        let Version { ballot, count } = self.version;
        self.promised != ballot
            && count > 0
            && ballot.nonce != Ballot::RESERVED
            && !Standing::OTHER_NONCES.contains(&ballot.nonce)
    }

    /// Whether it is offered as the successor of `base`, and no election has met it.
    pub fn is_offered_on(&self, base: &Self) -> bool {
        self.is_provisional()
            && self.promised == base.version.ballot.reservation()
            && self.version.count == base.version.count + 1
    }

    /// Whether it comes after the `other` although its version may be lower, which can be so if one
    /// of them is provisional. A new key comes after any copy but that of a write which may have
    /// been under way.
    pub fn follows(&self, other: &Self) -> bool {
        let (own, theirs) = (self.version, other.version);
        match (self.offer(), other.offer()) {
            (Some(OfferOf::NewKey), None) => {
                other.entry.age(Timestamp(self.entry.token.0)) > BACKDATE
            }
            (Some(OfferOf::NewKey), Some(OfferOf::Successor)) => {
                self.promised.time > theirs.ballot.time
            }
            (Some(OfferOf::Successor), _) => {
                own.ballot.has_term_of(theirs.ballot) && own.count > theirs.count
            }
            (None, Some(OfferOf::Successor)) => {
                own.ballot.has_term_of(theirs.ballot) && own.count >= theirs.count
            }
            _ => false,
        }
    }

    /// Whether it is a witness's offer that can give way to the `other`, which has a value. A round
    /// is decided only if the replicas that store values have taken it too. But the offer is all
    /// that is left there of the version that it follows, so it gives way to nothing older.
    pub fn gives_way_to(&self, other: &Self) -> bool {
        let (own, theirs) = (self.version, other.version);
        let is_recent_enough = match own.ballot.has_term_of(theirs.ballot) {
            true => theirs.count + 1 >= own.count,
            false => theirs > own || self.offer() == Some(OfferOf::NewKey),
        };
        self.is_header_only && self.is_provisional() && !other.is_header_only && is_recent_enough
    }

    /// Whether it is the arbiter's, and stands where the `offer` wanted to, or further on.
    fn has_replaced(&self, offer: &Self) -> bool {
        self.arbiter
            && self.promised == self.version.ballot
            && self.promised.reservation() == offer.promised
            && self.version.count >= offer.version.count
    }

    pub fn offer(&self) -> Option<OfferOf> {
        let of = if self.version.begins_key() { OfferOf::NewKey } else { OfferOf::Successor };
        self.is_provisional().then_some(of)
    }
}

/// Takes out of `replicas` what is left of the rounds that they show to be over.
pub fn discount_spent_offers(replicas: &mut [ReplicaState]) {
    if !replicas.iter().flat_map(|state| &state.copy).any(Copy::is_provisional) {
        return;
    }
    let holders = voters(replicas).filter(|state| !state.is_empty());
    let copies: Vec<Copy> = holders.filter_map(|state| state.copy.clone()).collect();
    for state in replicas {
        let Some(offer) = state.copy.as_mut().filter(|copy| copy.is_provisional()) else {
            continue;
        };
        if let Some(successor) = copies.iter().find(|copy| copy.has_replaced(offer)) {
            // There is nothing left to wait for.
            offer.promised = successor.promised;
        } else if offer.offer() == Some(OfferOf::NewKey) && has_failed(offer, &copies) {
            state.keep_only_promise(Ballot::default());
        }
    }
}

/// Whether the key was not new, or rivals have as much of it. The offer must then help no copy to a
/// majority, since that may be stale.
fn has_failed(offer: &Copy, copies: &[Copy]) -> bool {
    let is_rivals = |copy: &&Copy| copy.offer() == Some(OfferOf::NewKey) && copy.tags != offer.tags;
    copies.iter().filter(is_rivals).count() * 2 >= copies.len()
        || copies.iter().any(|copy| offer.follows(copy))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::consensus::copy::{Entry, Kind};
    use crate::consensus::presence::{Electorate, Presence};
    use crate::consensus::view::{Replica, Role, Trust};
    use crate::consensus::winner::{Criteria, judge, newest};
    use crate::protocol::Token;

    const NOW: Timestamp = Timestamp(1_800_000_000_000_000_000);

    /// A copy that was first written so many seconds ago, and has not changed since.
    fn copy(value: &'static str, age: u64, term: u32, count: u64) -> Copy {
        let ballot = Ballot { time: NOW - Duration::from_secs(age), term, nonce: 5000 };
        let (kind, token) = (Kind::Value, Token(ballot.time.0));
        let entry = Entry { kind, value: value.into(), token, ..Entry::default() };
        Copy { version: Version { ballot, count }, promised: ballot, entry, ..Copy::default() }
    }

    fn offer(mut successor: Copy, standing: Standing) -> Copy {
        successor.entry.token = Token(NOW.0);
        successor.tags[0] = successor.entry.value[0].into();
        let is_new = successor.version.count == 1 && successor.version.ballot.term > 0;
        successor.provisional(standing, if is_new { Timestamp(1) } else { successor.promised.time })
    }

    /// The winner's value, if these are the copies of the replicas that answer.
    fn outcome(copies: &[Copy]) -> String {
        let state = |(node, copy): (usize, &Copy)| {
            let replica = Replica { node: NodeId(node), role: Role::Steady };
            let trust = Trust { is_filled: true, is_behind: false };
            ReplicaState {
                copy: Some(copy.clone()),
                ..ReplicaState::new(replica, trust, None, NOW)
            }
        };
        let mut replicas: Vec<_> = copies.iter().enumerate().map(state).collect();
        let electorate = Electorate { size: 3, forgotten: 0, requires_majority: true };
        let (floor, earliest, horizon) = (Timestamp::ZERO, Timestamp::ZERO, Timestamp::MAX);
        match judge(&mut replicas, Criteria { now: NOW, floor, earliest, horizon, electorate })
            .presence
        {
            Presence::Present => newest(&replicas).unwrap().entry.value.escape_ascii().to_string(),
            presence => format!("{presence:?}"),
        }
    }

    #[test]
    fn an_offer_wins_if_it_may_have_been_decided_and_helps_no_stale_copy() {
        let (arbiter, writer) = (Standing::OnArbiter, Standing::ByWriter(NodeId(1)));
        let [second, third] = [1, 2].map(|node| Standing::ByOther(NodeId(node)));
        let next = |value, standing| offer(copy(value, 60, 0, 6), standing);
        let new = |value, standing| offer(copy(value, 1, 1, 1), standing);
        for (case, copies, winner) in [
            ("over its base", vec![next("a", second), copy("base", 60, 0, 5)], "a"),
            ("under a commit", vec![next("a", writer), copy("b", 60, 0, 6)], "b"),
            ("under a later chain", vec![next("a", arbiter), copy("b", 60, 0, 9)], "b"),
            ("the writer's", vec![next("a", writer), next("b", third)], "a"),
            ("the arbiter's", vec![next("a", arbiter), next("b", writer)], "a"),
            (
                "a crossed set",
                vec![next("a", arbiter), next("a", writer), copy("s", 59, 0, 0)],
                "a",
            ),
            ("a witness", vec![copy("base", 60, 0, 5), next("a", third).without_value()], "base"),
            (
                "all that is left",
                vec![copy("old", 60, 0, 4), next("a", third).without_value()],
                "Unknown",
            ),
            ("a new key", vec![new("a", second), new("a", third)], "a"),
            ("rivals", vec![new("a", second), new("b", third)], "Absent"),
            (
                "a stale copy",
                vec![copy("old", 60, 0, 0), new("a", second), new("a", third)],
                "Absent",
            ),
            (
                "a stale offer",
                vec![next("old", arbiter), new("a", second), new("a", third)],
                "Absent",
            ),
        ] {
            assert_eq!(outcome(&copies), winner, "{case}");
        }
    }
}
