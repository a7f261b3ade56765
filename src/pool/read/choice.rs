//! Which replicas a read asks, and in which order.

use smallvec::SmallVec;

use crate::consensus::ring::RingIndex;
use crate::pool::peers::{Peer, Peers};
use crate::protocol::Key;

#[derive(Clone, Copy)]
pub struct Candidate<'a> {
    pub place: RingIndex,
    pub peer: &'a Peer,
    /// The lowest is asked first.
    rank: u32,
}

pub type Candidates<'a> = SmallVec<[Candidate<'a>; 5]>;

/// What counts against a replica, the worst first.
const LAGS: u32 = 1 << 12;
const IS_AVOIDED: u32 = 1 << 11;
const IS_NOT_ARBITER: u32 = 1 << 10;
const IS_NOT_LOCAL: u32 = 1 << 9;
const EACH_TIER: u32 = 1 << 1;
const IS_WITNESS: u32 = 1;

/// Which replica is to give the value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lead {
    Nearest,
    /// The one that a plain write would make the arbiter.
    Arbiter,
}

/// The trusted replicas of `key`, the best first: one in the sidecar's zone, and then the nearest.
/// Among equals, the `turn` decides. The first is to give the value, so it is no witness.
#[inline]
pub fn candidates<'a>(peers: &'a Peers, key: &Key, lead: Lead, turn: u64) -> Candidates<'a> {
    let replicas = peers.view.own_ring().ring.replicas(key);
    let can_lead = |peer: &Peer| !peer.is_avoided() && !peer.is_witness.get();
    let arbiter = match lead {
        Lead::Arbiter => replicas.iter().find(|&&it| peers.trusted(it).is_some_and(can_lead)),
        Lead::Nearest => None,
    };
    let draw = turn.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
    let (earlier, later) = replicas.split_at(((draw * replicas.len() as u64) >> 32) as usize);
    let mut all = Candidates::new();
    let mut seeks_local = true;
    for &place in later.iter().chain(earlier) {
        let Some(peer) = peers.trusted(place) else { continue };
        let tier = u32::from(peer.distance.get().tier) * EACH_TIER;
        let mut rank = IS_NOT_ARBITER | IS_NOT_LOCAL | tier;
        if peer.is_avoided() {
            rank |= if peer.link.is_lagging() { LAGS } else { IS_AVOIDED };
        } else if peer.is_witness.get() {
            rank |= IS_WITNESS;
        } else {
            if arbiter == Some(&place) {
                rank &= !IS_NOT_ARBITER;
            }
            if peer.in_own_zone.get() && std::mem::take(&mut seeks_local) {
                rank &= !IS_NOT_LOCAL;
            }
        }
        all.push(Candidate { place, peer, rank });
    }
    if !all.is_sorted_by_key(|candidate| candidate.rank) {
        all.sort_by_key(|candidate| candidate.rank);
    }
    match all.iter().position(|candidate| !candidate.peer.is_witness.get()) {
        Some(0) => {}
        Some(holder) => all[..=holder].rotate_right(1),
        None => all.clear(),
    }
    all
}

impl Candidate<'_> {
    #[inline]
    pub fn lags(&self) -> bool {
        self.rank & LAGS != 0
    }
}
