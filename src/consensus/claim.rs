//! Which machine a node's name stands for, when sidecars could disagree.
//!
//! A name can be pointed at a new machine while the old one still answers. A sidecar whose DNS is
//! silent, or serves an old answer, would then keep writing where no other sidecar reads. So the
//! ledger holds one *claim* for each name, and no sidecar uses a machine against it. One whose DNS
//! says otherwise challenges the claim, and takes the name only if no sidecar answers.

use std::net::SocketAddr;
use std::time::Duration;

use super::view::Route;
use crate::clock::Timestamp;
use crate::node::ProcessId;
use crate::timing::CLAIM_TTL;

/// A memcached process, and where one sidecar reached it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Machine {
    pub process: ProcessId,
    pub socket: SocketAddr,
}

impl Machine {
    /// `None` if the node does not say which process it is.
    pub fn at(route: &Route) -> Option<Self> {
        Some(Self { process: route.server.process?, socket: route.endpoint.socket })
    }
}

/// Of two claims on a name, that with the higher serial wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Claim {
    /// Odd while the claim is challenged.
    pub serial: u64,
    pub machine: Machine,
}

impl Claim {
    /// A claim on a name that has none in any ledger within reach. One from before the nodes were
    /// emptied may still turn up, so serials start at the time.
    pub fn first(machine: Machine, now: Timestamp) -> Self {
        Self { serial: (now.0 / 1000) & !1, machine }
    }

    /// A claim that wins over this one, and over renewals of it that are still on their way.
    pub fn replaced_by(self, machine: Machine) -> Self {
        const LEAD: u64 = 1000;
        Self { serial: (self.serial & !1).saturating_add(LEAD), machine }
    }

    pub fn is_challenged(self) -> bool {
        self.serial & 1 == 1
    }

    pub fn challenged(self) -> Self {
        Self { serial: self.serial | 1, ..self }
    }

    pub fn renewed(self) -> Self {
        Self { serial: (self.serial | 1).saturating_add(1), ..self }
    }
}

/// A machine that has just answered under a node's name.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub machine: Machine,
    /// The machine that this sidecar last used under the name.
    pub previous: Option<Machine>,
    /// This sidecar has seen the name's address change since.
    pub moved: bool,
    /// The last lookup of the name succeeded.
    pub resolves: bool,
    /// It has a `filled` mark, so it has been a node since it started.
    pub filled: bool,
    /// For how long this sidecar's challenge of the claim has gone unanswered.
    pub unanswered_for: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The claim names it already.
    Claimed,
    /// No other machine can be in use under the name.
    Uncontested,
    /// It takes the place of a machine that other sidecars may still be using.
    Replacement,
    /// Other sidecars have moved on from it.
    Superseded,
}

pub fn judge(candidate: Candidate, claim: Option<Claim>) -> Verdict {
    let Candidate { machine, previous, moved, resolves, filled, unanswered_for } = candidate;
    let Some(claim) = claim else {
        return if moved { Verdict::Replacement } else { Verdict::Uncontested };
    };
    // Sidecars may reach one node at different addresses.
    let restarted_in_place = claim.machine.socket == machine.socket
        || previous == Some(Machine { process: claim.machine.process, socket: machine.socket });
    if claim.machine.process == machine.process {
        Verdict::Claimed
    } else if restarted_in_place {
        Verdict::Uncontested
    } else if moved || resolves && (!filled || unanswered_for >= CLAIM_TTL) {
        Verdict::Replacement
    } else {
        Verdict::Superseded
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn machine(process: u64, port: u16) -> Machine {
        Machine { process: ProcessId(process), socket: ([127, 0, 0, 1], port).into() }
    }

    #[test]
    fn a_machine_takes_a_name_from_another_only_on_evidence_that_the_name_has_moved() {
        use Verdict::{Claimed, Replacement, Superseded, Uncontested};
        let claim = Some(Claim::first(machine(1, 1), Timestamp::ZERO));
        let other = Candidate {
            machine: machine(2, 2),
            previous: None,
            moved: false,
            resolves: true,
            filled: true,
            unanswered_for: CLAIM_TTL / 2,
        };
        let without_dns = Candidate { resolves: false, unanswered_for: CLAIM_TTL, ..other };
        for (candidate, claim, verdict) in [
            (other, None, Uncontested),
            (Candidate { moved: true, ..other }, None, Replacement),
            (Candidate { machine: machine(1, 2), ..other }, claim, Claimed),
            (Candidate { machine: machine(2, 1), ..without_dns }, claim, Uncontested),
            (Candidate { previous: Some(machine(1, 2)), ..without_dns }, claim, Uncontested),
            (Candidate { previous: Some(machine(2, 2)), ..other }, claim, Superseded),
            (Candidate { moved: true, ..other }, claim, Replacement),
            (Candidate { filled: false, ..other }, claim, Replacement),
            (Candidate { filled: false, ..without_dns }, claim, Superseded),
            (other, claim, Superseded),
            (Candidate { unanswered_for: CLAIM_TTL, ..other }, claim, Replacement),
            (without_dns, claim, Superseded),
        ] {
            assert_eq!(judge(candidate, claim), verdict, "{candidate:?}");
        }
    }

    #[test]
    fn a_renewal_beats_a_challenge_and_a_new_claim_beats_both() {
        let first = Claim::first(machine(2, 2), Timestamp::ZERO);
        let (challenged, next) = (first.challenged(), first.replaced_by(machine(1, 1)));
        assert!(
            [first, challenged, challenged.renewed(), first.renewed().renewed(), next].is_sorted()
        );
        assert_eq!(
            [challenged, challenged.renewed(), next].map(Claim::is_challenged),
            [true, false, false]
        );
    }
}
